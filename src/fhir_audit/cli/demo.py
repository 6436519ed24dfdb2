"""fhir-audit demo"""

import asyncio
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import httpx
import typer
from rich.console import Console

from .. import profiles
from ..access import accesses
from ..demo.clinic import create_clinic, observation
from ..errors import AuditError
from ..middleware import AuditMiddleware
from ..settings import Settings
from .common import ProfileOption, load_settings, open_index
from .tail import line

_REQUESTS = [
    ("jansen", "GET", "/fhir/Patient/anna", None),
    ("jansen", "GET", "/fhir/Observation?code=pulse", None),
    ("okafor", "POST", "/fhir/Observation", observation("ben", "weight")),
    ("okafor", "DELETE", "/fhir/Observation/2", None),
    ("devries", "GET", "/fhir/Observation?patient=anna", None),
]


def demo(
    journal: Annotated[
        Path | None, typer.Option(help="Keep the demo's trail in this new file.")
    ] = None,
    profile: ProfileOption = None,
) -> None:
    """Audit a small made-up FHIR server, and show the trail."""
    if journal and journal.exists():
        raise AuditError(f"{journal} exists; the demo's made-up events need a new journal")
    with TemporaryDirectory(prefix="fhir-audit-") as folder:
        # Never the journal or sinks in the environment: those hold a real trail.
        settings = load_settings(
            journal=journal or Path(folder, "demo.db"),
            profile=profile and profiles.canonical(profile, "--profile"),
            sinks=[],
        )
        render = profiles.get(settings.profile)
        console = Console(soft_wrap=True, highlight=False)
        console.print(
            "[bold]A FHIR server with one line added:[/] app.add_middleware(AuditMiddleware)"
        )
        asyncio.run(_make_requests(settings, console))
        with open_index(settings) as index:
            records = [record for page in index.completed() for record in page]
        console.print("\n[bold]The trail[/] (fhir-audit tail)")
        for access in (access for record in records for access in accesses(record)):
            console.print(line(access))
        console.print(
            f"\n[bold]The search, as an AuditEvent[/] in {settings.profile} (fhir-audit export)"
        )
        console.print_json(data=next(iter(render(records[1]))))


async def _make_requests(settings: Settings, console: Console) -> None:
    app = create_clinic()
    app.add_middleware(
        AuditMiddleware, journal=settings.journal, profile=settings.profile, sinks=[], source="demo"
    )
    transport = httpx.ASGITransport(app, client=("192.0.2.17", 0))
    async with httpx.AsyncClient(
        transport=transport, base_url="http://clinic.example:80"
    ) as client:
        for user, method, url, body in _REQUESTS:
            response = await client.request(
                method, url, json=body, headers={"cookie": f"user={user}"}
            )
            console.print(f"{user:8} {method} {url} -> {response.status_code}")
