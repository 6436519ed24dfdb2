"""What is audited, and as which interaction."""

import base64
import json

import pytest

from ..support.fhir import (
    BSN,
    bundle,
    entities,
    entry,
    ndjson,
    observation,
    outcome,
    patient,
    reply,
    searchset,
)

A, B = observation("o1"), observation("o2", "Patient/b")
JSON = {"content-type": "application/json"}
URN = "urn:uuid:5e1f0000-0000-4000-8000-000000000001"


def gist(played):
    """kind action outcome patient target, for each event."""
    lines = []
    for access in played.accesses:
        i, target = access.interaction, access.interaction.target
        named = "/".join(filter(None, (target.type, target.id, target.version))) if target else "-"
        who = access.patient.key if access.patient else "-"
        lines.append(f"{i.kind} {i.action} {i.outcome or '?'} {who} {named}")
    return lines


@pytest.mark.parametrize(
    ("line", "base", "expected"),
    [
        ("GET /Patient/a", "/", "read R 0 Patient/a Patient/a"),
        ("GET /t/acme/R4/Patient/a", "/t/acme/R4", "read R 0 Patient/a Patient/a"),
        ("GET //fhir//Patient/a/", "/fhir", "read R 0 Patient/a Patient/a"),
        ("GET /fhir/%50atient/%61", "/fhir", "read R 0 Patient/a Patient/a"),
        ("GET /fhir/x/../Patient/a;v=1", "/fhir", "read R 0 Patient/a Patient/a"),
        ("HEAD /fhir/Patient/a", "/fhir", "read R 0 Patient/a Patient/a"),
        ("GET /fhir/Patient/metadata", "/fhir", "read R 0 Patient/metadata Patient/metadata"),
        ("GET /fhir/Organization/Patient", "/fhir", "read R 0 - Organization/Patient"),
        ("GET /Organization/o/r4/Patient/a", "/Organization/o/r4", "read R 0 Patient/a Patient/a"),
        ("GET /fhir/Patient/a/_history/2", "/fhir", "vread R 0 Patient/a Patient/a/2"),
        ("GET /fhir/Patient/a/_history", "/fhir", "history-instance R 0 Patient/a Patient/a"),
        ("GET /fhir/Patient/_history", "/fhir", "history-type R 0 - -"),
        ("GET /fhir/_history", "/fhir", "history-system R 0 - -"),
        ("POST /fhir/_search", "/fhir", "search-system E 0 - -"),
        ("GET /fhir/Patient/a/*", "/fhir", "search-system E 0 Patient/a -"),
        ("POST /fhir/Patient/a/Condition/_search", "/fhir", "search-type E 0 Patient/a -"),
        ("GET /fhir/Encounter/e/Condition", "/fhir", "search-type E 0 - -"),
        ("GET /fhir/%24export", "/fhir", "operation E 0 - -"),
        ("POST /fhir/Patient/a/_history/1/$meta", "/fhir", "operation E 0 Patient/a Patient/a"),
        ("DELETE /fhir/Observation?patient=a", "/fhir", "delete D 0 Patient/a Observation"),
        ("PATCH /fhir/Patient?_id=a", "/fhir", "patch U 0 Patient/a Patient"),
        ("GET /fhir/Patient/a/photo", "/fhir", "read R 0 Patient/a -"),
    ],
)
def test_the_path_names_the_interaction(audited, line, base, expected):
    played = audited(line)
    assert (played.records[0].base, *gist(played)) == (base, expected)


@pytest.mark.parametrize("path", ["/api/fhir/Patient/a", "/fhir/Patient/a"])
def test_root_path_changes_nothing(audited, path):
    played = audited(f"GET {path}", patient("a"), root_path="/api")
    assert (played.records[0].base, played.patients) == ("/api/fhir", ["Patient/a"])


