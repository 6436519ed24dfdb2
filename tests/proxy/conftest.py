import pytest

from .rig import Proxy, Upstream, answer


@pytest.fixture(scope="session")
def shared_upstream():
    with Upstream() as upstream:
        yield upstream


@pytest.fixture
def upstream(shared_upstream):
    shared_upstream.script, shared_upstream.seen = answer(), []
    return shared_upstream


@pytest.fixture(scope="session")
def bystander():
    """A second server, to which the proxy must never connect."""
    with Upstream() as server:
        yield server


@pytest.fixture(scope="session")
def proxy(shared_upstream, bystander, tmp_path_factory):
    names = ("http_proxy", "https_proxy", "all_proxy")
    env = dict.fromkeys([*names, *map(str.upper, names)], bystander.url)
    env |= {"no_proxy": "", "NO_PROXY": ""}
    with Proxy(shared_upstream.url, tmp_path_factory.mktemp("proxy"), env=env) as proxy:
        yield proxy
    assert "Traceback" not in proxy.output


@pytest.fixture(scope="session")
def rewriting(shared_upstream, tmp_path_factory):
    """In front of the upstream's /fhir, and trusting its peers."""
    url, folder = shared_upstream.url + "/fhir", tmp_path_factory.mktemp("rewriting")
    with Proxy(url, folder, "--rewrite-urls", trusted_proxies="127.0.0.1") as proxy:
        yield proxy
    assert "Traceback" not in proxy.output
