import pytest

from ..support.script import Audited
from . import corpus


@pytest.fixture(scope="session")
def records(tmp_path_factory):
    """The corpus, as the real middleware and journal give it."""
    journal = tmp_path_factory.mktemp("corpus") / "journal.db"
    audited = Audited(journal, trusted_proxies="192.0.2.1")
    try:
        return corpus.play(audited)
    finally:
        audited.close()
