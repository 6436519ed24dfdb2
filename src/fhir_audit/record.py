"""What happened in one exchange, in no FHIR version's terms.

The JSON form of these classes is the journal's format: a field may be added with a default,
never renamed or removed. Their text is as the client or server sent it, so profiles must check
that it fits an element.
"""

from collections.abc import Collection
from typing import Any, Literal

import msgspec
from msgspec import Struct, field

Action = Literal["C", "R", "U", "D", "E"]
Outcome = Literal["0", "4", "8"]
UserSource = Literal["app", "scope", "zorgviewer", "aorta", "token", "opaque-token", "basic"]

INCOMPLETE = "incomplete"
IDENTITY_UNVERIFIED = "identity-unverified"
OUTCOME_UNKNOWN = "outcome-unknown"


# gc=False: records hold no cycles, and a large search would otherwise keep the collector busy.
class _Data(Struct, omit_defaults=True, gc=False):
    pass


class _Value(Struct, omit_defaults=True, gc=False, frozen=True):
    pass


class Identifier(_Value, frozen=True):
    value: str
    system: str | None = None

    def __str__(self) -> str:
        return f"{self.system or ''}|{self.value}"


class Coding(_Value, frozen=True):
    code: str | None = None
    system: str | None = None
    display: str | None = None


class Resource(_Data):
    type: str
    id: str | None = None
    version: str | None = None
    labels: tuple[Coding, ...] = ()
    status: str | None = None  # of a Task
    binaries: tuple[str, ...] = ()  # ids of the Binary resources that it points to


class Patient(_Data):
    """A patient, known by a reference, by identifiers or by both."""

    reference: str | None = None  # "Patient/a" on the record's base, else an absolute URL
    identifiers: tuple[Identifier, ...] = ()
    shown: bool = False  # the identifiers were read from the Patient resource itself
    resources: list[Resource] = field(default_factory=list)  # those that named this patient
    presumed: bool = False  # the id is from a copy, as in a document, so may be another server's

    @property
    def key(self) -> str:
        """Tells the patients of one interaction apart."""
        return self.reference or str(self.identifiers[0])

    def is_not(self, known: Collection[Identifier]) -> bool:
        """Whether the presumed reference is wrong, given the identifiers of the real Patient."""
        systems = {identifier.system for identifier in known} - {None}
        comparable = [i for i in self.identifiers if i.system in systems]
        return self.presumed and bool(comparable) and not any(i in known for i in comparable)


class Query(_Data):
    raw: bytes
    cleaned: str


class Issue(_Value, frozen=True):
    severity: str
    code: str


class Interaction(_Data):
    """One FHIR interaction. A batch has one for each entry."""

    kind: str  # a code of http://hl7.org/fhir/restful-interaction
    action: Action
    outcome: Outcome | None = None  # None: not known
    status: int | None = None
    type: str | None = None  # the resource type in the path
    target: Resource | None = None  # what was read, written or operated on
    operation: str | None = None  # such as "$everything"
    query: Query | None = None  # absent only from a plain read
    patients: list[Patient] = field(default_factory=list)
    resources: list[Resource] = field(default_factory=list)  # those that named no patient
    issues: tuple[Issue, ...] = ()  # of a failure
    tags: tuple[str, ...] = ()
    entry: int | None = None  # position in a batch or transaction
    unseen: bool = False  # the target's content was not seen
    continued: bool = False  # further patients of an interaction that has an earlier record
    streamed: bool = False  # the answer was NDJSON, whose resources are not listed
    other_route: bool = False  # FHIR data on a path that is no FHIR interaction

    @property
    def shows_the_past(self) -> bool:
        return self.kind == "vread" or self.kind.startswith("history")

    def tag(self, tag: str) -> None:
        if tag not in self.tags:
            self.tags += (tag,)

    def merge_patients(self) -> None:
        """Fold each patient known by identifier alone into one that has that identifier."""
        if all(patient.reference for patient in self.patients):
            return
        holders: dict[Identifier, Patient] = {}
        merged = []
        for patient in sorted(self.patients, key=_best_known_first):
            same = (holders[i] for i in patient.identifiers if i in holders)
            if not patient.reference and (holder := next(same, None)):
                holder.resources += patient.resources
                continue
            merged.append(patient)
            for identifier in patient.identifiers:
                holders.setdefault(identifier, patient)
                holders.setdefault(Identifier(identifier.value), patient)
        self.patients = merged


def _best_known_first(patient: Patient) -> tuple[bool, bool, int]:
    no_system = not any(identifier.system for identifier in patient.identifiers)
    return (False, False, 0) if patient.reference else (True, no_system, -len(patient.identifiers))


class Organization(_Value, frozen=True):
    name: str | None = None
    identifiers: tuple[Identifier, ...] = ()


class User(_Value, frozen=True):
    source: UserSource
    verified: bool = False
    id: str | None = None
    system: str | None = None  # who issued the id
    reference: str | None = None  # such as "Practitioner/p"
    name: str | None = None
    roles: tuple[Coding, ...] = ()
    organization: Organization | None = None
    token_id: str | None = None  # the jti of the token that named this user
    token_hash: str | None = None  # SHA-256 of an opaque token


class Application(_Value, frozen=True):
    """The OAuth client."""

    id: str
    verified: bool = False


class Identity(_Value, frozen=True):
    user: User | None = None  # the requestor
    others: tuple[User, ...] = ()  # claims that differ from the user
    application: Application | None = None
    purposes: tuple[Coding, ...] = ()

    @property
    def unverified(self) -> bool:
        requestor = self.user or self.application
        return requestor is not None and not requestor.verified


class Gap(_Value, frozen=True):
    """Requests that were served unrecorded, under ON_ERROR=allow."""

    requests: int
    since: int
    until: int


class Head(_Value, frozen=True):
    """A place in the journal's chain."""

    seq: int
    hash: str

    def __str__(self) -> str:
        return f"{self.seq}:{self.hash}"


NOBODY = Identity()


class Record(_Data):
    time: int  # microseconds since 1970, UTC
    source: str
    interactions: list[Interaction] = field(default_factory=list)
    base: str = "/"  # a path, or the URL in BASE_URL
    client: str = "localhost"
    server: str = "localhost"
    request_id: str | None = None
    identity: Identity = NOBODY
    correlation_id: str | None = None
    traceparent: str | None = None
    base_guessed: bool = False  # the path did not show where the base ends
    log_access: bool = False  # a look at the audit trail itself
    gap: Gap | None = None
    pruned: Head | None = None  # the last record that retention removed
    # The journal fills these in when it reads the record.
    seq: int = 0
    id: str = ""


_encode = msgspec.json.Encoder().encode
decode = msgspec.json.Decoder(Record).decode


def encode(record: Record) -> bytes:
    try:
        return _encode(record)
    except UnicodeEncodeError:  # JSON can spell half a surrogate pair; UTF-8 cannot
        return _encode(msgspec.convert(_encodable(msgspec.to_builtins(record)), Record))


def _encodable(value: Any) -> Any:
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, dict):
        return {key: _encodable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encodable(item) for item in value]
    return value
