"""An access in plain words, for people."""

from .access import Access
from .profiles.elements import outcome_text, resource_text, user_text
from .profiles.values import text
from .record import Patient

_VERBS = {
    "read": "read",
    "vread": "read an earlier version of",
    "create": "created",
    "update": "changed",
    "patch": "changed",
    "delete": "deleted",
    "search-type": "searched",
    "search-system": "searched",
    "batch": "sent a batch for",
    "transaction": "sent a transaction for",
}


def who(access: Access) -> str:
    identity = access.record.identity
    if identity.user:
        return user_text(identity.user)
    return (
        f"application {text(identity.application.id)}" if identity.application else "unknown user"
    )


def what(access: Access) -> str:
    """Such as "read Observation/o1". It never quotes the query."""
    record, interaction = access.record, access.interaction
    if record.gap:
        return outcome_text(access) or ""
    if record.log_access:
        return "looked at the audit trail"
    thing = resource_text(interaction.target) if interaction.target else interaction.type
    if interaction.kind == "operation":
        name = text(interaction.operation or "an operation")
        return f"ran {name} on {thing}" if thing else f"ran {name}"
    return f"{_VERBS.get(interaction.kind, 'read the history of')} {thing or 'FHIR data'}"


def result(access: Access) -> str:
    interaction = access.interaction
    if interaction.outcome == "4":
        return "refused" if interaction.status in (401, 403) else "failed"
    return {"0": "ok", "8": "error", None: "unknown"}[interaction.outcome]


def patient_name(patient: Patient) -> str:
    return text(patient.key.removeprefix("|"))
