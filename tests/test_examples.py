"""The examples, the first of them through fhir_audit.testing as a user would."""

import json

import httpx
from starlette.testclient import TestClient

from examples import fastapi_app, starlette_app
from fhir_audit.testing import Seen, audit_trail

from .support.fhir import patient_of
from .support.processes import export, uvicorn


def test_fastapi_names_the_user_from_a_dependency(tmp_path):
    client = TestClient(fastapi_app.app, headers={"authorization": "Bearer demo-token"})
    with audit_trail() as trail:
        client.get("/fhir/Patient/a")
        client.get("/letters/b")
        client.get("/fhir/Patient/c", headers={"authorization": "Bearer wrong"})
        client.get("/openapi.json")
    assert trail.seen() == [
        Seen("read", "Patient/a", "Patient/a", "Practitioner/demo", "0", ()),
        Seen("read", "Patient/b", None, "Practitioner/demo", "0", ()),
        Seen("read", "Patient/c", "Patient/c", None, "4", ("identity-unverified",)),
    ]
    assert [patient_of(event) for event in trail.events()] == sorted(trail.patients())
    assert trail.events("balp-r5")[0]["patient"] == {"reference": "Patient/a"}
    assert not list(tmp_path.iterdir())


def test_starlette_names_the_authenticated_user():
    with audit_trail() as trail, TestClient(starlette_app.app) as client:
        client.get("/fhir/Observation")
        assert [seen.outcome for seen in trail.seen()] == ["4"]
        trail.clear()
        client.get("/fhir/Observation", headers={"x-api-key": "demo-key"})
    assert [(s.patient, s.user) for s in trail.seen()] == [
        ("Patient/a", "demo"),
        ("Patient/b", "demo"),
    ]


def test_the_custom_sink_gets_every_event(tmp_path):
    with uvicorn("examples.custom_sink:app") as server:
        httpx.get(f"{server.url}/fhir/Patient/a")
    [event] = export()
    assert json.loads((tmp_path / f"archive/{event['id']}.json").read_text()) == event
