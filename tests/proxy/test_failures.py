"""An upstream that is down, slow or dying; a client that leaves; a journal that is gone."""

import shutil
import socket
import threading
import time
from http.client import IncompleteRead

import pytest

from ..support.fhir import bundle, entry, ndjson, observation, patient, searchset, tags_of
from ..support.processes import eventually
from .rig import FHIR, LAST_CHUNK, NDJSON, Proxy, Seen, answer, as_bytes, chunk, chunked_head

pytestmark = pytest.mark.xdist_group("proxy")
IN_DOUBT = {"outcome-unknown"}


@pytest.fixture(scope="module")
def impatient(shared_upstream, tmp_path_factory):
    with Proxy(shared_upstream.url, tmp_path_factory.mktemp("slow"), "--timeout", "1") as proxy:
        yield proxy
    assert "Traceback" not in proxy.output


def verdict(sent):
    """The status, and the outcome and tags of the one event."""
    assert sent.json["resourceType"] == "OperationOutcome"
    [event] = sent.events
    return sent.status, event["outcome"], tags_of(event)


def then_hang_up(data=b""):
    def script(seen):
        seen.read()
        seen.send(data)
        seen.hang_up()

    return script


def test_an_upstream_that_is_down_gives_502_and_leaves_no_doubt(tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with Proxy(f"http://127.0.0.1:{reserved.getsockname()[1]}", tmp_path) as proxy:
            for sent in proxy("GET /Patient/a"), proxy("POST /Observation", observation("o")):
                assert (verdict(sent), sent.patients) == ((502, "8", set()), {"Patient/a"})
                assert b"127.0.0.1" not in sent.body


def test_an_upstream_that_takes_no_connection_gives_504_and_leaves_no_doubt(tmp_path):
    with socket.create_server(("127.0.0.1", 0), backlog=0) as full:
        url = f"http://127.0.0.1:{full.getsockname()[1]}"
        with (
            socket.create_connection(full.getsockname()),
            Proxy(url, tmp_path, "--connect-timeout", "0.2s") as proxy,
        ):
            assert verdict(proxy("DELETE /Patient/a")) == (504, "8", set())


@pytest.mark.parametrize(
    ("line", "body", "tags"),
    [
        ("GET /Patient/a", None, set()),
        ("PUT /Observation/o", observation("o"), IN_DOUBT),
        ("POST /", bundle("transaction", entry("DELETE", "Patient/a")), IN_DOUBT),
    ],
)
def test_a_slow_upstream_gives_504(impatient, upstream, line, body, tags):
    upstream.script = Seen.wait_for_hang_up
    sent = impatient(line, body)
    assert (verdict(sent), sent.patients) == ((504, "8", tags), {"Patient/a"})
    assert (b"may have been changed" in sent.body) == bool(tags)


@pytest.mark.parametrize("method", ["PUT", "DELETE", "PATCH"])
@pytest.mark.parametrize("body", [None, patient("a")])
def test_a_write_is_never_sent_twice(proxy, upstream, method, body):
    proxy("GET /health")  # leaves a connection in the pool
    upstream.script, upstream.seen = then_hang_up(), []
    assert verdict(proxy(f"{method} /Patient/a", body)) == (502, "8", IN_DOUBT)
    assert len(upstream.seen) == 1


def test_a_read_survives_a_connection_that_was_just_closed(proxy, upstream):
    def script(seen):
        upstream.script = answer(patient("a"))
        seen.hang_up()

    upstream.script = script
    sent = proxy("GET /Patient/a")
    assert (sent.json, len(sent.events)) == (patient("a"), 1)


WHOLE = searchset(observation("1"), observation("2", "Patient/b"))


@pytest.mark.parametrize(
    "data",
    [
        b"SSH-2.0-OpenSSH\r\n\r\n",
        b"HTTP/1.1 999 What\r\nContent-Length: 0\r\n\r\n",
        b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n" + LAST_CHUNK,
        answer(WHOLE)[:-20],
        chunked_head(FHIR) + chunk(as_bytes(WHOLE)),
        chunked_head(FHIR) + chunk(as_bytes(WHOLE)) + b"not a size\r\n",
    ],
    ids=["not HTTP", "status", "upgrade", "coding", "short", "no last chunk", "bad chunk"],
)
def test_a_broken_answer_gives_502_and_none_of_it_leaves(proxy, upstream, data):
    upstream.script = then_hang_up(data)
    sent = proxy("GET /Observation")
    assert (verdict(sent), sent.patients) == ((502, "8", set()), set())


def test_a_document_that_stalls_gives_504(impatient, upstream):
    upstream.script = answer(WHOLE)[:-20]
    assert verdict(impatient("GET /Observation")) == (504, "8", set())


@pytest.mark.parametrize("through", ["proxy", "rewriting", "impatient"])
def test_a_stream_that_breaks_off_does_not_look_complete(request, upstream, through):
    line, go = ndjson(patient("a")), threading.Event()

    def script(seen):
        seen.send(chunked_head(NDJSON) + chunk(line))
        go.wait()
        seen.wait_for_hang_up() if through == "impatient" else seen.hang_up()

    upstream.script = script
    talk = request.getfixturevalue(through).open("GET /files/1")
    assert talk.begin().read(len(line)) == line
    go.set()
    with pytest.raises(IncompleteRead):
        talk.response.read()
    talk.hang_up()
    assert talk.patients == {"Patient/a"}


@pytest.mark.parametrize("through", ["proxy", "rewriting"])
def test_a_write_whose_answer_breaks_off_keeps_its_status(request, upstream, through):
    created = answer(observation("o"), 201, [("Location", "Observation/o/_history/1")])
    upstream.script = then_hang_up(created[:-9])
    talk = request.getfixturevalue(through).open("POST /Observation", observation("x"))
    with pytest.raises(IncompleteRead):
        talk.finish()
    [event] = talk.events
    assert (talk.status, event["outcome"], tags_of(event)) == (201, "0", {"incomplete"})
    assert "Observation/o" in str(event)


def test_a_slow_answer_that_keeps_coming_is_not_cut(impatient, upstream):
    def script(seen):
        seen.send(chunked_head("text/plain"))
        for _ in range(30):
            seen.send(chunk(b"."))
            time.sleep(0.05)
        seen.send(LAST_CHUNK)

    upstream.script = script
    assert impatient("GET /progress").body == b"." * 30


def test_a_client_that_pauses_is_not_taken_for_a_slow_upstream(impatient, upstream):
    upstream.script = answer(bytes(2**25), type="video/mp4")
    talk = impatient.open("GET /Binary/film")
    time.sleep(1.5)
    assert len(talk.finish().body) == 2**25


def test_an_upload_that_stalls_gives_408(impatient, upstream):
    talk = impatient.open("PUT /Patient/a", headers={"Content-Length": 10})
    assert verdict(talk.finish())[:2] == (408, "4")
    assert upstream.seen == []


@pytest.mark.parametrize("framing", [("Content-Length", 1000), ("Transfer-Encoding", "chunked")])
def test_half_an_upload_does_not_reach_the_upstream_as_a_whole(proxy, upstream, framing):
    ended = threading.Event()
    upstream.script = lambda seen: (seen.read(), ended.set())
    talk = proxy.open("PUT /Patient/a", headers=[framing])
    talk.send(chunk(as_bytes(patient("a"))))
    eventually(lambda: upstream.seen)
    talk.hang_up()
    assert ended.wait(60) and not upstream.seen[0].complete
    assert tags_of(talk.events[0]) >= IN_DOUBT


def test_a_write_whose_client_hangs_up_still_gets_its_outcome(proxy, upstream):
    go = threading.Event()
    upstream.script = lambda seen: (seen.read(), go.wait(), seen.send(answer(patient("new"), 201)))
    talk = proxy.open("POST /Patient", patient("x"))
    eventually(lambda: upstream.seen and upstream.seen[0].complete)
    talk.hang_up()
    time.sleep(0.1)
    go.set()
    assert [(event["outcome"], tags_of(event)) for event in talk.events] == [("0", set())]
    assert talk.patients == {"Patient/new"}


def test_a_download_ends_when_its_client_hangs_up(proxy, upstream):
    ended = threading.Event()

    def script(seen):
        try:
            seen.send(chunked_head(NDJSON))
            while True:
                seen.send(chunk(ndjson(observation("o")) * 500))
        finally:
            ended.set()

    upstream.script = script
    talk = proxy.open("GET /files/endless")
    talk.begin().read(1000)
    talk.hang_up()
    assert ended.wait(60) and talk.patients == {"Patient/a"}


def test_with_no_journal_no_write_starts_and_no_data_leaves(upstream, tmp_path):
    folder = tmp_path / "volume"
    folder.mkdir()
    upstream.script = answer(patient("a"))
    with Proxy(upstream.url, folder) as proxy:
        shutil.rmtree(folder)
        folder.touch()
        eventually(lambda: proxy("GET /Patient/a").status == 503)
        upstream.seen = []
        assert proxy("PUT /Patient/a", patient("a")).status == 503
        batch = bundle("batch", entry("DELETE", "Patient/a"))
        assert proxy("POST /", batch, {"Content-Type": "application/json"}).status == 503
        assert upstream.seen == []
