"""IHE Basic Audit Log Patterns 1.1.4, FHIR R4."""

from collections.abc import Iterator

from .. import clock, limits
from ..access import Access, accesses
from ..record import Identity, Query, Record
from . import codes, elements, patterns, values
from .agents import agents, purposes
from .codes import Json, coding

_GUIDE = "https://profiles.ihe.net/ITI/BALP/"
_PROFILE = _GUIDE + "StructureDefinition/IHE.BasicAudit."
_REQUEST_ID = _GUIDE + "CodeSystem/BasicAuditEntityType"


def balp(record: Record) -> Iterator[Json]:
    for access in accesses(record):
        event = r4_event(access, "balp", _claims(access))
        event["agent"] = agents(access)
        if entities := [*_entities(access), *common_entities(access)]:
            event["entity"] = entities
        if access.interaction.issues:
            event["contained"] = [elements.operation_outcome(access.interaction, "R4")]
        yield event


def r4_event(access: Access, profile: str, claims: list[str] | None = None) -> Json:
    """An R4 event without its agents and entities."""
    record, interaction = access.record, access.interaction
    event = elements.start(access, profile, claims)
    event["type"] = coding(elements.event_type(access))
    event["subtype"] = elements.subtypes(access)
    event["action"] = interaction.action
    event["recorded"] = clock.instant(record.time)
    if interaction.outcome:
        event["outcome"] = interaction.outcome
    if cause := elements.outcome_text(access):
        event["outcomeDesc"] = cause
    if record.identity.purposes:
        event["purposeOfEvent"] = purposes(record.identity)
    event["source"] = {
        "observer": {"display": values.text(record.source)},
        "type": [coding(codes.APPLICATION_SERVER)],
    }
    return event


def _claims(access: Access) -> list[str]:
    pattern = patterns.pattern(access)
    if not pattern:
        return []
    if token_use := _token_use(access.record.identity):
        return [_PROFILE + pattern, f"{_PROFILE}OAUTHaccessTokenUse.{token_use}"]
    return [_PROFILE + pattern]


def _token_use(identity: Identity) -> str | None:
    user = identity.user
    if user and user.token_id:
        return "Comprehensive" if identity.application and user.id else "Minimal"
    return "Opaque" if user and user.token_hash else None


def _entities(access: Access) -> Iterator[Json]:
    if access.patient:
        yield patient_entity(access)
    target, query = patterns.system_object(access)
    if target:
        yield {
            "what": elements.resource_reference(target, "R4"),
            "type": coding(codes.SYSTEM_OBJECT),
            "role": coding(codes.DOMAIN_RESOURCE),
            **(query_elements(query) if query else {}),
        }
    elif query:
        yield query_entity(query)


def patient_entity(access: Access) -> Json:
    assert access.patient
    return {
        "what": elements.patient_reference(access.patient),
        "type": coding(codes.PERSON),
        "role": coding(codes.PATIENT),
    }


def query_elements(query: Query) -> Json:
    cleaned = values.text(query.cleaned, limits.CLEANED_QUERY)
    return {"description": cleaned, "query": values.base64(query.raw)}


def query_entity(query: Query) -> Json:
    return {"type": coding(codes.SYSTEM_OBJECT), "role": coding(codes.QUERY)} | query_elements(
        query
    )


def common_entities(access: Access) -> Iterator[Json]:
    """The request id, and the link to a failure's contained OperationOutcome."""
    record = access.record
    if record.request_id:
        entity: Json = {
            "what": {"identifier": {"value": values.text(record.request_id)}},
            "type": {"system": _REQUEST_ID, "code": "XrequestId"},
        }
        if details := elements.trace_details(record):
            entity["detail"] = [{"type": name, "valueString": value} for name, value in details]
        yield entity
    if access.interaction.issues:
        yield {
            "what": {"reference": f"#{elements.OUTCOME_ID}"},
            "type": coding(codes.OPERATION_OUTCOME),
        }