@pytest.mark.parametrize(
    ("line", "answer", "headers"),
    [
        ("GET /fhir/metadata", {"resourceType": "CapabilityStatement"}, {}),
        ("OPTIONS /fhir/Patient/a", None, {}),
        ("GET /health", {"ok": True}, JSON),
        ("GET /cloud", {"resourceType": "AWS::S3::Bucket"}, JSON),
        ("GET /openapi.json", {"openapi": "3.1.0", "example": patient("x")}, JSON),
        ("GET /notes", {"text": "see Patient/a", "reference": "Patient/a"}, JSON),
        ("GET /logs", ndjson({"n": 1}), {"content-type": "application/x-ndjson"}),
        ("GET /", b"<html>Patient/a</html>", {"content-type": "text/html"}),
    ],
)
def test_what_is_not_audited(audited, line, answer, headers):
    assert audited(line, answer, answer_headers=headers).records == []


@pytest.mark.parametrize(
    "answer", [A, [A], {"data": {"items": [A]}}, bundle("collection", {"resource": A})]
)
def test_fhir_data_on_another_route_is_audited_and_claims_no_profile(audited, answer):
    [event] = audited("GET /api/vitals", answer, answer_headers=JSON).events()
    assert entities(event, "1")[0]["what"] == {"reference": "Patient/a"}
    assert event["action"] == "R" and "meta" not in event


def test_a_route_called_metadata_hides_no_patient(audited):
    assert audited("GET /api/metadata", A).patients == ["Patient/a"]


def test_a_download_is_not_taken_for_a_patient(audited):
    played = audited(
        "GET /out/Patient/1.ndjson",
        ndjson(patient("a")),
        answer_headers={"content-type": "text/plain"},
    )
    assert played.patients == ["Patient/a"]


def test_a_refused_system_search_is_audited(audited):
    played = audited(
        "GET /fhir?_type=Observation&patient=a", {"detail": "no"}, 401, answer_headers=JSON
    )
    assert gist(played) == ["search-system E 4 Patient/a -"]


def test_exclusions_cannot_be_climbed_out_of(make_audited):
    audited = make_audited(exclude="/static/*, ui/*")
    assert audited("GET /static/Patient/a", patient("a")).records == []
    assert audited("GET /ui/Patient/a", patient("a")).records == []
    for path in ("/static/../fhir", "/static/%2e%2e/fhir", "/static/..;/fhir"):
        assert audited(f"GET {path}/Patient/a", patient("a")).patients == ["Patient/a"]


def test_base_url_names_the_base_and_the_server(make_audited):
    audited = make_audited(base_url="https://a.example/api/fhir/, https://b.example/api/fhir")
    for path, host, base in [
        ("/api/fhir", "b.example", "https://b.example/api/fhir"),
        ("/api/fhir", "made.up", "https://a.example/api/fhir"),
        ("/fhir", "a.example", "https://a.example/api/fhir"),
    ]:
        answer = observation("o", f"{base}/Patient/a")
        played = audited(f"GET {path}/Observation/o", answer, headers={"host": host})
        assert (played.records[0].base, played.records[0].server) == (base, base)
        assert played.patients == ["Patient/a"]


def test_outside_base_url_a_page_is_no_interaction_but_data_and_writes_are(make_audited):
    audited = make_audited(base_url="/fhir")
    assert not audited(
        "GET /ui/Patient/a", b"<p>", answer_headers={"content-type": "text/html"}
    ).records
    assert audited("GET /r4/Patient/a", patient("a")).patients == ["Patient/a"]
    assert audited("DELETE /r4/Patient/a", status=204).patients == ["Patient/a"]


