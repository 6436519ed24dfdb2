"""Our own logger. How its lines are shown is up to the host."""

import traceback

import structlog

log = structlog.get_logger("fhir_audit")


def log_fault(message: str) -> None:
    """Not `log.exception`: structlog's default prints local variables, so tokens and patients."""
    log.error(message, traceback=traceback.format_exc())
