"""Named databases, and updates under a client that is connected."""

import cbpir
import pytest
from both import Awaited, both_clients
from support import (
    CBCPIR,
    ENTRIES,
    PRIVATE_SCHEMES,
    build_keyed,
    cluster,
    update,
    wait_until,
)


@pytest.fixture(scope="module")
def several(tmp_path_factory):
    store = tmp_path_factory.mktemp("several") / "store"
    build_keyed(store, {"a": b"unnamed"})
    for name in "one", "two":
        build_keyed(store, {"a": name.encode()}, "--db", name)
    with cluster(store) as running:
        yield running.url


@both_clients
def test_a_database_is_named_by_the_keyword_or_else_by_the_url(connect, several):
    assert connect(several).get("a") == b"unnamed"
    assert connect(several, database="one").get("a") == b"one"
    assert connect(f"{several}/db/two").get("a") == b"two"
    assert connect(f"{several}/db/two/", database="one").get("a") == b"one"


@both_clients
def test_a_database_that_is_not_there_is_a_value_error(connect, several):
    with pytest.raises(cbpir.UsageError, match="three"):
        connect(several, database="three")


@pytest.mark.parametrize("name", ["", "One", "../one", "one/v1"])
def test_a_name_that_no_database_can_have_is_refused_without_traffic(proxy, name):
    with pytest.raises(cbpir.UsageError, match="a database's name"):
        cbpir.Client(proxy.url, database=name)
    assert proxy.exchanges == []


def test_connected_clients_of_every_scheme_see_an_update(tmp_path):
    stores = [
        build_keyed(tmp_path / operator, ENTRIES, "--db", "list", "--hint", "--batch")
        for operator in ("first", "second")
    ]
    keys = ["key-1", "added", "key-2", "key-3"]

    def ask(client):
        batch = client.retrieve_many(keys)
        (snapshot,) = {found.stats.snapshot for found in batch}
        return snapshot, [found.value for found in batch]

    with (
        cluster(stores[0], coordinator__poll_interval="100ms") as running,
        cluster(stores[1], coordinator__poll_interval="100ms") as second,
    ):
        ways = [{"scheme": name} for name in PRIVATE_SCHEMES] + [
            CBCPIR | {"allow_index_leak": True},
            CBCPIR | {"allow_index_leak": True, "amortize": True},
            CBCPIR | {"mask_url": second.url},
        ]
        common = {"database": "list", "max_age": 0}
        clients = [cbpir.Client(running.url, **common, **way) for way in ways]
        clients.append(watcher := Awaited(running.url, **common))
        old, values = ask(watcher)
        assert values == [ENTRIES.get(key) for key in keys]
        assert [ask(client) for client in clients] == [(old, values)] * len(clients)

        changes = {"key-1": b"changed", "added": b"new"}
        for store in stores:
            update(store, changes, ["key-2"], "--db", "list")
        both = watcher, cbpir.Client(second.url, **common)
        wait_until(lambda: all(ask(client)[0] != old for client in both))
        new = ask(watcher)[0], [b"changed", b"new", None, ENTRIES["key-3"]]
        assert [ask(client) for client in clients] == [new] * len(clients)