@pytest.mark.parametrize(
    ("line", "answer", "status", "headers", "expected"),
    [
        ("POST /Observation", A | {"id": "n"}, 200, {}, "create C 0 Patient/a Observation/n"),
        ("POST /Observation", None, 201, {}, "create C 0 Patient/a Observation"),
        (
            "POST /Observation",
            outcome("informational"),
            201,
            {"Location": "Observation/n", "ETag": 'W/"1"'},
            "create C 0 Patient/a Observation/n/1",
        ),
        ("PUT /Observation/o1", None, 201, {}, "create C 0 Patient/a Observation/o1"),
        (
            "PUT /Observation?code=x",
            None,
            200,
            {"content-location": "/Observation/c/_history/4"},
            "update U 0 Patient/a Observation/c/4",
        ),
        (
            "PUT /Observation/o1",
            outcome("conflict"),
            412,
            {"etag": 'W/"9"'},
            "update U 4 Patient/a Observation/o1",
        ),
        (
            "POST /Observation",
            None,
            302,
            {"location": "/login"},
            "create C 4 Patient/a Observation",
        ),
        ("POST /Observation", b"oops", 500, {}, "create C 8 Patient/a Observation"),
    ],
)
def test_a_write_is_named_by_the_servers_id(audited, line, answer, status, headers, expected):
    assert gist(audited(line, answer, status, body=A, answer_headers=headers)) == [expected]


def test_a_write_whose_id_is_never_shown_is_named_by_type(audited):
    [event] = audited("POST /fhir/Observation", status=201, body=A).events()
    assert entities(event, "4")[0]["what"] == {
        "type": "Observation",
        "display": "Observation/(id not shown)",
    }


def test_a_failed_create_of_a_patient_names_her_by_identifier(audited):
    played = audited("POST /fhir/Patient", outcome("invalid"), 400, body=patient("mine", "123"))
    assert played.patients == [f"{BSN}|123"]


def test_a_conditional_create_answered_200_has_an_unknown_outcome(audited):
    headers = {"if-none-exist": f"identifier={BSN}|123"}
    played = audited(
        "POST /Patient", patient("a", "123"), body=patient("x", "123"), headers=headers
    )
    assert (gist(played), played.tags) == (["create C 0 Patient/a Patient/a"], {"outcome-unknown"})


def test_a_write_is_read_whatever_its_label(audited):
    played = audited(
        "PUT /Observation/o1", status=204, body=A, headers={"content-type": "image/png"}
    )
    assert played.patients == ["Patient/a"]


@pytest.mark.parametrize(
    "patch",
    [
        [{"op": "replace", "path": "/subject/reference", "value": "Patient/b"}],
        [{"op": "replace", "path": "/subject", "value": {"reference": "Patient/b"}}],
        {
            "resourceType": "Parameters",
            "parameter": [
                {
                    "name": "operation",
                    "part": [
                        {"name": "path", "valueString": "Observation.subject.reference"},
                        {"name": "value", "valueString": "Patient/b"},
                    ],
                }
            ],
        },
        {
            "resourceType": "Binary",
            "data": base64.b64encode(
                b'[{"op":"add","path":"/subject/reference","value":"Patient/b"}]'
            ).decode(),
        },
    ],
)
def test_a_patch_that_moves_a_resource_names_both(audited, patch):
    audited("GET /Observation/o1", A)
    played = audited("PATCH /Observation/o1", status=204, body=patch)
    assert (played.patients, played.tags) == (["Patient/a", "Patient/b"], set())


def test_a_failure_keeps_severity_and_code_alone(audited):
    [event] = audited("GET /Patient/a", outcome("forbidden", diagnostics="has HIV"), 403).events()
    assert event["contained"][0]["issue"] == [{"severity": "error", "code": "forbidden"}]
    assert "meta" not in event and "HIV" not in json.dumps(event)


def test_a_failed_transaction_fails_every_entry(audited):
    body = bundle(
        "transaction",
        entry("POST", "Patient", patient("x", "123"), fullUrl=URN),
        entry("POST", "Observation", observation("x", URN)),
        entry("DELETE", "Patient/b"),
    )
    assert gist(audited("POST /fhir", outcome("invalid"), 400, body=body)) == [
        f"create C 4 {BSN}|123 Patient",
        f"create C 4 {BSN}|123 Observation",
        "delete D 4 Patient/b Patient/b",
    ]


