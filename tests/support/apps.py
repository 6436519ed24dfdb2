"""Real servers, as factories for `uvicorn --factory`."""

import asyncio
import os

from starlette.applications import Starlette
from starlette.responses import JSONResponse, PlainTextResponse, StreamingResponse
from starlette.routing import Route

from fhir_audit import AuditMiddleware

from .fhir import ndjson, patient


def plain_sekmet():
    """SEKMET_FOLDER holds its data, and SEKMET_BASE is the URL that it calls itself by."""
    from sekmet.config import Settings
    from sekmet.main import create_app

    folder = os.environ["SEKMET_FOLDER"]
    return create_app(
        Settings(
            base_url=os.environ["SEKMET_BASE"],
            host="127.0.0.1",
            data_dir=folder,
            own_private_key_path=f"{folder}/key.pem",
            simulator={"enabled": False},
            log_inbound=False,
        )
    )


def audited_sekmet():
    app = plain_sekmet()
    app.add_middleware(AuditMiddleware)
    return app


def ledger():
    """Every write that it carries out is first noted in the file that LEDGER names."""
    notes = os.open(os.environ.get("LEDGER", "ledger"), os.O_WRONLY | os.O_APPEND | os.O_CREAT)

    async def one_patient(request):
        id = request.path_params["id"]
        if request.method == "PUT":
            await request.body()
            os.write(notes, f"{id}\n".encode())
            await asyncio.sleep(float(request.query_params.get("seconds", 0.01)))
        return JSONResponse(patient(id), media_type="application/fhir+json")

    async def download(request):
        async def lines():
            for n in range(10):
                yield ndjson(patient(f"{request.path_params['id']}-{n}"))
                await asyncio.sleep(0.002)

        return StreamingResponse(lines(), media_type="application/fhir+ndjson")

    routes = [
        Route("/fhir/Patient/{id}", one_patient, methods=["GET", "PUT"]),
        Route("/downloads/{id}", download),
        Route("/health", lambda request: PlainTextResponse(str(os.getpid()))),
    ]
    return Starlette(routes=routes)


def audited_ledger():
    app = ledger()
    app.add_middleware(AuditMiddleware)
    return app


def wrapped_ledger():
    return AuditMiddleware(ledger())


def audited_fhirstarter():
    from fhir.resources.R4B.bundle import Bundle
    from fhir.resources.R4B.observation import Observation
    from fhirstarter import FHIRProvider, FHIRStarter, InteractionContext
    from fhirstarter.exceptions import FHIRResourceNotFoundError

    provider, stored = FHIRProvider(), {}

    @provider.create(Observation)
    async def create(context: InteractionContext, resource: Observation):
        resource.id = f"o{len(stored)}"
        stored[resource.id] = resource
        return resource

    @provider.read(Observation)
    async def read(context: InteractionContext, id_: str):
        if id_ not in stored:
            raise FHIRResourceNotFoundError
        return stored[id_]

    @provider.search_type(Observation)
    async def search(context: InteractionContext, code: str | None):
        return Bundle(type="searchset", entry=[{"resource": r} for r in stored.values()])

    app = FHIRStarter()
    app.add_providers(provider)
    app.add_middleware(AuditMiddleware)
    return app
