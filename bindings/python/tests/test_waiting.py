"""Threads, event loops, Ctrl-C, and the end of the interpreter."""

import asyncio
import contextvars
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import cbpir
import pytest
from support import ENTRIES, Program, wait_until

KEYS = [f"key-{n}" for n in range(8)]
VALUES = [ENTRIES[key] for key in KEYS]


def test_threads_share_a_client_and_wait_at_the_same_time(proxy):
    client = cbpir.Client(proxy.url, scheme="packed")
    proxy.hold("retrieve")
    with ThreadPoolExecutor(len(KEYS)) as pool:
        values = pool.map(client.get, KEYS)
        wait_until(lambda: len(proxy.held) == len(KEYS))
        proxy.released.set()
        assert list(values) == VALUES


def test_a_lookup_under_way_outlives_closing(proxy):
    client = cbpir.Client(proxy.url, scheme="packed")
    proxy.hold("retrieve")
    with ThreadPoolExecutor() as pool:
        value = pool.submit(client.get, KEYS[0])
        wait_until(lambda: proxy.held)
        client.close()
        proxy.released.set()
        assert value.result() == VALUES[0]


def test_a_batch_runs_as_many_lookups_at_once_as_asked(proxy):
    all_there = threading.Barrier(len(KEYS), timeout=60)
    proxy.tamper = lambda exchange: exchange.method == "POST" and all_there.wait()
    client = cbpir.Client(proxy.url, scheme="packed", concurrency=len(KEYS))
    assert client.get_many(KEYS) == VALUES


def test_tasks_share_one_connecting_and_wait_at_the_same_time(proxy):
    async def main():
        client = cbpir.AsyncClient(proxy.url, scheme="packed", max_age=600)
        values = asyncio.gather(*map(client.get, KEYS))
        await asyncio.to_thread(wait_until, lambda: len(proxy.held) == len(KEYS))
        proxy.released.set()
        return await values

    proxy.hold("retrieve")
    assert asyncio.run(main()) == VALUES
    assert len(proxy.sent("GET", "info")) == 1


def test_tasks_share_a_failure_to_connect_and_a_later_one_tries_again(proxy):
    async def main():
        client = cbpir.AsyncClient(proxy.url)
        errors = await asyncio.gather(*map(client.get, KEYS), return_exceptions=True)
        assert {type(error) for error in errors} == {cbpir.NetworkError}
        assert len(proxy.exchanges) < len(KEYS)
        proxy.tamper = lambda exchange: None
        assert await client.get(KEYS[0]) == VALUES[0]

    proxy.alter("info", lambda *_: (502, b""))
    asyncio.run(main())


def test_progress_goes_to_the_task_that_made_the_call(keyed):
    size, totals = contextvars.ContextVar("size"), set()

    def report(step):
        if step.stage == "batch":
            totals.add((size.get(), step.total))

    async def look_up(client, count):
        size.set(count)
        await client.get_many(KEYS[:count])

    async def main():
        async with cbpir.AsyncClient(keyed, progress=report) as client:
            await asyncio.gather(look_up(client, 2), look_up(client, 3))

    asyncio.run(main())
    assert totals == {(2, 2), (3, 3)}


def test_cancelling_a_task_ends_its_session_and_no_other(session_proxy):
    proxy = session_proxy

    async def main():
        async with cbpir.AsyncClient(proxy.url, scheme="xpir") as client:
            cancelled = asyncio.create_task(client.get(KEYS[0]))
            await asyncio.to_thread(wait_until, lambda: proxy.held)
            other = asyncio.create_task(client.get(KEYS[1]))
            await asyncio.to_thread(wait_until, lambda: len(proxy.held) == 2)
            cancelled.cancel()
            with pytest.raises(asyncio.CancelledError):
                await cancelled
            await asyncio.to_thread(wait_until, lambda: proxy.sent("DELETE"))
            assert proxy.held[0].path.startswith(proxy.sent("DELETE")[0].path)
            proxy.released.set()
            assert await other == VALUES[1]

    proxy.hold("answer")
    asyncio.run(main())


def test_many_calls_and_kept_errors_take_few_file_descriptors(keyed):
    code = """
        import resource
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
        client, errors = cbpir.Client(URL), []
        for _ in range(100):
            try:
                client.get_index(0)
            except cbpir.UsageError as error:
                errors.append(error)

        async def main():
            client = cbpir.AsyncClient(URL, scheme="download")
            return await asyncio.gather(*(client.get("key-7") for _ in range(300)))

        print(len(errors), asyncio.run(main()).count(VALUE))
    """
    with Program(code, keyed) as program:
        assert program.ends_cleanly() == "100 300\n"


@pytest.mark.parametrize(
    "lookup",
    [
        'cbpir.Client(URL, scheme="xpir").get("key-7")',
        'asyncio.run(cbpir.AsyncClient(URL, scheme="xpir").get("key-7"))',
    ],
)
def test_ctrl_c_ends_the_program_and_its_session(session_proxy, lookup):
    session_proxy.hold("answer")
    with Program(lookup, session_proxy.url) as program:
        wait_until(lambda: session_proxy.held)
        program.send_signal(signal.SIGINT)
        assert program.communicate()[1].endswith("\nKeyboardInterrupt\n")
    wait_until(lambda: session_proxy.sent("DELETE"))


def test_a_client_works_after_ctrl_c_even_if_another_thread_got_the_signal(proxy):
    code = """
        def interrupt():
            input()
            signal.pthread_kill(threading.get_ident(), signal.SIGINT)

        client = cbpir.Client(URL, scheme="packed")
        threading.Thread(target=interrupt).start()
        try:
            client.get("key-7")
        except KeyboardInterrupt:
            print(client.get("key-7") == VALUE)
    """
    proxy.hold("retrieve", count=1)
    with Program(code, proxy.url) as program:
        wait_until(lambda: proxy.held)
        program.proceed()
        assert program.ends_cleanly() == "True\n"


def test_the_interpreter_exits_cleanly_while_daemon_threads_look_up(keyed):
    code = """
        import atexit
        client = cbpir.Client(URL, scheme="packed", progress=lambda step: None)
        atexit.register(lambda: print(client.get("key-7") == VALUE))
        busy = threading.Semaphore(0)

        def keep_looking():
            while client.retrieve("key-7"):
                busy.release()

        for _ in range(4):
            threading.Thread(target=keep_looking, daemon=True).start()
        for _ in range(8):
            busy.acquire()
    """
    for _ in range(5):
        with Program(code, keyed) as program:
            assert program.ends_cleanly() == "True\n"
