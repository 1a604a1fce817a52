"""Whole retrievals through real processes. Answers are decoded and checked."""

import json
import os
import ssl
import subprocess
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path

MIB = 1 << 20
NOTHING_KEPT = {"CBPIR_WORKER__KEPT_MEMORY": "0"}
# A script whose servers have TLS adds its certificate here.
TRUSTED = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
LOOPBACK = urllib.request.build_opener(
    urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=TRUSTED)
)


@dataclass(frozen=True)
class Load:
    """What `cbpir load` measured. Times are medians, and bytes are those of one retrieval."""

    cluster_seconds: float
    client_seconds: float
    queries_a_second: float
    upload_bytes: float
    download_bytes: float
    hint_bytes: float
    database_bytes: float


@dataclass(frozen=True)
class Server:
    """A running worker or coordinator."""

    pid: int
    url: str

    def metrics(self) -> dict[str, float]:
        """Return its metrics, without their prefix."""
        with LOOPBACK.open(f"{self.url}/metrics") as reply:
            lines = reply.read().decode().splitlines()
        pairs = (line.rpartition(" ") for line in lines if line.startswith("cbpir_"))
        return {name.removeprefix("cbpir_"): float(value) for name, _, value in pairs}

    def is_ready(self) -> bool:
        """Return whether it can serve."""
        try:
            LOOPBACK.open(f"{self.url}/readyz").close()
        except urllib.error.HTTPError:
            return False
        return True

    def unaccounted_mib(self) -> float:
        """Return its memory beyond blocks, kept transforms and reserved sessions."""
        before, resident = self.metrics(), self.memory_bytes("RssAnon")
        after = self.metrics()
        counted = ("mapped_bytes", "kept_bytes", "reserved_bytes")
        known = max(sum(m.get(name, 0) for name in counted) for m in (before, after))
        return (resident - known) / MIB

    def memory_bytes(self, kind: str) -> int:
        """Return one of Linux's figures, such as RssAnon: its resident memory without files."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split(f"{kind}:")[1].split()[0]) * 1024


def pinned(cores: Sequence[int], *command: object) -> list[str]:
    """Return a command that runs on these cores alone."""
    return ["taskset", "-c", ",".join(map(str, cores)), *map(str, command)]


@dataclass(frozen=True)
class Cluster:
    """Single-threaded workers and their coordinator."""

    binary: Path
    cache: Path
    workers: list[Server]
    coordinator: Server

    def load(self, flags: str, cores: Sequence[int], *, prepare: bool = True) -> Load:
        """Run `cbpir load`. Its queries are made beforehand, unless they are to be timed."""
        command = [self.binary, "load", "--url", self.coordinator.url, "--seed", 1]
        stock = ["--prepare", "4GiB"] if prepare else []
        done = subprocess.run(
            pinned(cores, *command, "--json", *stock, *flags.split()),
            env=os.environ | {"CBPIR_CACHE_DIR": str(self.cache)},
            stdout=subprocess.PIPE,
            check=True,
        )
        report = json.loads(done.stdout)
        completed, traffic, stages = (
            report[k] for k in ("completed", "traffic", "stages")
        )
        if report["failed"] or not report["checked"]:
            raise RuntimeError(f"retrievals failed: {report['errors']}")
        return Load(
            stages["server"]["p50"],
            stages["query"]["p50"] + stages["decode"]["p50"],
            report["queries_per_second"],
            traffic["upload_bytes"] / completed,
            traffic["download_bytes"] / completed,
            report["setup"]["hint_bytes"],
            report["database_bytes"],
        )

    def keep_transforms(self, cores: Sequence[int]) -> None:
        """Ask with xpir, and wait until the workers keep the transforms of all their blocks."""
        table = self.load("--scheme xpir --count 1 --warm-up 0", cores).database_bytes
        deadline = time.monotonic() + 120
        while sum(it.metrics()["kept_bytes"] for it in self.workers) < 4 * table:
            if time.monotonic() > deadline:
                raise RuntimeError("too little memory is free to keep every transform")
            time.sleep(0.2)

    @contextmanager
    def watch_memory(self, peaks: dict[str, float]) -> Iterator[None]:
        """Raise `peaks` to the most unaccounted memory that each kind of server reaches."""
        stop = threading.Event()
        servers = [
            ("coordinator", self.coordinator),
            *(("worker", w) for w in self.workers[:2]),
        ]

        def watch() -> None:
            while not stop.wait(0.1):
                for role, server in servers:
                    peaks[role] = max(peaks.get(role, 0), server.unaccounted_mib())

        watcher = threading.Thread(target=watch)
        watcher.start()
        try:
            yield
        finally:
            stop.set()
            watcher.join()


@contextmanager
def running(
    binary: Path,
    store: Path,
    cores: Sequence[int],
    workers: int,
    settings: Mapping[str, str] = NOTHING_KEPT,
    *,
    one_process: bool = False,
    replicas: int = 1,
) -> Iterator[Cluster]:
    """Run a cluster. The workers take the cores in turn."""
    environment = os.environ | {"CBPIR_LOG__LEVEL": "error", **settings}
    with ExitStack() as stack:

        def start(cores: Sequence[int], *words: object) -> Server:
            command = pinned(
                cores, binary, *words, "--store", store, "--listen", "127.0.0.1:0"
            )
            process = subprocess.Popen(
                command, env=environment, stdout=subprocess.PIPE, text=True
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            assert process.stdout is not None
            return Server(process.pid, process.stdout.readline().split()[-1])

        started: list[Server] = []
        if one_process:
            coordinator = start(cores, "serve", "--workers", workers)
        else:
            for core in islice(cycle(cores), workers):
                started.append(start([core], "worker", "--threads", 1))
            urls = ",".join(worker.url for worker in started)
            flags = ["--replicas", replicas, "--worker", urls]
            coordinator = start(cores, "coordinator", *flags)
        deadline = time.monotonic() + 600
        while not coordinator.is_ready():
            if time.monotonic() > deadline:
                raise RuntimeError("the cluster did not get ready")
            time.sleep(0.1)
        yield Cluster(binary, store.with_name("cache"), started, coordinator)
