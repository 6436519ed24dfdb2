"""Real servers, as factories for `uvicorn --factory`."""

import os

from fhir_audit import AuditMiddleware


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
