"""--rewrite-urls"""

import gzip
import json
import zlib
from http.client import RemoteDisconnected
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fhir_audit.proxy.forwarding import Origin, public_root
from fhir_audit.proxy.options import parse_upstream
from fhir_audit.proxy.urls import Replacer, spellings

from ..support.fhir import ndjson, observation, patient, searchset
from .rig import FHIR, LAST_CHUNK, NDJSON, answer, as_bytes, chunk, chunked_head, head

pytestmark = pytest.mark.xdist_group("proxy")
OWN = [
    "http://hapi/fhir",
    "https://HAPI:443/fhir",
    "http://hapi:80/fhir",
    r"http:\/\/hapi\/fhir",
    r"http\u003a\u002F\u002fh\u0061pi/fhir",
    "http&#58;&#x2F;&#047;hapi/fhir",
]
OTHER = ["http://hapi/fhir2", "http://hapi:8080/fhir", "http://hapi/FHIR", "http://hapi.org/fhir"]


def replaced(chunks, place="hapi/fhir"):
    replacer = Replacer(spellings(place), b"PUBLIC")
    return b"".join(replacer.feed(c, True) for c in chunks) + replacer.feed(b"", False)


@given(st.data())
def test_every_spelling_is_replaced_wherever_the_chunks_end(data):
    urls = data.draw(st.lists(st.sampled_from([*OWN, *OTHER, "http", "x" * 300]), max_size=8))
    ends = [data.draw(st.sampled_from(['"', "/P", r"\/P", "?a", "\n", "<"])) for _ in urls]
    text = "".join(url + end for url, end in zip(urls, ends, strict=True)).encode()
    expected = "".join(("PUBLIC" if u in OWN else u) + e for u, e in zip(urls, ends, strict=True))
    cuts = sorted(data.draw(st.lists(st.integers(0, len(text)))))
    assert replaced(text[a:b] for a, b in pairwise([0, *cuts, len(text)])) == expected.encode()
    assert replaced(text[n : n + 1] for n in range(len(text))) == expected.encode()


@pytest.mark.parametrize("other", ["http://h:8080/x", "http://h.org", "http://h@x/", "http://h-2"])
def test_a_host_that_only_begins_alike_is_left(other):
    assert replaced([f"{other} http://h".encode()], "h") == f"{other} PUBLIC".encode()


def page(base):
    entry = {"fullUrl": f"{base}/Observation/o", "resource": observation("o", f"{base}/Patient/a")}
    return searchset(entry, self_link=f"{base}/Observation?_count=1")


@pytest.mark.parametrize(
    ("encoding", "compress"), [(None, bytes), ("gzip", gzip.compress), ("deflate", zlib.compress)]
)
@pytest.mark.parametrize("in_chunks", [False, True])
def test_a_document_is_rewritten_with_the_right_length(
    rewriting, upstream, encoding, compress, in_chunks
):
    body = compress(as_bytes(page(upstream.url + "/fhir")).replace(b"/", b"\\/"))
    headers = [("Content-MD5", "x"), *([("Content-Encoding", encoding)] if encoding else [])]
    pieces = b"".join(chunk(body[n : n + 7]) for n in range(0, len(body), 7)) + LAST_CHUNK
    upstream.script = (
        chunked_head(FHIR, headers) + pieces if in_chunks else answer(body, 200, headers)
    )
    sent = rewriting("GET /Observation", headers={"Accept-Encoding": "gzip", "Range": "bytes=9-"})
    assert (sent.json, sent.patients) == (page(rewriting.url), {"Patient/a"})
    assert sent.headers["content-length"] == str(len(sent.body))
    assert not {"content-encoding", "content-md5"} & set(sent.headers)
    asked = upstream.seen[0].headers
    assert (asked["accept-encoding"], asked["range"]) == ("identity", None)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_long_stream_is_rewritten(rewriting, upstream, compressed):
    def lines(base):
        return ndjson(observation("o", f"{base}/Patient/a", note="x" * 999)) * 10_000

    body = lines(upstream.url + "/fhir")
    headers = [("Content-Encoding", "gzip")] if compressed else []
    upstream.script = answer(gzip.compress(body, 1) if compressed else body, 200, headers, NDJSON)
    sent = rewriting("GET /files/1")
    assert (sent.body == lines(rewriting.url), sent.patients) == (True, {"Patient/a"})


