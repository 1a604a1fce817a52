"""A client that was made and used before a fork, as under `gunicorn --preload`."""

import http.client
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import CBCPIR, ENTRIES, PRIVATE_SCHEMES, Program, wait_until

EVERY_WAY = [{"scheme": name} for name in PRIVATE_SCHEMES] + [
    CBCPIR | {"allow_index_leak": True, "amortize": amortize}
    for amortize in (False, True)
]


@pytest.mark.parametrize("options", EVERY_WAY, ids=lambda options: options["scheme"])
def test_children_and_grandchildren_use_their_parents_client(keyed, options):
    code = f"""
        client = cbpir.Client(URL, keep_alive=True, **{options})
        asynchronous = cbpir.AsyncClient(URL, **{options})

        def look_up(generations):
            assert client.get_many(["key-7", "absent"]) == [VALUE, None]
            assert asyncio.run(asynchronous.get("key-7")) == VALUE
            if generations:
                join(fork(lambda: look_up(generations - 1)))
            print(client.get("key-7") == VALUE)

        look_up(2)
    """
    with Program(code, keyed) as program:
        assert program.ends_cleanly() == "True\n" * 3


@pytest.mark.parametrize("scheme", ["packed", "xpir", "simplepir"])
def test_a_child_repeats_no_secret_and_uses_no_connection_of_its_parent(proxy, scheme):
    code = f"""
        client = cbpir.Client(URL, scheme={scheme!r}, keep_alive=True)
        client.get("key-7")
        for _ in range(2):
            join(fork(lambda: client.get("key-7")))
        client.get("key-7")
    """
    with Program(code, proxy.url) as program:
        program.ends_cleanly()
    queries = proxy.sent("POST", "retrieve")
    _, *children, parent = queries
    assert len({query.affinity for query in queries}) == 4
    assert len({query.connection for query in (*children, parent)}) == 3
    assert queries[0].connection not in [child.connection for child in children]
    # One secret with other noise would leave the top bits of most words alone. So count the bytes
    # that agree, of which chance gives 1 in 256 beyond the field names.
    for number, one in enumerate(queries):
        for other in queries[:number]:
            equal = sum(a == b for a, b in zip(one.body, other.body, strict=True))
            assert equal < 300 + len(one.body) / 128


def test_a_child_leaves_alone_the_lookup_that_its_parent_is_in(proxy):
    code = """
        client, values = cbpir.Client(URL, scheme="packed"), []
        thread = threading.Thread(target=lambda: values.append(client.get("key-7")))
        thread.start()
        input()

        def child():
            print(client.get("key-7") == VALUE)
            client.close()

        join(fork(child))
        print("joined")
        thread.join()
        print(values == [VALUE])
    """
    proxy.hold("retrieve", count=1)
    with Program(code, proxy.url) as program:
        wait_until(lambda: proxy.held)
        program.proceed()
        program.expect("True")
        program.expect("joined")
        proxy.released.set()
        assert program.ends_cleanly() == "True\n"
    assert len(proxy.sent("POST")) == 2


def test_forks_work_at_any_moment_of_other_threads_lookups(keyed):
    code = """
        client = cbpir.Client(URL, scheme="packed", max_age=0, keep_alive=True)
        done = threading.Event()

        def keep_looking():
            while not done.is_set():
                assert client.get("key-7") == VALUE

        threads = [threading.Thread(target=keep_looking) for _ in range(3)]
        for thread in threads:
            thread.start()
        for _ in range(30):
            join(fork(lambda: print(client.get("key-7") == VALUE)))
        done.set()
    """
    with Program(code, keyed) as program:
        assert program.ends_cleanly() == "True\n" * 30


def test_a_child_does_not_keep_the_lock_of_a_download_that_its_parent_gave_up(
    proxy, cache
):
    code = """
        client = cbpir.AsyncClient(URL, scheme="download")

        def child():
            print(cbpir.Client(URL, scheme="download").get("key-7") == VALUE)
            os._exit(0)

        async def main():
            lookup = asyncio.create_task(client.get("key-7"))
            await asyncio.to_thread(input)
            pid = fork(child)
            lookup.cancel()
            return pid

        join(asyncio.run(main()))
    """
    proxy.hold("blobs", count=1)
    with Program(code, proxy.url) as program:
        wait_until(lambda: proxy.held)
        # A download that has nothing yet is deleted, and its lock with it.
        (part,) = cache.glob("*/*.part")
        part.write_bytes(proxy.held[0].reply[:1])
        program.proceed()
        assert program.ends_cleanly() == "True\n"


def test_a_child_does_not_keep_its_parents_connection_open(proxy):
    code = """
        client = cbpir.Client(URL, keep_alive=True)
        pid = fork(input)
        client.close()
        print("closed")
        join(pid)
    """
    with Program(code, proxy.url) as program:
        program.expect("closed")
        wait_until(lambda: not proxy.connections)
        program.proceed()
        program.ends_cleanly()


def test_a_fork_inside_a_call_leaves_the_call_to_the_parent(keyed):
    code = """
        pids = []
        client = cbpir.Client(URL, progress=lambda step: pids or pids.append(os.fork()))
        try:
            value = client.get("key-7")
        except RuntimeError as error:
            assert "in the parent alone" in str(error)
        if pids[0]:
            join(pids[0])
            print(value == VALUE)
    """
    with Program(code, keyed) as program:
        assert program.ends_cleanly() == "True\n"


def test_a_process_pool_returns_values_and_errors(keyed):
    code = """
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor
        client = cbpir.Client(URL, scheme="packed")
        client.get("key-7")

        def retrieve(target):
            return client.retrieve(target)

        with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
            print(pool.submit(retrieve, "key-7").result().value == VALUE)
            print(type(pool.submit(retrieve, 7).exception()).__name__)
    """
    with Program(code, keyed) as program:
        assert program.ends_cleanly() == "True\nUsageError\n"


WEB_APPLICATION = """
import cbpir

client = cbpir.Client({url!r}, scheme="packed", keep_alive=True)
client.get("key-7")

def application(request, start_response):
    start_response("200 OK", [])
    return [client.get(request["QUERY_STRING"])]
"""


@pytest.mark.parametrize("worker_class", ["sync", "gthread", "gevent"])
def test_gunicorns_workers_use_a_preloaded_client(keyed, tmp_path, worker_class):
    (tmp_path / "lookups.py").write_text(WEB_APPLICATION.format(url=keyed))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address, descriptor = listener.getsockname(), listener.fileno()
        flags = f"--preload --no-control-socket --workers 2 --bind fd://{descriptor}"
        command = f"gunicorn {flags} --worker-class {worker_class} lookups"
        gunicorn = subprocess.Popen(
            [sys.executable, "-m", *command.split()],
            cwd=tmp_path,
            pass_fds=[descriptor],
        )

    def ask(key):
        connection = http.client.HTTPConnection(*address, timeout=60)
        connection.request("GET", f"/?{key}", headers={"connection": "close"})
        return connection.getresponse().read()

    keys = [f"key-{n}" for n in range(12)]
    with gunicorn, ThreadPoolExecutor(4) as pool:
        try:
            assert list(pool.map(ask, keys)) == [ENTRIES[key] for key in keys]
        finally:
            gunicorn.terminate()
    assert gunicorn.returncode == 0
