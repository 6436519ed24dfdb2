"""What 10 times the input costs in CPU time and in memory, and how long other requests wait."""

import asyncio
import json
import os
import shutil
import sys
import tempfile
import time
import tracemalloc
from contextlib import redirect_stdout
from itertools import cycle, islice
from pathlib import Path
from statistics import median

from fhir_audit import AuditMiddleware, cli

from . import workload

ROUNDS = 5


def audited(folder, app=workload.APP):
    return AuditMiddleware(app, journal=folder / "journal.db")


def serving(app, requests):
    def work():
        asyncio.run(workload.drive(app, requests, at_once=1))
        app._stop()

    return work


def large_search(count):
    page = workload.searchset(islice(cycle(workload.resources()), count))
    return "/fhir/Observation", b"", page


# Each case prepares work of a given size.
def entries(folder, count):
    return serving(audited(folder), [large_search(count)] * 10)


def patients(folder, count):
    line = next(line for line in workload.resources() if b'"Observation"' in line)
    page = workload.searchset(workload.with_other_ids(line, n) for n in range(count))
    return serving(audited(folder), [("/fhir/Observation", b"", page)] * 10)


def ndjson_lines(folder, count):
    chunk = b"".join(
        line + b"\n" for line in workload.resources()[:: len(workload.resources()) // 50]
    )

    async def download(scope, receive, send):
        headers = [(b"content-type", b"application/fhir+ndjson")]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        for _ in range(count // chunk.count(b"\n")):
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
        await send({"type": "http.response.body"})

    return serving(audited(folder, download), [("/downloads/1", b"", b"")])


def command(*arguments):
    def prepare(folder, count):
        (folder / "original").mkdir()
        app = audited(folder / "original")
        asyncio.run(workload.drive(app, workload.reads(count)))
        app._stop()

        def work():
            copy = Path(tempfile.mkdtemp(dir=folder))  # with no cursor and no index yet
            os.environ["FHIR_AUDIT_SINKS"] = str(copy / "events.ndjson")
            journal = shutil.copy(folder / "original/journal.db", copy)
            with Path(os.devnull).open("w") as nowhere, redirect_stdout(nowhere):
                assert not cli.app([*arguments, "--journal", journal], standalone_mode=False)
            del os.environ["FHIR_AUDIT_SINKS"]
            shutil.rmtree(copy)

        return work

    return prepare


CASES = {
    "entries": (entries, 1000),
    "patients": (patients, 1000),
    "NDJSON lines": (ndjson_lines, 10_000),
    "export": (command("export"), 5000),
    "verify": (command("verify"), 5000),
    "delivery": (command("ship", "--once"), 5000),
}


def cpu(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def compare(name):
    prepare, size = CASES[name]
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        small, large = prepare(Path(one), size), prepare(Path(other), size * 10)
        small()
        ratio = median(cpu(large) / cpu(small) for _ in range(ROUNDS))
        memory = f"{peak_megabytes(small):.1f} → {peak_megabytes(large):.1f}"
    print(f"  {name:14}{size:8,} → {size * 10:<8,}{ratio:8.1f}{memory:>18}", flush=True)


async def longest_wait(app, request):
    """Of a task that wants the event loop all the time."""
    playing, longest = asyncio.create_task(workload.drive(app, [request], at_once=1)), 0
    while not playing.done():
        start = time.perf_counter()
        await asyncio.sleep(0.0005)
        longest = max(longest, time.perf_counter() - start)
    return longest


def stall():
    request = large_search(20_000)
    with tempfile.TemporaryDirectory() as folder:
        app = audited(Path(folder))
        rounds = [
            (asyncio.run(longest_wait(app, request)), cpu(lambda: json.loads(request[2])))
            for _ in range(ROUNDS)
        ]
        app._stop()
    wait, share = median(wait for wait, _ in rounds), median(a / b for a, b in rounds)
    print(
        f"\nBeside a {len(request[2]) / 1e6:.0f} MB Bundle, other requests wait at most"
        f" {wait * 1000:.0f} ms: {share:.2f} x its json.loads"
    )


if __name__ == "__main__":
    print(f"\n{'10 times the input':36}{'x time':>7}{'peak MB':>18}")
    for case in sys.argv[1:] or CASES:
        compare(case)
    stall()
