"""Lets the middleware know its own deliveries, so that a sink aimed at the audited server rests.

A delivery carries a MAC over its body's hash and the time. Only a request that does nothing but
write AuditEvents can be excused by it, so even a header that is copied hides no other access.
"""

import hmac
import time
from hashlib import sha256

from .capture import Request
from .record import Record

HEADER = b"x-fhir-audit-delivery"
_VALID_SECONDS = 600


class Echo:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def proof(self, body: bytes) -> dict[str, str]:
        claim = f"{int(time.time())}.{sha256(body).hexdigest()}"
        return {HEADER.decode(): f"{claim}.{self._mac(claim)}"}

    def is_own(self, request: Request, record: Record) -> bool:
        claim, _, mac = request.headers[HEADER].decode("latin-1").rpartition(".")
        if not request.body or not hmac.compare_digest(self._mac(claim).encode(), mac.encode()):
            return False
        sent, _, digest = claim.partition(".")
        if abs(time.time() - int(sent)) > _VALID_SECONDS or request.has_query:
            return False
        if request.route.kind not in (None, "create", "update"):
            return False
        if not request.body.complete:  # refused, or not yet read
            unread = request.route.type in (None, "AuditEvent")
            return unread and all(i.outcome != "0" and not i.patients for i in record.interactions)
        return sha256(request.body.decoded()[0]).hexdigest() == digest and all(
            (i.type == "AuditEvent" and i.action in "CU") or (i.issues and not i.type)
            for i in record.interactions
        )

    def _mac(self, claim: str) -> str:
        return hmac.digest(self._secret, f"delivery {claim}".encode(), "sha256").hex()
