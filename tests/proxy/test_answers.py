"""What the client gets, and what is recorded of it."""

import gzip
import threading

import pytest

from ..support.fhir import ndjson, observation, patient, searchset
from ..support.processes import eventually
from .rig import FHIR, LAST_CHUNK, NDJSON, Proxy, answer, as_bytes, chunk, chunked_head, head

pytestmark = pytest.mark.xdist_group("proxy")


def test_repeated_headers_are_kept_and_hop_by_hop_ones_dropped(proxy, upstream):
    kept = [("set-cookie", "a=1"), ("server", "HAPI"), ("set-cookie", "b=2"), ("x-name", "Zoë")]
    hop = [("Connection", "X-Private"), ("X-Private", "1"), ("Keep-Alive", "timeout=5")]
    upstream.script = answer(b"{}", 418, [*kept, *hop, ("Alt-Svc", 'h2=":8443"')])
    sent = proxy("GET /Patient/a")
    own = [("content-type", FHIR), ("content-length", "2")]
    assert (sent.status, sent.headers.items()) == (418, [*own, *kept, ("x-request-id", sent.id)])


def test_a_compressed_answer_passes_as_it_is_and_is_audited(proxy, upstream):
    body = gzip.compress(as_bytes(searchset(observation("o"))))
    upstream.script = answer(body, headers=[("Content-Encoding", "gzip")])
    sent = proxy("GET /Observation", headers={"Accept-Encoding": "gzip"})
    assert (sent.body, sent.patients) == (body, {"Patient/a"})


@pytest.mark.parametrize(
    ("method", "status", "length"), [("HEAD", 200, "77"), ("GET", 304, None), ("DELETE", 204, None)]
)
def test_an_answer_with_no_body_leaves_the_connection_usable(
    proxy, upstream, method, status, length
):
    announced = 0 if status == 204 else 77
    upstream.script = head(
        f"HTTP/1.1 {status} X", {"Content-Type": FHIR, "Content-Length": announced}
    )
    talk = proxy.open(f"{method} /Patient/a")
    assert (talk.begin().read(), talk.status) == (b"", status)
    assert (talk.headers["content-length"], talk.events[0]["outcome"]) == (length, "0")
    talk.send(head(f"{method} /Patient/a HTTP/1.1", {"Host": proxy.host}))
    assert talk.finish().status == status


def test_an_answer_that_ends_with_its_connection_passes(proxy, upstream):
    def script(seen):
        seen.send(head("HTTP/1.0 200 OK", {"Content-Type": FHIR}) + as_bytes(observation("o")))
        seen.hang_up()

    upstream.script = script
    sent = proxy("GET /Observation/o")
    assert (sent.json, sent.patients) == (observation("o"), {"Patient/a"})


def test_early_hints_are_passed_over(proxy, upstream):
    upstream.script = head("HTTP/1.1 103 Early Hints", {"Link": "</a>"}) + answer(patient("a"))
    assert proxy("GET /Patient/a").json == patient("a")


def test_a_document_too_large_to_gather_passes_whole(proxy, upstream):
    large = searchset(observation("1", note="x" * 9 * 2**20), observation("2", "Patient/b"))
    upstream.script = answer(large)
    sent = proxy("GET /Observation")
    assert (sent.json == large, sent.patients) == (True, {"Patient/a", "Patient/b"})


@pytest.mark.parametrize("through", ["proxy", "rewriting"])
def test_each_line_is_recorded_and_passed_on_as_it_comes(request, upstream, through):
    lines, go = [ndjson(patient("a")), ndjson(patient("b"))], threading.Event()

    def script(seen):
        seen.send(chunked_head(NDJSON) + chunk(lines[0]))
        go.wait()
        seen.send(chunk(lines[1]) + LAST_CHUNK)

    upstream.script = script
    talk = request.getfixturevalue(through).open("GET /files/1")
    assert (talk.begin().read(len(lines[0])), talk.patients) == (lines[0], {"Patient/a"})
    go.set()
    assert (talk.response.read(), talk.patients) == (lines[1], {"Patient/a", "Patient/b"})
    talk.hang_up()


@pytest.mark.parametrize("line", ["GET /fhir/Observation", "GET /fhir?page=2", "GET /files/1"])
@pytest.mark.parametrize("through", ["proxy", "rewriting"])
def test_an_absolute_reference_to_the_upstream_is_the_same_patient(
    request, upstream, through, line
):
    proxy, other = request.getfixturevalue(through), "http://elsewhere.example/fhir/Patient/a"
    base = upstream.url + ("/fhir/fhir" if through == "rewriting" else "/fhir")
    subjects = [f"{base}/Patient/a", "Patient/a", f"{proxy.url}/fhir/Patient/a/_history/2", other]
    found = [observation(str(n), subject) for n, subject in enumerate(subjects)]
    is_file = "files" in line
    upstream.script = answer(ndjson(*found), type=NDJSON) if is_file else answer(searchset(*found))
    sent = proxy(line)
    assert (sent.patients, len(sent.events)) == ({"Patient/a", other}, 2)


def test_so_is_one_that_a_client_writes(rewriting, upstream):
    bases = [upstream.url + "/fhir", "https://fhir.example.org", rewriting.url, "/fhir"]
    body = observation("o", focus=[{"reference": f"{base}/Patient/a"} for base in bases])
    sent = rewriting("PUT /Observation/o", body, {"X-Forwarded-Host": "fhir.example.org"})
    assert (sent.patients, upstream.seen[0].body) == ({"Patient/a"}, as_bytes(body))


@pytest.mark.parametrize("where", ["location", "link", "compressed link"])
def test_an_upstream_that_gives_out_its_own_address_is_warned_of_once(upstream, tmp_path, where):
    url = upstream.url + "/Patient?page=2"
    links = as_bytes(searchset(patient("a"), self_link=url))
    with Proxy(upstream.url, tmp_path) as proxy:
        upstream.script = answer(searchset(self_link=proxy.url + "/Patient"))
        proxy("GET /Patient")
        assert "--rewrite-urls" not in proxy.output
        upstream.script = {
            "location": answer(headers=[("Location", url)]),
            "link": answer(links),
            "compressed link": answer(gzip.compress(links), headers=[("Content-Encoding", "gzip")]),
        }[where]
        for _ in range(2):
            assert upstream.script.endswith(proxy("GET /Patient").body)
        assert eventually(lambda: proxy.output.count("--rewrite-urls")) == 1


def test_so_is_an_address_that_rewriting_does_not_cover(upstream, tmp_path):
    with Proxy(upstream.url + "/fhir", tmp_path, "--rewrite-urls") as proxy:
        for path, warned in (("/fhir/job/1", False), ("/files/1", True)):
            upstream.script = answer({"output": [{"url": upstream.url + path}]})
            proxy("GET /job/1")
            assert ("--rewrite-urls" in proxy.output) == warned
