"""What the methods return."""

import pickle

import cbpir
import pytest
from both import both_clients
from support import (
    ENTRIES,
    PRIVATE_SCHEMES,
    RECORDS,
    build_keyed,
    cluster,
    wait_until,
)

pytestmark = both_clients


@pytest.mark.parametrize("scheme", PRIVATE_SCHEMES)
def test_every_scheme_gives_bytes_or_none(connect, keyed, scheme):
    client = connect(keyed, scheme=scheme)
    for key in "key-7", "Straße", "empty":
        assert client.get(key) == ENTRIES[key]
    assert type(client.get("key-7")) is bytes
    assert client.get("absent") is None
    stats = client.retrieve("key-7").stats
    assert stats.private is True
    assert scheme in ("auto", stats.scheme)


def test_a_batch_keeps_its_order_and_takes_any_iterable(connect, keyed):
    client, keys = connect(keyed), ["key-9", "absent", "empty", "key-9", "key-1"]
    assert client.get_many(iter(keys)) == [ENTRIES.get(key) for key in keys]
    assert client.get_many([]) == []


def test_records_are_read_by_number(connect, records):
    client = connect(records)
    assert [client.get_index(n) for n in (0, 299)] == [RECORDS[0], RECORDS[299]]
    assert client.retrieve(5).value == RECORDS[5]
    for index in 300, -1, 1 << 64:
        with pytest.raises(IndexError, match=f"index {index} is out of range"):
            client.get_index(index)


def test_a_failure_in_a_batch_stands_in_its_place(connect, records):
    first, failed, last = connect(records).retrieve_many([1, 300, 2])
    assert (first.value, last.value) == (RECORDS[1], RECORDS[2])
    assert isinstance(failed, cbpir.OutOfRangeError)


def test_the_statistics_tell_of_the_traffic(connect, proxy):
    found = connect(proxy.url, scheme="packed").retrieve("key-7")
    (exchange,) = proxy.sent("POST")
    assert 0 < len(exchange.body) - found.stats.upload_bytes < 1000
    assert 0 < len(exchange.reply) - found.stats.download_bytes < 1000
    assert pickle.loads(pickle.dumps(found)) == found


def test_an_update_is_seen_and_the_snapshot_is_named(connect, tmp_path):
    store = build_keyed(tmp_path / "store", {"a": b"old"}, "--list-keys")
    with cluster(store, coordinator__poll_interval="100ms") as running:
        client = connect(running.url, max_age=float("inf"))
        watcher = connect(running.url, max_age=0)
        old = client.retrieve("a")
        assert client.keys() == ["a"]
        build_keyed(store, {"a": b"new"})
        wait_until(lambda: watcher.get("a") == b"new")
        assert client.get("a") == b"old"
        client.refresh()
        new, absent = client.retrieve_many(["a", "b"])
        assert (old.value, new.value, absent.value) == (b"old", b"new", None)
        assert old.stats.snapshot != new.stats.snapshot == absent.stats.snapshot
        assert client.keys() is None


def test_keys_are_listed_in_order(connect, keyed):
    assert connect(keyed).keys() == sorted(ENTRIES)


def test_an_absent_key_causes_the_traffic_of_a_present_one(connect, proxy):
    client = connect(proxy.url, scheme="packed", max_age=0)
    client.get("empty")
    seen = []
    for key in "key-7", "absent":
        proxy.exchanges.clear()
        client.get(key)
        seen.append([(e.path, len(e.body), len(e.reply)) for e in proxy.exchanges])
    assert seen[0] == seen[1] != []


def test_arguments_of_the_wrong_type_are_refused_without_traffic(connect, proxy):
    client = connect(proxy.url)
    proxy.exchanges.clear()
    for method, argument in [
        (client.get, b"key-7"),
        (client.get, 7),
        (client.get_index, "7"),
        (client.get_index, 7.0),
        (client.get_many, "key-7"),
        (client.get_many, ["key-7", None]),
        (client.retrieve, None),
        (client.retrieve_many, "key-7"),
        (client.retrieve_many, b"key-7"),
    ]:
        with pytest.raises(TypeError):
            method(argument)
    with pytest.raises(cbpir.UsageError, match="surrogate"):
        client.retrieve("\udc80")
    assert proxy.exchanges == []


def test_asking_in_the_wrong_way_is_a_value_error(connect, keyed, records):
    with pytest.raises(ValueError, match="ask by key"):
        connect(keyed).get_index(0)
    with pytest.raises(ValueError, match="ask by index"):
        connect(records).get("key-7")


def test_leaving_the_block_closes_the_client_and_its_connections(connect, proxy):
    with connect(proxy.url, keep_alive=True) as client:
        assert client.get("key-7") == ENTRIES["key-7"]
        assert proxy.connections
    wait_until(lambda: not proxy.connections)
    with pytest.raises(ValueError, match="closed"):
        client.get("key-7")
    client.close()


def test_progress_is_reported_until_each_stage_is_whole(connect, session_proxy):
    steps = []
    client = connect(session_proxy.url, scheme="xpir", progress=steps.append)
    client.get_many(["key-1", "key-2"])
    last = {step.stage: step for step in steps}
    assert last.keys() == {"setup", "upload", "answer", "batch"}
    assert all(step.done == step.total for step in last.values())
    assert last["batch"] == cbpir.Progress("batch", 2, 2)


def test_an_exception_from_the_progress_callback_cancels_the_call(connect, proxy):
    def stop(step):
        if step.stage == "answer":
            wait_until(lambda: proxy.held)
            raise ZeroDivisionError

    proxy.hold("retrieve")
    with pytest.raises(ZeroDivisionError):
        connect(proxy.url, scheme="packed", progress=stop).get("key-7")
    proxy.held[0].abandoned.wait()
