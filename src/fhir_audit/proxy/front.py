"""The app around the middleware.

It tidies a request before the audit sees it, so that the audit and the upstream read the same.
It rewrites an answer after the audit has seen it, so that no client has a say in what is recorded.
"""

from contextlib import suppress

from starlette.types import Message, Receive, Scope, Send

from .. import limits, settings
from ..capture.media import Decompressor, Undecodable
from ..capture.network import TrustedProxies
from ..capture.route import Bases, find_route, segments
from ..log import log
from ..middleware import AuditMiddleware
from ..responder import Unrecordable
from .connection import Client
from .forwarding import Origin, public_root
from .headers import first, from_client
from .options import Options, Upstream
from .relay import SENDER, Relay
from .rewrite import Rewriter, spellings
from .upstream import Failure

_ANSWERS_WATCHED = 1000


class Front:
    def __init__(self, options: Options) -> None:
        self._upstream, self._rewrites = options.upstream, options.rewrite_urls
        checked = settings.load({"journal": options.journal})
        self._proxies = TrustedProxies(checked.trusted_proxies)
        self._public_bases = Bases(checked.base_url).urls
        self._audited = AuditMiddleware(Relay(options), journal=options.journal)
        self._still_to_watch = _ANSWERS_WATCHED

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._audited(scope, receive, send)
            return
        client = Client.take_from(scope)
        scope["headers"] = from_client(scope["headers"])
        scope["path"] = scope["path"].replace("\\", "/")  # as servers on Windows read it
        origin = Origin(scope, bool(scope["client"]) and self._proxies.trusts(scope["client"][0]))
        scope[SENDER] = client, origin
        scope["fhir_audit.roots"] = self._roots(origin)
        if self._rewrites:
            send = self._rewriter(scope, send, client, origin)
        elif self._still_to_watch:
            self._still_to_watch -= 1
            send = self._watcher(send)
        try:
            with suppress(Failure, Unrecordable):  # both have been logged
                await self._audited(scope, receive, send)
        except Undecodable:
            log.warning("The FHIR server's answer could not be decompressed.")
        client.cut_off_unless_answered()

    def _roots(self, origin: Origin) -> tuple[str, ...]:
        """What an absolute reference may begin with, and still be to this server."""
        upstream = self._upstream
        if not upstream.path:
            return upstream.url, origin.url
        return upstream.url, origin.url + upstream.path, origin.url, upstream.path

    def _rewriter(self, scope: Scope, send: Send, client: Client, origin: Origin) -> Send:
        upstream = self._upstream
        public = public_root(origin, self._public_bases, scope["path"], upstream)
        # A server that heeds X-Forwarded-Host puts its own path after the public host.
        halfway = Upstream(origin.scheme, origin.host, origin.prefix + upstream.path)
        is_wrong = upstream.path and not f"{public}/".partition("://")[2].startswith(
            f"{halfway.host}{halfway.path}/"
        )
        found = spellings(upstream, halfway) if is_wrong else spellings(upstream)
        rewriter = Rewriter(send, client, upstream, found, public)
        rewriter.is_head = scope["method"] == "HEAD"
        rewriter.is_binary = find_route("GET", segments(scope["path"])).type == "Binary"
        return rewriter

    def _watcher(self, send: Send) -> Send:
        """Warns once if an answer would lead its client past the proxy."""
        pattern, encoding = spellings(self._upstream).pattern, None

        async def watched(message: Message) -> None:
            nonlocal encoding
            seen = b""
            if message["type"] == "http.response.start":
                headers = message["headers"]
                seen = first(headers, b"location") or first(headers, b"content-location")
                encoding = first(headers, b"content-encoding")
            elif encoding is not None:  # a Bundle's links come at its start
                with suppress(Undecodable):
                    seen = next(Decompressor(encoding).feed(message["body"][: limits.TEXT]), b"")
                encoding = None
            if self._still_to_watch and pattern.search(seen):
                self._still_to_watch = 0
                log.warning(
                    "the upstream gives clients its own address, where they would not be audited;"
                    " tell it the public one, or use --rewrite-urls"
                )
            await send(message)

        return watched
