import time
from contextlib import ExitStack

import pytest
from starlette.testclient import TestClient

from fhir_audit.repository import AuditRepository

from ..support.postgres import database_url, postgres  # noqa: F401
from ..support.shared import module
from .support import BEARER, TOKEN, fill


def from_a_desk(app):
    """The oldest Starlette's TestClient cannot be given an address."""

    async def call(scope, receive, send):
        await app(scope | {"client": ("192.0.2.50", 1)}, receive, send)

    return call


@pytest.fixture
def make_reader(tmp_path):
    """Makes a client of a repository with these options. By default it has the read token."""
    module("jinja2")
    with ExitStack() as stack:

        def make(headers=BEARER, **options):
            usual = {"journal": tmp_path / "journal.db", "read_token": TOKEN}
            app = AuditRepository(**usual | options)
            client = TestClient(from_a_desk(app), headers=headers)
            client.app = app
            return stack.enter_context(client)

        yield make


@pytest.fixture
def trail(audited):
    return fill(audited)


@pytest.fixture
def reader(trail, make_reader):
    return make_reader()


@pytest.fixture
def stranger(trail, make_reader):
    return make_reader(headers={})


@pytest.fixture
def in_amsterdam():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()
