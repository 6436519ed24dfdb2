"""examples/custom_profile, found through the entry point that its pyproject.toml declares."""

import json
import os
import subprocess
import sys
import tomllib

import pytest

from ..support.fhir import patient, patient_of, tags_of
from ..support.processes import environment
from ..support.shared import ROOT
from .corpus import bearer

EXAMPLE = ROOT / "examples/custom_profile"


@pytest.fixture
def command(tmp_path, audited):
    """Runs fhir-audit where the example is installed, beside a profile that cannot be loaded."""
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    [(group, points)] = project["entry-points"].items()
    lines = [f"{name} = {target}" for name, target in (points | {"lost": "nowhere:f"}).items()]
    installed = tmp_path / "site" / "clinic_profile-1.0.dist-info"
    installed.mkdir(parents=True)
    (installed / "METADATA").write_text(f"Name: {project['name']}\nVersion: 1.0\n")
    (installed / "entry_points.txt").write_text("\n".join([f"[{group}]", *lines]))

    def run(*arguments, **settings):
        path = os.pathsep.join(map(str, (installed.parent, EXAMPLE)))
        env = environment(journal=audited.path, **settings) | {"PYTHONPATH": path}
        line = [sys.executable, "-m", "fhir_audit", *arguments]
        return subprocess.run(line, env=env, capture_output=True, text=True, timeout=300)

    return run


def test_it_is_exported_and_delivered_by_its_name(audited, command, tmp_path):
    usual = audited("GET /fhir/Patient/a", patient("a"))
    audited("GET /fhir/Patient/b", patient("b"), headers=bearer(sub="u", purpose_of_use="BTG"))
    exported = command("export", "--profile", "Clinic")
    events = [json.loads(line) for line in exported.stdout.splitlines()]
    assert [(patient_of(e), e["source"]["site"], tags_of(e)) for e in events] == [
        ("Patient/a", "North wing", set()),
        ("Patient/b", "North wing", {"identity-unverified", "review"}),
    ], exported.stderr
    assert events[0]["id"] != usual.events("balp")[0]["id"]

    out = tmp_path / "out.ndjson"
    shipped = command("ship", "--once", sinks=f"file://{out}?profile=clinic", validate="true")
    assert shipped.returncode == 0, shipped.stderr
    assert [json.loads(line) for line in out.read_text().splitlines()] == events


@pytest.mark.parametrize(
    ("name", "message"),
    [("clinik", "clinic, lost, not 'clinik'"), ("lost", "cannot be loaded: ModuleNotFoundError")],
)
def test_a_profile_that_is_not_there_is_a_clear_error(command, name, message):
    done = command("export", "--profile", name)
    assert done.returncode and message in " ".join(done.stderr.split())
    assert "Traceback" not in done.stderr
