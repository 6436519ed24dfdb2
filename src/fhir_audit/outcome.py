"""Answers of our own, as an OperationOutcome."""

import json
from collections.abc import Iterable

from starlette.types import Send


async def send_outcome(
    send: Send, status: int, code: str, text: str, headers: Iterable[tuple[bytes, bytes]] = ()
) -> None:
    issue = {"severity": "error", "code": code, "diagnostics": text}
    body = json.dumps({"resourceType": "OperationOutcome", "issue": [issue]}).encode()
    own = [(b"content-type", b"application/fhir+json"), (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": status, "headers": [*own, *headers]})
    await send({"type": "http.response.body", "body": body})
