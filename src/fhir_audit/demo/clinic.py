"""A FHIR server in a page, with made-up people. It knows nothing of auditing but `annotate`."""

from itertools import count
from typing import Any

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from ..capture import annotate

Json = dict[str, Any]
BSN = "http://fhir.nl/fhir/NamingSystem/bsn"
STAFF = {
    "jansen": ("Dr. Eva Jansen", {"code": "309343006", "display": "Physician"}),
    "okafor": ("Sam Okafor", {"code": "224535009", "display": "Registered nurse"}),
    "devries": ("Kim de Vries", {"code": "159561009", "display": "Receptionist"}),
}


class FhirResponse(JSONResponse):
    media_type = "application/fhir+json"


def observation(patient: str, text: str) -> Json:
    subject = {"reference": f"Patient/{patient}"}
    return {
        "resourceType": "Observation",
        "status": "final",
        "code": {"text": text},
        "subject": subject,
    }


def create_clinic() -> Starlette:
    numbers = count(3)
    stored: dict[str, Json] = {
        f"Patient/{name}": {"resourceType": "Patient", "id": name, "identifier": [identifier]}
        for name, identifier in (
            ("anna", {"system": BSN, "value": "999911120"}),
            ("ben", {"system": BSN, "value": "999911132"}),
        )
    }
    stored["Observation/1"] = observation("anna", "pulse") | {"id": "1"}
    stored["Observation/2"] = observation("ben", "pulse") | {"id": "2"}

    async def serve(request: Request) -> Response:
        user = request.cookies["user"]
        name, role = STAFF[user]
        annotate(
            user=user, name=name, role=role | {"system": "http://snomed.info/sct"}, purpose="TREAT"
        )
        path = request.path_params["path"]
        if user == "devries" and not path.startswith("Patient"):
            issue = {"severity": "error", "code": "forbidden"}
            return FhirResponse({"resourceType": "OperationOutcome", "issue": [issue]}, 403)
        if request.method == "POST":
            resource = await request.json() | {"id": str(next(numbers))}
            stored[f"{path}/{resource['id']}"] = resource
            return FhirResponse(resource, 201, {"location": f"{path}/{resource['id']}"})
        if request.method == "DELETE":
            del stored[path]
            return Response(status_code=204)
        if "/" in path:
            return FhirResponse(stored[path])
        entries = [{"resource": r} for r in stored.values() if r["resourceType"] == path]
        return FhirResponse({"resourceType": "Bundle", "type": "searchset", "entry": entries})

    return Starlette(routes=[Route("/fhir/{path:path}", serve, methods=["GET", "POST", "DELETE"])])
