import pytest
from support import ENTRIES, RECORDS, Proxy, build, build_keyed, cluster


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CBPIR_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("CBPIR_STATE_DIR", str(tmp_path / "state"))
    return tmp_path / "state"


@pytest.fixture(scope="session")
def keyed_store(tmp_path_factory):
    store = tmp_path_factory.mktemp("keyed") / "store"
    return build_keyed(store, ENTRIES, "--list-keys", "--hint", "--batch")


@pytest.fixture(scope="session")
def keyed(keyed_store):
    with cluster(keyed_store) as running:
        yield running.url


@pytest.fixture(scope="session")
def keyed_in_sessions(keyed_store):
    """Its bodies are so small that a retrieval with xpir needs a session."""
    with cluster(keyed_store, limits__body_size="64KiB") as running:
        yield running.url


@pytest.fixture(scope="session")
def records(tmp_path_factory):
    store = tmp_path_factory.mktemp("records") / "store"
    build(store, b"".join(RECORDS), "--record-size", "1000", "--no-packing")
    with cluster(store) as running:
        yield running.url


@pytest.fixture
def proxy(keyed):
    with Proxy(keyed) as proxy:
        yield proxy


@pytest.fixture
def session_proxy(keyed_in_sessions):
    with Proxy(keyed_in_sessions) as proxy:
        yield proxy
