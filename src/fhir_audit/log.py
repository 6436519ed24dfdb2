"""Our own logger. How its lines are shown is up to the host."""

import structlog

log = structlog.get_logger("fhir_audit")
