"""A Starlette app. The trail takes the user from Starlette's authentication.

uvicorn examples.starlette_app:app
curl -H "X-Api-Key: demo-key" "localhost:8000/fhir/Observation?code=8867-4"
fhir-audit tail
"""

from starlette.applications import Starlette
from starlette.authentication import AuthCredentials, AuthenticationBackend, SimpleUser, requires
from starlette.middleware import Middleware
from starlette.middleware.authentication import AuthenticationMiddleware
from starlette.requests import HTTPConnection, Request
from starlette.responses import JSONResponse
from starlette.routing import Route

from fhir_audit import AuditMiddleware

OBSERVATIONS = [
    {"resourceType": "Observation", "id": "1", "subject": {"reference": "Patient/a"}},
    {"resourceType": "Observation", "id": "2", "subject": {"reference": "Patient/b"}},
]


class ApiKeys(AuthenticationBackend):
    async def authenticate(self, conn: HTTPConnection) -> tuple[AuthCredentials, SimpleUser] | None:
        if conn.headers.get("x-api-key") != "demo-key":
            return None
        return AuthCredentials(["read"]), SimpleUser("demo")


@requires("read")
async def search(request: Request) -> JSONResponse:
    entries = [{"resource": observation} for observation in OBSERVATIONS]
    bundle = {"resourceType": "Bundle", "type": "searchset", "entry": entries}
    return JSONResponse(bundle, media_type="application/fhir+json")


app = Starlette(
    routes=[Route("/fhir/Observation", search)],
    # The first in this list is outermost.
    middleware=[
        Middleware(AuditMiddleware),
        Middleware(AuthenticationMiddleware, backend=ApiKeys()),
    ],
)
