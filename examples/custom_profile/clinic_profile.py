"""A made-up clinic's profile: BALP, with its site, and a flag on emergency access.

pip install ./examples/custom_profile
fhir-audit export --profile clinic
"""

from collections.abc import Iterator
from typing import Any

from fhir_audit import Record, accesses, profiles

EMERGENCY_PURPOSES = {"BTG", "ETREAT"}
REVIEW = {"system": "https://clinic.example/audit-flags", "code": "review"}


def clinic(record: Record) -> Iterator[dict[str, Any]]:
    emergency = any(purpose.code in EMERGENCY_PURPOSES for purpose in record.identity.purposes)
    for access in accesses(record):
        for event in profiles.get("balp")(access.alone()):
            event["id"] = access.event_id("clinic")
            event["source"]["site"] = "North wing"
            if emergency and access.patient:
                event.setdefault("meta", {}).setdefault("tag", []).append(dict(REVIEW))
            yield event


clinic.fhir_version = "R4"  # chooses the model for to_model and FHIR_AUDIT_VALIDATE
