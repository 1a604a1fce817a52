"""Signed and sealed databases."""

import shutil

import cbpir
import pytest
from both import Awaited, both_clients
from support import (
    ENTRIES,
    PRIVATE_SCHEMES,
    build_keyed,
    cluster,
    keygen,
    update,
    wait_until,
)

KEYS = ["key-1", "added", "key-2", "empty", "key-1"]


class Published:
    """A store that is built with new keys of these kinds: "sign", "seal" or both."""

    def __init__(self, folder, *kinds):
        printed = {kind: keygen(kind, folder / kind) for kind in kinds}
        self.trust = printed.get("sign")
        self.flags = [f"--{kind}={folder / kind}" for kind in kinds]
        self.seal_key = ["--seal-key", folder / "seal"] if "seal" in kinds else []
        self.store = build_keyed(
            folder / "store", ENTRIES, "--hint", "--batch", *self.flags
        )

    def serve(self, **settings):
        settings["coordinator__poll_interval"] = "100ms"
        return cluster(self.store, *self.seal_key, **settings)

    def update(self):
        changes = {"key-1": b"changed", "added": b"new"}
        update(self.store, changes, ["key-2"], *self.flags)


@pytest.fixture(scope="module")
def signed(tmp_path_factory):
    """Its key, and the URLs of a snapshot and of the next one."""
    folder = tmp_path_factory.mktemp("signed")
    published = Published(folder, "sign")
    stale = shutil.copytree(published.store, folder / "stale")
    published.update()
    with cluster(stale) as older, published.serve() as newer:
        yield published.trust, older.url, newer.url


@pytest.mark.parametrize("kinds", ["sign", "seal", "sign seal"])
def test_every_scheme_finds_what_is_there_before_and_after_an_update(tmp_path, kinds):
    published = Published(tmp_path, *kinds.split())

    def ask(client):
        return [(one.value, one.stats.verified) for one in client.retrieve_many(KEYS)]

    def all_give(values):
        for client in clients:
            assert ask(client) == [(value, "sign" in kinds) for value in values]
            assert [client.get(key) for key in KEYS[1:3]] == values[1:3]

    with published.serve() as running:
        common = {"url": running.url, "trust": published.trust, "max_age": 0}
        clients = [cbpir.Client(**common, scheme=name) for name in PRIVATE_SCHEMES]
        clients.append(Awaited(**common))
        all_give([ENTRIES.get(key) for key in KEYS])
        published.update()
        wait_until(lambda: clients[0].get("added"))
        all_give([b"changed", b"new", None, b"", b"changed"])


def test_without_a_key_nothing_is_verified_or_remembered(signed, state):
    found = cbpir.Client(signed[2]).retrieve("added")
    assert (found.value, found.stats.verified) == (b"new", False)
    assert not state.exists()


@both_clients
def test_another_key_or_no_signature_is_untrusted(connect, signed, keyed, tmp_path):
    trust, _, url = signed
    with pytest.raises(cbpir.UntrustedError, match="another key"):
        connect(url, trust=keygen("sign", tmp_path / "other"))
    with pytest.raises(cbpir.UntrustedError, match="not signed"):
        connect(keyed, trust=trust)


@both_clients
def test_a_new_client_with_the_same_state_refuses_an_older_snapshot(
    connect, signed, cache, state, tmp_path
):
    trust, older, newer = signed
    assert connect(older, trust=trust).get("added") is None
    assert connect(newer, trust=trust).get("added") == b"new"
    shutil.rmtree(cache)
    for same in None, state:
        with pytest.raises(cbpir.UntrustedError, match="which is newer"):
            connect(older, trust=trust, state_dir=same)
    assert connect(older, trust=trust, state_dir=tmp_path / "new").get("added") is None


def test_a_key_or_a_state_that_cannot_be_used_is_refused_without_traffic(
    proxy, signed, state
):
    for text in "", "secret":
        with pytest.raises(cbpir.UsageError, match="64 hexadecimal digits"):
            cbpir.Client(proxy.url, trust=text)
    with pytest.raises(TypeError, match="trust"):
        cbpir.Client(proxy.url, trust=signed[0].encode())
    state.write_text("not a folder")
    with pytest.raises(cbpir.UsageError, match="cannot remember"):
        cbpir.Client(proxy.url, trust=signed[0])
    assert proxy.exchanges == []


@both_clients
def test_a_key_past_the_quota_is_an_error_and_never_none(connect, tmp_path):
    with Published(tmp_path, "seal").serve(limits__sealed_keys_per_hour=2) as running:
        client = connect(running.url)
        assert client.get_many(["key-1", "absent"]) == [ENTRIES["key-1"], None]
        with pytest.raises(cbpir.OverQuotaError) as caught:
            client.get("absent")
    assert (caught.value.status, caught.value.kind) == (429, "over-quota")
