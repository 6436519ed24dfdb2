"""Events as fhir.resources objects."""

from importlib import import_module
from typing import Any

from ..errors import SettingsError
from . import Event, fhir_version

_PACKAGES = {"STU3": "fhir.resources.STU3", "R4": "fhir.resources.R4B", "R5": "fhir.resources"}


def model_class(profile: str) -> Any:
    version = fhir_version(profile)
    if version not in _PACKAGES:
        raise SettingsError(f"fhir.resources has no model for {profile}, which is FHIR {version}")
    return import_module(f"{_PACKAGES[version]}.auditevent").AuditEvent


def to_model(event: Event, profile: str = "balp") -> Any:
    """The event as a fhir.resources AuditEvent of the profile's FHIR version (R4B for R4)."""
    return model_class(profile).model_validate(event)
