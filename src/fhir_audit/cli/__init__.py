"""The fhir-audit command."""

import sys
from importlib.metadata import version
from typing import Annotated

import structlog
import typer

from ..errors import AuditError
from .check import status, verify
from .demo import demo
from .export import export
from .proxy import proxy
from .report import report
from .serve import serve
from .ship import forget, resend, ship
from .tail import tail

app = typer.Typer(
    help="Read, check and deliver a FHIR audit trail. Settings come from FHIR_AUDIT_* variables.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables: keys and patients
)
for command in (
    demo,
    tail,
    export,
    report,
    serve,
    proxy,
    status,
    verify,
    ship,
    resend,
    forget,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"fhir-audit {version('fhir-audit')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def log_to_stderr() -> None:
    """In our own processes we are the host, and standard output is for results."""
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("iso"),
            structlog.dev.ConsoleRenderer(
                colors=sys.stderr.isatty(), exception_formatter=structlog.dev.plain_traceback
            ),
        ],
        logger_factory=structlog.PrintLoggerFactory(sys.stderr),
    )


def main() -> None:
    log_to_stderr()
    try:
        app(prog_name="fhir-audit")
    except (AuditError, OSError) as error:
        print(f"fhir-audit: {error}", file=sys.stderr)

        sys.exit(1)
