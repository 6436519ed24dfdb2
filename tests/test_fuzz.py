"""The fuzzer's seeds, and everything that it has found."""

import gzip

import pytest

from fuzz.targets import PATIENT, TARGETS

FINDINGS = [
    ("lines", b"\5" + gzip.compress(PATIENT) + bytes(33)),  # padding that spans chunks
]


@pytest.mark.parametrize(
    ("name", "data"),
    [(name, seed) for name, (_, seeds) in TARGETS.items() for seed in seeds] + FINDINGS,
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_targets_assertions_hold(name, data):
    TARGETS[name][0](data)