def test_a_transactions_references_resolve_to_the_servers_ids(audited):
    body = bundle(
        "transaction",
        entry("POST", "Observation", observation("x", {"reference": URN, "type": "Patient"})),
        entry("POST", "Observation", observation("x", f"Patient?identifier={BSN}|9")),
        entry("POST", "Patient", patient("x"), fullUrl=URN),
    )
    places = (
        "Observation/1",
        "Observation/2",
        "https://fhir.example.org/fhir/Patient/p/_history/1",
    )
    answer = bundle("transaction-response", *(reply("201 Created", place) for place in places))
    assert gist(audited("POST /fhir", answer, body=body)) == [
        "create C 0 Patient/p Observation/1",
        f"create C 0 {BSN}|9 Observation/2",
        "create C 0 Patient/p Patient/p/1",
    ]


def test_each_batch_entry_has_its_own_query_and_event(audited):
    body = bundle("batch", *[entry("GET", "Observation?patient=a&access_token=SECRET")] * 2)
    answer = bundle("batch-response", reply("200", resource=searchset(B)), reply("403"))
    played = audited("POST /fhir", answer, body=body, headers=JSON)
    assert gist(played) == [
        "search-type E 0 Patient/b -",
        "search-type E 0 Patient/a -",
        "search-type E 4 Patient/a -",
    ]
    assert played.accesses[0].interaction.query.raw == b"GET Observation?patient=a&access_token=***"
    assert len({event["id"] for event in played.events()}) == 3


def test_a_batch_whose_answer_does_not_pair_up_loses_no_patient(audited):
    body = bundle("batch", entry("GET", "Patient/a"), entry("GET", "Observation/o2"))
    played = audited("POST /fhir", bundle("batch-response", reply("200", resource=B)), body=body)
    assert gist(played) == [
        "read R ? Patient/a Patient/a",
        "read R ? - Observation/o2",
        "batch E 0 Patient/b -",
    ]
    assert played.tags == {"incomplete", "outcome-unknown"}


def test_a_batch_refused_unread_leaves_an_event(audited):
    async def refuse(scope, receive, send):
        await send({"type": "http.response.start", "status": 401, "headers": []})
        await send({"type": "http.response.body"})

    played = audited("POST /fhir", body=bundle("batch"), app=refuse)
    assert (played.interaction.outcome, played.interaction.issues[0].code) == ("4", "login")


def test_under_base_url_the_case_of_a_path_hides_no_delete(make_audited):
    audited = make_audited(base_url="/fhir")
    assert audited("DELETE /fhir/patient/a", None, 204).patients == ["Patient/a"]
    assert audited("DELETE /admin/group/a", None, 204).patients == []


def test_a_transaction_sent_to_the_bundle_type_is_one_if_the_server_carried_it_out(audited):
    sent = bundle("transaction", entry("DELETE", "Patient/b"))
    done = audited("POST /fhir/Bundle", bundle("transaction-response", reply("204")), body=sent)
    stored = audited("POST /fhir/Bundle", sent | {"id": "1"}, 201, body=sent)
    assert (done.interaction.kind, stored.interaction.kind) == ("delete", "create")


def test_a_create_that_is_refused_unread_says_that_its_patient_was_not_seen(audited):
    async def refuse(scope, receive, send):
        await send({"type": "http.response.start", "status": 401})
        await send({"type": "http.response.body"})

    played = audited("POST /fhir/Observation", body=observation("o"), app=refuse)
    assert (played.patients, played.tags) == (["-"], {"incomplete"})


def test_scim_is_not_fhir(audited):
    answer, headers = {"id": "1", "meta": {"resourceType": "Group"}}, {"content-type": "text/json"}
    assert audited("GET /scim/Groups/1", answer, answer_headers=headers).records == []
