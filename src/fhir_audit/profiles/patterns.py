"""Which of IHE's Basic Audit Log Patterns an access follows."""

from ..access import Access
from ..record import Query, Resource

_PATTERNS = {
    "search-type": "Query",
    "search-system": "Query",
    "read": "Read",
    "vread": "Read",
    "create": "Create",
    "update": "Update",
    "patch": "Update",
    "delete": "Delete",
}


def pattern(access: Access) -> str | None:
    """Such as "PatientRead". The patterns fix the outcome to success, so a failure has none."""
    interaction = access.interaction
    name = _PATTERNS.get(interaction.kind)
    if not name or interaction.outcome != "0" or interaction.other_route:
        return None
    if access.record.log_access or not (
        interaction.query if name == "Query" else interaction.target
    ):
        return None
    return f"Patient{name}" if access.patient else name


def system_object(access: Access) -> tuple[Resource | None, Query | None]:
    """What the one System Object entity holds. A plain read or write has no use for the query."""
    interaction = access.interaction
    target = interaction.target
    plain = target and target.id and interaction.kind in _PATTERNS and not interaction.other_route
    return target, None if plain else interaction.query
