"""Each keyword has its effect, and a wrong one is named."""

import inspect

import cbpir
import pytest
import trustme
from support import CBCPIR, ENTRIES, build_keyed, cluster

VALUE = ENTRIES["key-7"]


def test_both_clients_have_the_same_documented_methods():
    def methods(client):
        public = inspect.getmembers(client, inspect.isfunction)
        public = {name: f for name, f in public if not name.startswith("_")}
        assert all(method.__doc__ for method in public.values())
        return {name: inspect.signature(method) for name, method in public.items()}

    assert methods(cbpir.Client) == methods(cbpir.AsyncClient) != {}


@pytest.mark.parametrize("name", inspect.signature(cbpir.Client).parameters)
def test_every_keyword_is_documented_and_read(keyed, name):
    assert f" {name}: " in cbpir.Client.__init__.__doc__
    with pytest.raises(TypeError, match=f"^{name}"):
        cbpir.AsyncClient(**{"url": keyed, name: object()})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"url": "PROXY"}, "write it with http://"),
        ({"scheme": "fast"}, "use one of auto, packed, "),
        ({"timeout": -1}, "timeout takes 0 seconds or more"),
        ({"patience": float("nan")}, "patience takes 0 seconds or more"),
        ({"concurrency": 0}, "concurrency"),
        ({"max_bytes": -1}, "max_bytes"),
        ({"rounds": 3, "dims": [4, 4]}, "does not go with"),
        ({"scheme": "download", "rounds": 2}, "no rounds"),
        ({"ca_pem": b"ca.pem"}, "no PEM certificate"),
        ({"token": "a\0b"}, "not plain text"),
        ({"params": "p32"}, "cbcpir"),
        ({"amortize": True}, "cbcpir"),
        ({"mask_url": "https://PROXY"}, "cbcpir"),
        ({"mask_token": "secret"}, "go with mask_url"),
        ({"scheme": "cbcpir", "params": "p1"}, "not a parameter set"),
        (CBCPIR, "allow_index_leak=True"),
        (CBCPIR | {"amortize": True}, "allow_index_leak=True"),
        (CBCPIR | {"mask_url": "http://PROXY", "amortize": True}, "index away"),
        (CBCPIR | {"mask_url": "http://PROXY", "variant": "hhw"}, "index away"),
    ],
)
def test_options_that_cannot_work_are_refused_without_traffic(proxy, options, words):
    options = {"url": proxy.url} | options
    for name in options.keys() & {"url", "mask_url"}:
        options[name] = options[name].replace(
            "PROXY", proxy.url.removeprefix("http://")
        )
    with pytest.raises(cbpir.UsageError, match=words):
        cbpir.Client(**options)
    assert proxy.exchanges == []


def test_only_true_allows_a_leak(keyed):
    with pytest.raises(TypeError, match="allow_index_leak"):
        cbpir.Client(keyed, **CBCPIR, allow_index_leak="no")


@pytest.mark.parametrize("how", [{}, {"variant": "beta"}, {"amortize": True}])
def test_a_leaking_scheme_runs_if_allowed_and_says_that_it_leaked(keyed, how):
    client = cbpir.Client(keyed, **CBCPIR, **how, allow_index_leak=True)
    found = client.retrieve("key-7")
    assert (found.value, found.stats.private) == (VALUE, False)


def test_two_operators_are_private_and_each_has_its_own_token(tmp_path):
    stores = [build_keyed(tmp_path / name, ENTRIES, "--no-packing") for name in "ab"]
    tokens = tmp_path / "tokens"
    tokens.write_text("a-token-of-the-second-operator\n")
    with (
        cluster(stores[0]) as first,
        cluster(stores[1], coordinator__client_tokens_file=tokens) as second,
    ):
        options = CBCPIR | {"mask_url": second.url}
        client = cbpir.Client(first.url, **options, mask_token=tokens.read_text())
        found = client.retrieve("key-7")
        assert (found.value, found.stats.private) == (VALUE, True)
        with pytest.raises(PermissionError):
            cbpir.Client(first.url, **options, token=tokens.read_text())
        with pytest.raises(cbpir.UsageError, match="same address"):
            cbpir.Client(first.url, **CBCPIR, mask_url=first.url)


def test_a_guarded_server_takes_its_certificate_and_a_token(keyed_store, tmp_path):
    authority, token = trustme.CA(), "a-token-that-is-never-shown"
    issued = authority.issue_cert("127.0.0.1")
    files = {
        "tls__ca": authority.cert_pem.bytes(),
        "tls__cert": issued.cert_chain_pems[0].bytes(),
        "tls__key": issued.private_key_pem.bytes(),
        "coordinator__client_tokens_file": token.encode(),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    with cluster(keyed_store, **{name: tmp_path / name for name in files}) as running:
        client = cbpir.Client(running.url, ca_pem=files["tls__ca"], token=token)
        assert client.get("key-7") == VALUE
        assert repr(client) == f"<cbpir.Client {running.url!r}>"
        with pytest.raises(ConnectionError, match="certificate"):
            cbpir.Client(running.url, ca_pem=trustme.CA().cert_pem.bytes(), token=token)
        with pytest.raises(PermissionError) as refusal:
            cbpir.Client(running.url, ca_pem=files["tls__ca"], token="wrong")
        assert (refusal.value.status, refusal.value.kind) == (401, "unauthorized")


def test_the_shape_is_the_one_asked_for(keyed):
    def stats(**shape):
        return cbpir.Client(keyed, scheme="xpir", **shape).retrieve("key-7").stats

    assert stats(rounds=2).rounds == 2
    assert stats(dims=(2, 50)).dims == [2, 50]


def test_the_planner_weighs_the_link_and_the_expected_lookups(keyed, tmp_path):
    def scheme(**options):
        client = cbpir.Client(keyed, cache_dir=tmp_path / str(options), **options)
        return client.retrieve("key-7").stats.scheme

    assert scheme(bandwidth=1000) != "download"
    assert scheme(bandwidth=1000, expected_queries=1000) == "download"
    assert scheme(bandwidth=10**12) == "download"
    with pytest.raises(cbpir.PlanError, match="the limit is 1000 B"):
        scheme(max_bytes=1000)


def test_downloads_are_kept_in_the_chosen_folder(keyed, cache, tmp_path):
    def fetched():
        client = cbpir.Client(keyed, scheme="download", cache_dir=tmp_path / "chosen")
        return client.retrieve("key-7").stats.setup_bytes

    assert fetched() > 0 == fetched()
    assert not cache.exists()


@pytest.mark.parametrize(("keep_alive", "connections"), [(None, 2), (True, 1)])
def test_connections_are_kept_only_if_asked(proxy, keep_alive, connections):
    client = cbpir.Client(proxy.url, scheme="packed", keep_alive=keep_alive)
    client.get("key-1")
    client.get("key-2")
    assert len({query.connection for query in proxy.sent("POST")}) == connections