def test_xml_is_rewritten(rewriting, upstream):
    xml = '<Bundle xmlns="http://hl7.org/fhir"><link><url value="{}?a=1&amp;b=2"/></link></Bundle>'
    upstream.script = answer(xml.format(upstream.url + "/fhir").encode(), type="text/xml")
    assert rewriting("GET /Patient").body == xml.format(rewriting.url).encode()


def test_headers_are_rewritten(rewriting, upstream):
    def urls(base, root):
        link = f'<{base}?page=2>; rel="next", <http://elsewhere.example/fhir>; rel="about"'
        return {"location": f"{base}/Patient/a", "content-location": f"{root}/job/1", "link": link}

    upstream.script = answer(status=202, headers=urls(upstream.url + "/fhir", "/fhir").items())
    got = dict(rewriting("GET /$export").headers)
    assert got.items() >= urls(rewriting.url, rewriting.url).items()


def test_a_server_that_heeds_the_forwarded_host_has_its_path_taken_out(rewriting, upstream):
    upstream.script = answer(page(rewriting.url + "/fhir"))
    sent = rewriting("GET /Observation")
    assert (sent.json, sent.patients) == (page(rewriting.url), {"Patient/a"})


@pytest.mark.parametrize(
    ("headers", "public"),
    [
        ({"Host": "fhir.example.org"}, "http://fhir.example.org"),
        ({"Host": '","x":"<b>'}, None),
        ({"X-Forwarded-Host": '"', "X-Forwarded-Proto": '"', "X-Forwarded-Prefix": '/"'}, None),
        ({"Forwarded": 'for=x;host="[::1]:8443";proto=https'}, "https://[::1]:8443"),
        ({"Forwarded": "host=made.up", "X-Forwarded-For": "203.0.113.9"}, None),
        (
            {"X-Forwarded-Host": "a.org", "X-Forwarded-Port": "81", "X-Forwarded-Prefix": "/r4/"},
            "http://a.org:81/r4",
        ),
    ],
)
def test_the_public_base_is_where_the_client_went(rewriting, upstream, headers, public):
    upstream.script = answer(page(upstream.url + "/fhir"))
    sent = rewriting("GET /Observation", headers=headers)
    assert (sent.json, sent.patients) == (page(public or rewriting.url), {"Patient/a"})


@pytest.mark.parametrize(
    ("bases", "upstream", "path", "root"),
    [
        (["https://p/fhir"], "http://u", "/fhir/Patient", "https://p"),
        (["https://p/fhir"], "http://u", "/fhir", "https://p"),
        (["https://p/fhir"], "http://u", "/files/1", "https://p"),
        (["https://p/api/fhir"], "http://u", "/fhir/Patient", "https://p/api"),
        (["https://p/r4"], "http://u", "/Patient", "https://p/r4"),
        (["https://p/r4"], "http://u", "/", "https://p/r4"),
        (["https://p/r4"], "http://u/fhir", "/files/1", "https://p/r4"),
        (["https://p/a", "https://q/b"], "http://u", "/b/Patient", "https://q"),
        (["https://p/fhir", "https://asked/fhir"], "http://u", "/fhir/Patient", "https://asked"),
    ],
)
def test_base_url_names_the_public_base(bases, upstream, path, root):
    scope = {"client": ("127.0.0.1", 1), "scheme": "http", "headers": [(b"host", b"asked")]}
    assert public_root(Origin(scope, False), bases, path, parse_upstream(upstream)) == root


@pytest.mark.parametrize("type", ["application/pdf", "application/json"])
def test_a_stored_file_is_left_as_it_is(rewriting, upstream, type):
    body = json.dumps(upstream.url + "/fhir").encode()
    upstream.script = answer(body, type=type)
    assert rewriting("GET /Binary/b").body == body


def test_head_does_not_give_the_length_before_rewriting(rewriting, upstream):
    upstream.script = head("HTTP/1.1 200 OK", {"Content-Type": FHIR, "Content-Length": 77})
    sent = rewriting("HEAD /Patient/a")
    assert (sent.status, sent.headers["content-length"]) == (200, None)


@pytest.mark.parametrize("damage", [lambda data: data[:-8] + bytes(8), lambda data: data[:-20]])
def test_a_body_that_cannot_be_decompressed_does_not_look_complete(rewriting, upstream, damage):
    body = damage(gzip.compress(as_bytes(patient("a"))))
    upstream.script = answer(body, headers=[("Content-Encoding", "gzip")])
    with pytest.raises(RemoteDisconnected):
        rewriting("GET /Patient/a")
