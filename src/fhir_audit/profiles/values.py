"""Fits text from outside into FHIR's data types. What does not fit is kept as plain text."""

import re
from base64 import b64encode
from functools import lru_cache
from urllib.parse import quote

from .. import limits
from ..record import Coding, Identifier
from .codes import ACT_REASON, PURPOSES, Json

_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ufffe\uffff]")
_URI = re.compile(r"https?://[A-Za-z0-9][\w.:-]*(/[\w.~:/%+=@-]*)?|urn:[\w.:/%+=@-]+", re.ASCII)
_OID = re.compile(r"urn:oid:[0-2](\.(0|[1-9][0-9]*)){4,}")
_UUID = re.compile(r"urn:uuid:[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_CODE = re.compile(r"[\w.:/$+-]{1,200}", re.ASCII)
ID = re.compile(r"(?!\.+$)[A-Za-z0-9][\w.-]{0,199}", re.ASCII)
_REFERENCE = re.compile(rf"(?:(https?://\S+)/)?([A-Z][A-Za-z]+)/{ID.pattern}", re.ASCII)
# A validator knows the codes of these systems, and we cannot know them all.
_CHECKED_SYSTEM = re.compile(
    r"https?://([\w.-]+\.)?(hl7\.org|ihe\.net|nema\.org|unitsofmeasure\.org)|urn:(iso|ietf):"
)


def text(value: str, limit: int = limits.TEXT) -> str:
    """A FHIR string: never blank, and with control characters spelled out."""
    if not value.isprintable():
        value = _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], value)
    if len(value) > limit:
        value = value[: limit - 1] + "…"
    return value.strip() or "(blank)"


def base64(data: bytes | str) -> str:
    return b64encode(data.encode() if isinstance(data, str) else data).decode()


@lru_cache(maxsize=1024)
def is_uri(value: str) -> bool:
    if value.startswith("urn:oid:"):
        return bool(_OID.fullmatch(value))
    if value.startswith("urn:uuid:"):
        return bool(_UUID.fullmatch(value))
    return len(value) <= limits.TEXT and bool(_URI.fullmatch(value))


def is_code(value: str) -> bool:
    return bool(_CODE.fullmatch(value))


def reference_type(reference: str) -> str | None:
    """The type that a well-formed literal reference points to, else None."""
    match = _REFERENCE.fullmatch(reference)
    return match[2] if match and (not match[1] or is_uri(match[1])) else None


def identifier(value: Identifier) -> Json:
    """An Identifier. A system that does not fit is kept as the text of its type."""
    system = value.system
    if not system:
        return {"value": text(value.value)}
    # This system says that the value is itself a URI.
    if is_uri(system) and (system != "urn:ietf:rfc:3986" or is_uri(value.value)):
        return {"system": system, "value": text(value.value)}
    return {"type": {"text": text(system)}, "value": text(value.value)}


def as_text(value: Coding) -> str:
    code = "|".join(filter(None, (value.system, value.code)))
    return text(f"{value.display} ({code})" if value.display and code else value.display or code)


def fitting_coding(value: Coding) -> Json | None:
    """The Coding, if no validator could find fault with it. A display may be wrong, so has none."""
    if not value.code or not is_code(value.code) or not value.system:
        return None
    if not is_uri(value.system) or _CHECKED_SYSTEM.match(value.system):
        return None
    return {"system": value.system, "code": value.code}


def codeable(value: Coding) -> Json:
    """A CodeableConcept of a code that somebody else chose."""
    fitting = fitting_coding(value)
    if not fitting:
        return {"text": as_text(value)}
    if value.display:
        return {"coding": [fitting], "text": text(value.display)}
    return {"coding": [fitting]}


def purpose(value: Coding, known: frozenset[str] = PURPOSES, system: str = ACT_REASON) -> Json:
    """A CodeableConcept of a purpose of use. A bare code is HL7's if HL7 has such a code."""
    ours = (None, ACT_REASON, "http://hl7.org/fhir/v3/ActReason", "urn:oid:2.16.840.1.113883.5.8")
    if value.code in known and value.system in ours:
        return {"coding": [{"system": system, "code": value.code}]}
    return codeable(value)


def token_policy(jti: str) -> str:
    """A token's id as the URN that BALP asks for. Percent-escapes make any jti fit."""
    return "urn:ietf:params:oauth:jti:" + quote(jti[: limits.TEXT], safe=":")
