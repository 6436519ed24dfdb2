"""Parts of an AuditEvent that the profiles have in common."""

from functools import lru_cache
from ipaddress import ip_address

from .. import clock
from ..access import Access
from ..definitions import ISSUE_CODES_BY_VERSION, TYPES_BY_VERSION
from ..record import Gap, Identifier, Interaction, Organization, Patient, Record, Resource, User
from . import codes, values
from .codes import Code, Json
from .values import text

SEARCHES = ("search-type", "search-system")
OUTCOME_ID = "outcome"
_SEVERITIES = ("fatal", "error", "warning", "information")
_AGENT_TYPES = frozenset(
    ("Practitioner", "PractitionerRole", "Organization", "Device", "Patient", "RelatedPerson")
)


def start(access: Access, profile: str, claims: list[str] | None = None) -> Json:
    """An AuditEvent with its id, the profiles that it claims, and its tags."""
    event: Json = {"resourceType": "AuditEvent", "id": access.event_id(profile)}
    meta: Json = {"profile": claims} if claims else {}
    if tags := access.tags:
        meta["tag"] = [{"system": codes.TAG, "code": tag} for tag in tags]
    if meta:
        event["meta"] = meta
    return event


def event_type(access: Access, usual: Code = codes.REST) -> Code:
    if access.record.gap:
        return codes.SECURITY_ALERT
    return codes.AUDIT_LOG_USED if access.record.log_access else usual


def subtypes(access: Access) -> list[Json]:
    """Codings of the interaction, and of an operation's name."""
    if access.record.gap:
        return [codes.coding(codes.RECORDING_STOPPED)]
    kind, operation = access.interaction.kind, access.interaction.operation
    found = [{"system": codes.INTERACTION, "code": kind, "display": kind}]
    if operation:
        element = "code" if values.is_code(operation) else "display"
        found.append({"system": codes.OPERATION, element: text(operation)})
    return found


def outcome_text(access: Access) -> str | None:
    """Why an interaction failed, or what a gap in the trail holds."""
    if access.record.gap:
        return _gap_text(access.record.gap)
    interaction = access.interaction
    if not interaction.issues:
        return None
    cause = ", ".join(dict.fromkeys(issue.code for issue in interaction.issues))
    return text(f"HTTP {interaction.status}: {cause}" if interaction.status else cause)


def _gap_text(gap: Gap) -> str:
    period = f"from {clock.instant(gap.since)} to {clock.instant(gap.until)}"
    return f"{gap.requests} requests were served but not recorded, {period}"


def operation_outcome(interaction: Interaction, version: str) -> Json:
    """The resource that a failure contains. An entity must refer to it."""
    issues: list[Json] = []
    for issue in interaction.issues:
        severity = issue.severity if issue.severity in _SEVERITIES else "error"
        if issue.code in ISSUE_CODES_BY_VERSION[version]:
            issues.append({"severity": severity, "code": issue.code})
        else:
            details = {"text": text(issue.code)}
            issues.append({"severity": severity, "code": "processing", "details": details})
    return {"resourceType": "OperationOutcome", "id": OUTCOME_ID, "issue": issues}


def trace_details(record: Record) -> list[tuple[str, str]]:
    """The headers that tie this request to others, as (name, value)."""
    if not (record.correlation_id or record.traceparent):
        return []
    headers = (("X-Correlation-Id", record.correlation_id), ("traceparent", record.traceparent))
    return [(name, text(value)) for name, value in headers if value]


@lru_cache(maxsize=4096)
def network_type(address: str) -> str:
    """1 for a machine name, 2 for an IP address, 5 for a URI."""
    try:
        ip_address(address)
    except ValueError:
        return "5" if "://" in address else "1"
    return "2"


def network(address: str) -> Json:
    return {"address": text(address), "type": network_type(address)}


def patient_reference(patient: Patient) -> Json:
    """A Reference: literal where the id is known, else logical."""
    if not patient.reference:
        return {"type": "Patient", "identifier": values.identifier(patient.identifiers[0])}
    if values.reference_type(patient.reference):
        return {"reference": patient.reference}
    return {"type": "Patient", "display": text(patient.reference)}


def literal(resource: Resource, version: str) -> str | None:
    """Type/id, with the version where known. None if no valid reference can name it."""
    known_type = resource.type in TYPES_BY_VERSION[version]
    if not (known_type and resource.id and values.ID.fullmatch(resource.id)):
        return None
    if resource.version and values.ID.fullmatch(resource.version):
        return f"{resource.type}/{resource.id}/_history/{resource.version}"
    return f"{resource.type}/{resource.id}"


def resource_text(resource: Resource) -> str:
    return text(f"{resource.type}/{resource.id or '(id not shown)'}")


def resource_reference(resource: Resource, version: str) -> Json:
    if reference := literal(resource, version):
        return {"reference": reference}
    if resource.type in TYPES_BY_VERSION[version]:
        return {"type": resource.type, "display": resource_text(resource)}
    return {"display": resource_text(resource)}


def user_text(user: User) -> str:
    """Something to call the user by, whatever is known."""
    if user.token_hash and not user.id:
        return "holder of an opaque token"
    return text(user.name or user.id or user.reference or "unnamed user")


def claim_text(name: str, verified: bool) -> str:
    """The event's tag speaks of the requestor alone, so any other agent's name says it."""
    return name if verified else f"{name} (claimed, not verified)"


def user_reference(user: User) -> Json:
    who: Json = {}
    if user.reference and values.reference_type(user.reference) in _AGENT_TYPES:
        who["reference"] = user.reference
    elif user.reference:
        who["display"] = text(user.reference)
    if user.id:
        who["identifier"] = values.identifier(Identifier(user.id, user.system))
    return who or {"display": user_text(user)}


def user_policy(user: User) -> list[str]:
    """The token that the user came with."""
    if user.token_id:
        return [values.token_policy(user.token_id)]
    return [f"urn:fhir-audit:token:sha256:{user.token_hash}"] if user.token_hash else []


def organization_reference(organization: Organization) -> Json:
    """Reference has room for one identifier, so any further ones join the display."""
    who: Json = {"type": "Organization"}
    if organization.identifiers:
        who["identifier"] = values.identifier(organization.identifiers[0])
    if names := [*filter(None, [organization.name]), *map(str, organization.identifiers[1:])]:
        who["display"] = text(", ".join(names))
    return who
