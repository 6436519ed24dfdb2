"""Reading the trail: the search API, the viewer and the patient access report."""

from .app import AuditRepository

__all__ = ["AuditRepository"]
