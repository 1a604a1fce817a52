"""A server that is down, slow, refusing or sending nonsense gives Python's usual errors."""

import json
import pickle
import signal
import socket
from contextlib import contextmanager

import cbpir
import pytest
from both import both_clients
from support import ENTRIES, cluster

pytestmark = both_clients


@contextmanager
def raises(ours, usual, words):
    """The error has this class, is one of Python's own too, and survives pickling."""
    with pytest.raises(usual, match=words) as caught:
        yield
    error, copy = caught.value, pickle.loads(pickle.dumps(caught.value))
    assert type(error) is type(copy) is ours
    assert (str(copy), vars(copy)) == (str(error), vars(error))


def problem(status, kind, detail):
    body = json.dumps({"type": kind, "status": status, "detail": detail}).encode()
    return lambda *reply: (status, body)


def test_a_server_that_is_down_is_a_connection_error(connect):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}"
        with raises(cbpir.NetworkError, ConnectionError, f"cannot reach {url}"):
            connect(url)


def test_a_client_fails_while_its_server_is_away_and_then_recovers(connect, proxy):
    client = connect(proxy.url, max_age=0)
    proxy.tamper = lambda exchange: exchange.connection.shutdown(socket.SHUT_RDWR)
    with raises(cbpir.NetworkError, ConnectionError, "cannot reach"):
        client.get("absent")
    proxy.tamper = lambda exchange: None
    assert client.get("key-7") == ENTRIES["key-7"]


def test_a_slow_server_is_a_timeout_error(connect, proxy):
    proxy.hold("info")
    with raises(cbpir.TimedOutError, TimeoutError, "in time"):
        connect(proxy.url, timeout=0.05)


def test_a_handshake_that_stalls_is_a_timeout_error(connect):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"https://127.0.0.1:{silent.getsockname()[1]}"
        with raises(cbpir.TimedOutError, TimeoutError, "in time"):
            connect(url, connect_timeout=0.05, timeout=float("inf"))


def test_a_cluster_that_has_lost_its_workers_is_a_server_error(connect, keyed_store):
    with cluster(keyed_store) as running:
        client = connect(running.url, scheme="packed")
        for worker in running.workers:
            worker.send_signal(signal.SIGKILL)
        with raises(cbpir.ServerError, OSError, "503"):
            client.get("absent")


@pytest.mark.parametrize(
    ("change", "ours", "usual", "words"),
    [
        (
            problem(401, "unauthorized", "no"),
            cbpir.UnauthorizedError,
            PermissionError,
            "401",
        ),
        (problem(429, "busy", "later"), cbpir.BusyError, OSError, "later"),
        (problem(500, "new", "\x1b[2J"), cbpir.ServerError, OSError, r"500: \\u\{1b\}"),
        (lambda *_: (200, b"<html>"), cbpir.ProtocolError, OSError, "no sense"),
        (lambda *_: (302, b""), cbpir.ProtocolError, OSError, "redirects"),
        (lambda _, body: (200, body[:-1]), cbpir.ProtocolError, OSError, "no sense"),
        (lambda _, body: (200, body * 99), cbpir.ProtocolError, OSError, "exceeds"),
    ],
)
def test_a_bad_reply_is_an_error_and_never_none(
    connect, proxy, change, ours, usual, words
):
    client = connect(proxy.url, scheme="packed", patience=0)
    proxy.alter("retrieve", change)
    with raises(ours, usual, words):
        client.get("absent")
    with raises(ours, usual, words):
        client.get_many(["absent", "key-7"])


def test_a_wrong_answer_is_not_asked_for_again_or_taken_for_a_fault(connect, proxy):
    proxy.alter("retrieve", lambda _, body: (200, body[:32] + body[:31:-1]))
    with raises(cbpir.WrongAnswerError, cbpir.Error, "wrong"):
        connect(proxy.url, scheme="packed").get("absent")
    assert len(proxy.sent("POST")) == 1
    assert not issubclass(cbpir.WrongAnswerError, OSError)


def test_a_scheme_that_the_database_lacks_is_a_value_error(connect, records):
    with raises(cbpir.PlanError, ValueError, "simplepir needs its hint"):
        connect(records, scheme="simplepir").get_index(0)


def test_a_cache_that_cannot_be_used_is_an_os_error(connect, keyed, cache):
    cache.write_text("not a folder")
    with raises(cbpir.CacheError, OSError, "cache"):
        connect(keyed).get("key-7")
