"""Real clusters, a proxy that watches and disturbs their traffic, and programs that use them."""

import http.client
import os
import select
import socket
import subprocess
import sys
import textwrap
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import cbpir

ENTRIES = {f"key-{n}": f"{n:04}".encode() * 40 for n in range(2000)} | {
    "empty": b"",
    "Straße": "grüß".encode(),
}
RECORDS = [n.to_bytes(2, "big") * 500 for n in range(300)]
COLUMNS = ["--key", "key", "--value", "value"]

# CB-cPIR with a code that is small enough for a test.
CBCPIR = {"scheme": "cbcpir", "params": "p32:n=12,k=6,s=3,v=1"}
PRIVATE_SCHEMES = [name for name in cbpir.SCHEMES if name != "cbcpir"]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)


def build(store, data, *flags):
    command = [os.environ["CBPIR_BIN"], "build", "-", "--store", store, *flags]
    subprocess.run(command, input=data, stdout=subprocess.DEVNULL, check=True)
    return store


def keygen(kind, path):
    """Write a key file, and return the public key if it has one."""
    command = [os.environ["CBPIR_BIN"], "keygen", kind, "-o", path]
    return subprocess.check_output(command, text=True)


def as_csv(entries):
    rows = (b"%s,%s\n" % (k.encode(), v) for k, v in entries.items())
    return b"key,value\n" + b"".join(rows)


def build_keyed(store, entries, *flags):
    return build(store, as_csv(entries), *COLUMNS, "--slot-size", "4096", *flags)


def update(store, entries, deleted, *flags):
    keys = store.with_name("deleted.txt")
    keys.write_text("\n".join(deleted))
    command = [os.environ["CBPIR_BIN"], "update", "-", "--store", store, *COLUMNS]
    command += ["--delete", keys, *flags]
    subprocess.run(
        command, input=as_csv(entries), stdout=subprocess.DEVNULL, check=True
    )


@dataclass
class Cluster:
    url: str
    workers: list


@contextmanager
def cluster(store, *flags, **settings):
    """Run a coordinator with these flags and settings, and two workers."""
    binary = os.environ["CBPIR_BIN"]
    with ExitStack() as stack:

        def start(*words, **settings):
            variables = {f"CBPIR_{k.upper()}": str(v) for k, v in settings.items()}
            process = subprocess.Popen(
                [binary, *words, "--store", store, "--listen", "127.0.0.1:0"],
                env=os.environ | {"CBPIR_LOG__LEVEL": "error"} | variables,
                stdout=subprocess.PIPE,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            process.url = process.stdout.readline().split()[-1]
            return process

        workers = [start("worker", "--threads", "1") for _ in range(2)]
        urls = ",".join(worker.url for worker in workers)
        coordinator = start("coordinator", "--worker", urls, *flags, **settings)
        trust = ["--ca", settings["tls__ca"]] if "tls__ca" in settings else []
        ready = [binary, "status", "--ready", "--url", coordinator.url, *trust]
        wait_until(
            lambda: (
                subprocess.run(ready, capture_output=True, check=False).returncode == 0
            )
        )
        yield Cluster(coordinator.url, workers)


@dataclass
class Exchange:
    """A request, and the reply that it is about to get."""

    method: str
    path: str
    body: bytes
    affinity: str
    connection: socket.socket
    status: int
    reply: bytes
    abandoned: threading.Event = field(default_factory=threading.Event)


class Proxy(ThreadingHTTPServer):
    """Stands before a coordinator. `tamper` sees each exchange before its reply is sent."""

    request_queue_size = 128

    def __init__(self, url):
        super().__init__(("127.0.0.1", 0), Relay)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.upstream = url.removeprefix("http://")
        self.tamper = lambda exchange: None
        self.exchanges, self.connections, self.held = [], set(), []
        self.released = threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01]).start()
        return self

    def __exit__(self, *exception):
        self.released.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        if not isinstance(sys.exc_info()[1], ConnectionError):
            super().handle_error(request, client_address)

    def sent(self, method, part=""):
        return [e for e in self.exchanges if e.method == method and part in e.path]

    def alter(self, part, change):
        """Pass the status and the body of each reply for a path with this part through `change`."""

        def tamper(exchange):
            if part in exchange.path:
                exchange.status, exchange.reply = change(
                    exchange.status, exchange.reply
                )

        self.tamper = tamper

    def hold(self, part, count=sys.maxsize):
        """Keep back so many replies for a path with this part, until released or abandoned."""

        def tamper(exchange):
            if part in exchange.path and len(self.held) < count:
                self.held.append(exchange)
                while not self.released.is_set():
                    if select.select([exchange.connection], [], [], 0.01)[0]:
                        return exchange.abandoned.set()

        self.tamper = tamper


class Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.server.connections.add(self.connection)
        try:
            super().handle()
        finally:
            self.server.connections.remove(self.connection)

    def relay(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        upstream = http.client.HTTPConnection(self.server.upstream)
        upstream.request(self.command, self.path, body or None, dict(self.headers))
        response = upstream.getresponse()
        request = self.command, self.path, body, self.headers["cbpir-affinity"]
        exchange = Exchange(*request, self.connection, response.status, response.read())
        upstream.close()
        self.server.exchanges.append(exchange)
        self.server.tamper(exchange)
        self.send_response_only(exchange.status)
        self.send_header("content-length", len(exchange.reply))
        self.end_headers()
        self.wfile.write(exchange.reply)

    do_GET = do_POST = do_PUT = do_DELETE = relay


PRELUDE = """
import asyncio, os, signal, sys, threading
import cbpir

URL, VALUE = sys.argv[1], b"0007" * 40
# A test runner in the background has its children ignore Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)

def fork(work):
    if pid := os.fork():
        return pid
    # Ends a child that hangs.
    signal.alarm(60)
    work()
    sys.exit()

def join(pid):
    assert os.waitpid(pid, 0)[1] == 0
"""


class Program(subprocess.Popen):
    """Python code in an interpreter of its own, with the names of `PRELUDE`."""

    def __init__(self, code, url):
        # Python 3.12 warns of every fork in a process that has threads.
        flags = ["-u", "-X", "dev", "-W", "ignore:This process:DeprecationWarning"]
        super().__init__(
            [sys.executable, *flags, "-c", PRELUDE + textwrap.dedent(code), url],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def __exit__(self, *exception):
        self.kill()
        super().__exit__(*exception)

    def proceed(self):
        """Let it go past an `input()`."""
        print(file=self.stdin, flush=True)

    def expect(self, line):
        assert self.stdout.readline() == f"{line}\n", self.communicate()

    def ends_cleanly(self):
        """Return the rest of its output."""
        output, errors = self.communicate()
        assert (self.returncode, errors) == (0, "")
        return output
