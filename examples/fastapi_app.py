"""A FastAPI app whose own authentication tells the trail who the user is.

uvicorn examples.fastapi_app:app
curl -H "Authorization: Bearer demo-token" localhost:8000/fhir/Patient/a
fhir-audit tail
"""

from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from fhir_audit import AuditMiddleware, annotate

USERS = {"demo-token": {"id": "Practitioner/demo", "name": "Demo User"}}
PATIENTS = {"a": {"resourceType": "Patient", "id": "a"}}


def current_user(bearer: Annotated[HTTPAuthorizationCredentials, Depends(HTTPBearer())]) -> None:
    user = USERS.get(bearer.credentials)
    if user is None:
        raise HTTPException(401)
    annotate(user=user["id"], name=user["name"], purpose="TREAT")


app = FastAPI(dependencies=[Depends(current_user)])
app.add_middleware(AuditMiddleware)


@app.get("/fhir/Patient/{id}")
async def read_patient(id: str) -> dict[str, str]:
    if id not in PATIENTS:
        raise HTTPException(404)
    return PATIENTS[id]


@app.get("/letters/{patient_id}")
def letter(patient_id: str) -> str:
    """No FHIR passes here, so the app names the patient itself."""
    annotate(patient=patient_id)
    return "Dear colleague, …"
