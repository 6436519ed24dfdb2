"""The values in both BALP profiles. The validator checks their form."""

import base64

import pytest

from ..support.fhir import entities, observation, outcome, patient, searchset
from .corpus import RESTRICTED, TERMINOLOGY, bearer, identities

A = observation("o1")


def by_type(event):
    return {agent["type"]["coding"][0]["code"]: agent for agent in event["agent"]}


def claims(event):
    urls = event.get("meta", {}).get("profile", [])
    return [url.rpartition("IHE.BasicAudit.")[2] for url in urls]


@pytest.mark.parametrize(
    ("line", "answer", "status", "types", "r4", "r5"),
    [
        ("GET /fhir/Observation", searchset(A), 200, "110153 110152 IRCP", "Query", "Query"),
        ("GET /fhir/Observation/o1", A, 200, "110152 110153 IRCP", "Read", "Read"),
        ("POST /fhir/Observation", A, 201, "110153 110152 AUT", "Create", "Create"),
        ("PUT /fhir/Observation/o1", A, 200, "110153 110152 AUT", "Update", None),
        ("DELETE /fhir/Patient/a", None, 204, "110150 custodian AUT", "Delete", None),
    ],
)
def test_each_pattern_has_its_agents(audited, line, answer, status, types, r4, r5):
    played = audited(line, answer, status, headers=bearer(sub="ann"))
    [event], [later] = played.events("balp"), played.events("balp-r5")
    assert claims(event) == [f"Patient{r4}"]
    assert claims(later) == ([f"MHD5.Patient{r5}"] if r5 else [])
    assert list(by_type(event)) == list(by_type(later)) == types.split()
    addresses = ["198.51.100.20", "192.0.2.10", None]
    assert [agent.get("network", {}).get("address") for agent in event["agent"]] == addresses
    assert [agent.get("networkString") for agent in later["agent"]] == addresses


def test_a_tokens_claims_go_to_their_elements(audited):
    [event] = audited("GET /fhir/Observation/o1", A, **identities()[1]).events()
    agents = by_type(event)
    assert agents["IRCP"]["who"] == {
        "reference": "Practitioner/p",
        "identifier": {"system": "https://idp.example", "value": "u1"},
    }
    assert agents["IRCP"]["name"] == "Dr Made-Up"
    assert agents["IRCP"]["policy"] == ["urn:ietf:params:oauth:jti:t1"]
    assert agents["IRCP"]["role"] == [
        {"coding": [{"system": "http://snomed.info/sct", "code": "309343006"}]}
    ]
    assert agents["IRCP"]["purposeOfUse"] == [
        {"coding": [{"system": TERMINOLOGY + "v3-ActReason", "code": "TREAT"}]},
        {"coding": [{"system": TERMINOLOGY + "v3-ActReason", "code": "BTG"}]},
        {"text": "curiosity"},
    ]
    assert agents["110150"]["who"]["identifier"] == {"value": "app"}
    assert agents["PROV"]["who"]["display"] == "Clinic"
    assert agents["PROV"]["who"]["identifier"]["value"] == "urn:oid:2.16.840.1.113883.2.4.3.8"


@pytest.mark.parametrize(
    ("headers", "use"),
    [
        (bearer(sub="u", jti="j", client_id="c"), ["OAUTHaccessTokenUse.Comprehensive"]),
        (bearer(sub="u", jti="j"), ["OAUTHaccessTokenUse.Minimal"]),
        ({"authorization": "Bearer opaque"}, ["OAUTHaccessTokenUse.Opaque"]),
        (bearer(sub="u", client_id="c"), []),
    ],
)
def test_the_token_profile_that_is_met_is_claimed(audited, headers, use):
    [event] = audited("GET /fhir/Observation/o1", A, headers=headers).events()
    assert claims(event) == ["PatientRead", *use]
    [refused] = audited("GET /fhir/Patient/a", outcome("login"), 401, headers=headers).events()
    assert claims(refused) == []


def test_in_a_delete_one_agent_is_both_client_and_application(audited):
    [event] = audited("DELETE /fhir/Patient/a", None, 204, headers=bearer(client_id="c")).events()
    client, _ = event["agent"]
    assert client["who"]["identifier"] == {"value": "c"}
    assert client["network"]["address"] == "198.51.100.20" and client["requestor"]


def test_what_does_not_fit_is_kept_as_text(audited):
    roles = ["head nurse", "R8000", f"{TERMINOLOGY}practitioner-role|nurse", f"{TERMINOLOGY}x|y"]
    token = bearer(iss="my idp", sub="u", fhirUser="Person/p", jti="a b", subject_role=roles)
    [event] = audited("GET /fhir/Patient/a b", patient("a b"), headers=token).events()
    user = by_type(event)["IRCP"]
    assert user["who"] == {
        "display": "Person/p",
        "identifier": {"type": {"text": "my idp"}, "value": "u"},
    }
    assert user["policy"] == ["urn:ietf:params:oauth:jti:a%20b"]
    assert user["role"] == [
        {"text": "head nurse"},
        {"coding": [{"code": "R8000"}], "text": "R8000"},
        {"coding": [{"system": f"{TERMINOLOGY}practitioner-role", "code": "nurse"}]},
        {"text": f"{TERMINOLOGY}x|y"},
    ]
    assert entities(event, "1")[0]["what"] == {"type": "Patient", "display": "Patient/a b"}


def test_a_resources_labels_are_shown_only_if_the_server_holds_them(audited):
    labelled = observation("o1", meta={"security": [RESTRICTED]})
    read = audited("GET /fhir/Observation/o1", labelled)
    assert entities(read.events()[0], "4")[0]["securityLabel"] == [RESTRICTED]
    assert read.events("balp-r5")[0]["entity"][1]["securityLabel"] == [{"coding": [RESTRICTED]}]
    [refused] = audited("PUT /fhir/Observation/o1", None, 403, body=labelled).events()
    assert "securityLabel" not in entities(refused, "4")[0]


def test_a_write_whose_id_is_never_shown_names_the_type(audited):
    [event] = audited("POST /fhir/Observation", None, 201, body=A).events()
    what = {"type": "Observation", "display": "Observation/(id not shown)"}
    assert entities(event, "4")[0]["what"] == what


def test_a_search_has_both_queries_and_lists_no_result(audited):
    played = audited("GET /fhir/Observation?patient=a&bogus=1", searchset(A))
    [event], [later] = played.events("balp"), played.events("balp-r5")
    [query] = entities(event, "24")
    assert query.keys() == {"type", "role", "description", "query"}
    assert query["description"] == "/fhir/Observation?patient=a"
    assert base64.b64decode(query["query"]).startswith(b"GET /fhir/Observation?patient=a&bogus=1 ")
    assert later["entity"][1]["query"] == query["query"]
    assert later["entity"][1]["detail"][0]["valueString"] == query["description"]
    assert later["patient"] == later["entity"][0]["what"] == {"reference": "Patient/a"}
    assert len(event["entity"]) == len(later["entity"]) == 3
