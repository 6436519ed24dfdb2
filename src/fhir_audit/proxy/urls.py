"""Finds and replaces a base URL in bytes, however JSON or XML spell it."""

import re
from functools import lru_cache
from typing import NamedTuple

_LONGEST_ESCAPE = len("&#x0002f;")
_NEVER_IN_A_BASE = b'"<>\n '


class Spellings(NamedTuple):
    pattern: re.Pattern[bytes]
    longest: int  # a match, with what must be seen after it


@lru_cache(maxsize=64)
def spellings(place: str, *, from_client: bool = False) -> Spellings:
    """`place` is a host, with any port and path. Where a client chose it, the pattern must be
    quick to compile, so only its slashes may be escaped.
    """
    host, *parts = place.split("/")
    written = re.escape if from_client else _any
    # Told that the client used TLS, a server may take over the scheme and not the host.
    start = f"http{_any('s')}?{_any('://')}"
    middle = f"(?i:{written(host)})"
    if ":" not in host.rpartition("]")[2]:
        middle += f"(?:{_any(':80')}|{_any(':443')})?"
    middle += "".join(_any("/") + written(part) for part in parts)
    end = rf"(?![\w.~%@-]|{_any(':')})"  # port 80 is not 8080, and /fhir is not /fhir2
    return Spellings(
        re.compile(f"{start}{middle}{end}".encode()),
        len(f"https://{place}:443:") * _LONGEST_ESCAPE,
    )


def _any(text: str) -> str:
    """A pattern for the text, with each character plain or escaped."""

    def character(plain: str) -> str:
        code, slash = ord(plain), r"|\\/" if plain == "/" else ""
        escapes = rf"\\u(?i:{code:04x})|&#(?:0{{0,3}}{code}|x0{{0,3}}(?i:{code:x}));{slash}"
        return f"(?:{re.escape(plain)}|{escapes})"

    return "".join(map(character, text))


class Replacer:
    """Replaces in a stream, to the same effect however that is cut into chunks."""

    def __init__(self, old: Spellings, new: bytes) -> None:
        self._old, self._new = old, new
        self._tail = b""  # what may be the start of a base

    def feed(self, chunk: bytes, more: bool) -> bytes:
        data = self._tail + chunk
        settled = len(data)
        if more:
            near = max(0, len(data) - self._old.longest)
            settled = max(near, *(data.rfind(byte, near) + 1 for byte in _NEVER_IN_A_BASE))
        pieces, done = [], 0
        for match in self._old.pattern.finditer(data):
            if match.start() >= settled:
                break
            pieces += [data[done : match.start()], self._new]
            done = match.end()
        self._tail = data[max(done, settled) :]
        return b"".join([*pieces, data[done:settled]])
