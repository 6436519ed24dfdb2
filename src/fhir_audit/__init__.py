"""A standards-conformant audit trail for any FHIR server."""

from .access import Access, accesses
from .capture import annotate
from .errors import AuditError, JournalError, Refused, RetryLater, SettingsError
from .middleware import AuditMiddleware
from .profiles.models import to_model
from .record import Record

__all__ = [
    "Access",
    "AuditError",
    "AuditMiddleware",
    "JournalError",
    "Record",
    "Refused",
    "RetryLater",
    "SettingsError",
    "accesses",
    "annotate",
    "to_model",
]
