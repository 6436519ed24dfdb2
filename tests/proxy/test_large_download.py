import re
import time
import zlib
from pathlib import Path

from ..support.fhir import ndjson, observation, patient_of, tags_of
from ..support.shared import unavailable
from .rig import LAST_CHUNK, NDJSON, Proxy, chunk, chunked_head

MB = 10**6
LINES_OF_EACH = 12
TEMPLATE = ndjson(observation("o", "Patient/%d", note=[{"text": "made-up text " * 600}]))


def memory(process, measure):
    status = Path(f"/proc/{process.pid}/status")
    if not status.exists():
        unavailable("/proc")
    return int(re.search(rf"{measure}:\s*(\d+) kB", status.read_text())[1]) * 1024


def test_a_gigabyte_passes_in_flat_memory_and_every_patient_is_recorded(upstream, tmp_path):
    made = {"patients": 0, "size": 0, "sum": 0}

    def script(seen):
        seen.send(chunked_head(NDJSON))
        while made["size"] < 2**30:
            lines = TEMPLATE % made["patients"] * LINES_OF_EACH
            made["patients"] += 1
            made["size"] += len(lines)
            made["sum"] = zlib.crc32(lines, made["sum"])
            seen.send(chunk(lines))
        seen.send(LAST_CHUNK)

    with Proxy(upstream.url, tmp_path) as proxy:
        proxy("GET /health")
        before = memory(proxy.process, "VmRSS")
        upstream.script = script
        talk = proxy.open("GET /files/Observation.ndjson")
        response, size, checksum = talk.begin(), 0, 0
        while data := response.read(MB):
            size, checksum = size + len(data), zlib.crc32(data, checksum)
            if size % (400 * MB) == MB:  # the client stalls, until the upstream has had to as well
                sent = None
                while sent != made["size"]:
                    sent = made["size"]
                    time.sleep(0.3)
                assert sent < size + 100 * MB
            elif 100 * MB < size < 200 * MB:  # and here it is slower than the proxy
                time.sleep(0.015)
        talk.hang_up()
        extra = memory(proxy.process, "VmHWM") - before
    print(f"{size / MB:.0f} MB, {made['patients']} patients, {extra / MB:.1f} MB of extra memory")
    assert (size, checksum) == (made["size"], made["sum"])
    assert extra < 50 * MB
    events = proxy.events()
    assert sorted(map(patient_of, events)) == sorted(
        f"Patient/{n}" for n in range(made["patients"])
    )
    assert not any(map(tags_of, events))
