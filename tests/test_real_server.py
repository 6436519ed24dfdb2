"""sekmet-fhir under uvicorn, holding the Synthea data and driven by fhirpy."""

import copy

import pytest

from .support.fhir import patient_of, request_id_of, tags_of
from .support.processes import cli, export
from .support.sekmet import Tour, patients_by_request, sekmet
from .support.shared import hl7_errors

pytestmark = pytest.mark.xdist_group("real-server")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("real")
    journal = folder / "journal.db"
    with sekmet(folder / "sekmet", journal=journal) as server:
        tour = Tour(server.url + "/fhir")
        tour.load()
        tour.walk()
    return tour, journal, server.output


def test_every_request_names_exactly_the_patients_it_touched(run):
    tour, journal, _ = run
    events = export(journal=journal)
    assert patients_by_request(events) == tour.expected
    assert len(set().union(*tour.expected.values())) == 14  # Synthea's, one created, one unknown
    assert not any("incomplete" in tags_of(event) for event in events)
    assert len({event["id"] for event in events}) == len(events)


def test_a_patient_has_one_event_for_each_interaction(run):
    tour, journal, _ = run
    named = [(request_id_of(e), patient_of(e)) for e in export(journal=journal)]
    loading = list(tour.expected)[:5]
    assert sum(request in loading for request, _ in named) == 1237
    others = [pair for pair in named if pair[0] not in loading]
    assert len(set(others)) == len(others)


def test_one_line_at_start_says_where_the_trail_goes(run):
    _, journal, output = run
    [line] = [line for line in output.splitlines() if "auditing FHIR access" in line]
    assert str(journal) in line and "balp" in line
    assert cli("verify", journal=journal).returncode == 0


@pytest.mark.parametrize(("profile", "option"), [("balp", "r4"), ("balp-r5", "r5")])
def test_hl7s_validator_finds_no_error(run, profile, option):
    events = export("--profile", profile, journal=run[1])
    broken = copy.deepcopy(events[-3])
    del broken["agent"]
    *errors, errors_of_broken = hl7_errors([*events, broken], option)
    assert [(event, found) for event, found in zip(events, errors, strict=True) if found][:3] == []
    assert errors_of_broken
