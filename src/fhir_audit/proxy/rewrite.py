"""Turns the upstream's base into the public one, in an answer's headers and body."""

import asyncio
import re
from collections.abc import Iterable
from functools import lru_cache

from starlette.types import Message, Send

from .. import limits
from ..capture.media import Decompressor, body_format
from .connection import Client
from .headers import Headers, first, items
from .options import Upstream

_WITH_URLS = (b"location", b"content-location", b"link")
_OF_THE_BYTES = frozenset(
    b"accept-ranges content-digest content-encoding content-length content-md5 digest"
    b" repr-digest".split()
)
_PAGES = (b"text/html", b"text/turtle", b"application/fhir+turtle", b"application/x-turtle")
_LONGEST_ESCAPE = len("&#x0002f;")
_NEVER_IN_A_BASE = b'"<>\n '


class Spellings:
    """The ways in which JSON and XML can write these bases."""

    def __init__(self, bases: Iterable[Upstream]) -> None:
        bases = list(bases)
        # Told that the client used TLS, a server may take over the scheme and not the host.
        start = f"http{_any('s')}?{_any('://')}"
        end = rf"(?![\w.~%@-]|{_any(':')})"  # port 80 is not 8080, and /fhir is not /fhir2
        self.pattern = re.compile(f"{start}(?:{'|'.join(map(_place, bases))}){end}".encode())
        self.longest = max(len(f"{base.url}s:443:") for base in bases) * _LONGEST_ESCAPE


@lru_cache(maxsize=64)
def spellings(*bases: Upstream) -> Spellings:
    return Spellings(bases)


def _place(base: Upstream) -> str:
    has_port = ":" in base.host.rpartition("]")[2]
    default_port = "" if has_port else f"(?:{_any(':80')}|{_any(':443')})?"
    return f"(?i:{_any(base.host)}){default_port}{_any(base.path)}"


def _any(text: str) -> str:
    """A pattern for the text, with each character plain or escaped."""

    def character(plain: str) -> str:
        code, slash = ord(plain), r"|\\/" if plain == "/" else ""
        escapes = rf"\\u(?i:{code:04x})|&#(?:0{{0,3}}{code}|x0{{0,3}}(?i:{code:x}));{slash}"
        return f"(?:{re.escape(plain)}|{escapes})"

    return "".join(map(character, text))


class Replacer:
    """Replaces in a stream, to the same effect however that is cut into chunks."""

    def __init__(self, found: Spellings, public: bytes) -> None:
        self._found, self._public = found, public
        self._tail = b""  # what may be the start of a base

    def feed(self, chunk: bytes, more: bool) -> bytes:
        data = self._tail + chunk
        settled = len(data)
        if more:
            near = max(0, len(data) - self._found.longest)
            settled = max(near, *(data.rfind(byte, near) + 1 for byte in _NEVER_IN_A_BASE))
        pieces, done = [], 0
        for match in self._found.pattern.finditer(data):
            if match.start() >= settled:
                break
            pieces += [data[done : match.start()], self._public]
            done = match.end()
        self._tail = data[max(done, settled) :]
        return b"".join([*pieces, data[done:settled]])


class Rewriter:
    """Stands in for `send`. Raises Undecodable for a compressed body that is broken."""

    def __init__(
        self, send: Send, client: Client, upstream: Upstream, found: Spellings, public: str
    ) -> None:
        self._send, self._client = send, client
        self._prefix, self._public = upstream.path.encode(), public.encode()
        self._replacer = Replacer(found, self._public)
        self._start: Message | None = None  # held until it is known whether the body has a length
        self._decompressor: Decompressor | None = None  # None: the body passes as it is
        self.is_head = False
        self.is_binary = False

    async def __call__(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            await self._started(message)
        elif self._decompressor:
            await self._body(self._decompressor, message["body"], message.get("more_body", False))
        else:
            await self._send(message)

    async def _started(self, message: Message) -> None:
        headers = [(n, self._url(v) if n in _WITH_URLS else v) for n, v in message["headers"]]
        decompressor = Decompressor(b",".join(items(headers, b"content-encoding")))
        status = message["status"]
        if status not in (204, 206, 304) and decompressor.usable and self._has_urls(headers):
            headers = [header for header in headers if header[0] not in _OF_THE_BYTES]
            if not self.is_head:
                self._start, self._decompressor = {**message, "headers": headers}, decompressor
                return
        await self._send({**message, "headers": headers})

    def _has_urls(self, headers: Headers) -> bool:
        content_type = first(headers, b"content-type").lower()
        if self.is_binary and b"fhir" not in content_type:  # a stored file, maybe with a signature
            return False
        is_data = body_format(content_type) in ("json", "xml", "ndjson")
        return is_data or content_type.startswith(_PAGES)

    def _url(self, value: bytes) -> bytes:
        rest = value.removeprefix(self._prefix)
        if rest != value and rest[:1] in (b"", b"/", b"?"):
            return self._public + rest
        return self._replacer.feed(value, more=False)

    async def _body(self, decompressor: Decompressor, chunk: bytes, more: bool) -> None:
        ready = b""
        for piece in decompressor.feed(chunk):
            if len(ready) >= limits.PROXY_GATHERED:
                await self._pass(ready, more=True)
                ready = b""
                await asyncio.sleep(0)  # a few bytes may unpack to gigabytes
                if self._client.is_gone:
                    return
            ready += self._replacer.feed(piece, more=True)
        await self._pass(ready if more else ready + self._replacer.feed(b"", more=False), more)

    async def _pass(self, body: bytes, more: bool) -> None:
        if start := self._start:
            self._start = None
            if not more:
                start["headers"].append((b"content-length", b"%d" % len(body)))
            await self._send(start)
        await self._send({"type": "http.response.body", "body": body, "more_body": more})
