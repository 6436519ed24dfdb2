"""A sink of your own: any callable, sync or async, that takes a list of events.

uvicorn examples.custom_sink:app
curl localhost:8000/fhir/Patient/a
ls archive
"""

import json
from pathlib import Path
from typing import Any

from fastapi import FastAPI

from fhir_audit import AuditMiddleware


def archive(events: list[dict[str, Any]]) -> None:
    """Raising means "try again". An event may come twice, so it is stored under its id."""
    folder = Path("archive")
    folder.mkdir(mode=0o700, exist_ok=True)
    for event in events:
        (folder / f"{event['id']}.json").write_text(json.dumps(event))


app = FastAPI()
app.add_middleware(AuditMiddleware, sinks=[archive])


@app.get("/fhir/Patient/{id}")
async def read_patient(id: str) -> dict[str, str]:
    return {"resourceType": "Patient", "id": id}
