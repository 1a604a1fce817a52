"""The bytes that `cbpir get` moves on the wire with default flags, for run.py."""

import os
import socket
import subprocess
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import cluster


class Traffic(NamedTuple):
    """The bytes of one lookup in both directions, with HTTP."""

    new_client: int
    returning_client: int


class Relay:
    """Counts the bytes between clients and a server."""

    def __init__(self, url: str) -> None:
        host, port = url.removeprefix("http://").split(":")
        self.server = (host, int(port))
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        self.sizes: list[int] = []
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        """Connect each client to the server."""
        while True:
            ends = self.listener.accept()[0], socket.create_connection(self.server)
            for end in ends:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for pair in (ends, ends[::-1]):
                threading.Thread(target=self.copy, args=pair, daemon=True).start()

    def copy(self, source: socket.socket, sink: socket.socket) -> None:
        """Count each piece before it goes on, so that a client that has ended is counted whole."""
        while data := source.recv(1 << 16):
            self.sizes.append(len(data))
            sink.sendall(data)


def measure(
    binary: Path, store: Path, target: Sequence[str], value: bytes | None
) -> Traffic:
    """Look `target` up twice, from an empty cache, and check its `value` if that is known."""
    cores = sorted(os.sched_getaffinity(0))[:1]
    with (
        cluster.running(binary, store, cores, 1) as running,
        tempfile.TemporaryDirectory() as cache,
    ):
        relay, totals = Relay(running.coordinator.url), []
        for _ in Traffic._fields:
            relay.sizes.clear()
            found = subprocess.check_output(
                [binary, "get", "--url", relay.url, *target],
                env=os.environ | {"CBPIR_CACHE_DIR": cache},
            )
            if value not in (None, found):
                raise RuntimeError(f"{target} has the wrong value")
            totals.append(sum(relay.sizes))
    return Traffic(*totals)


def build_keyed(
    binary: Path, store: Path, entries: int, key_size: int, value_size: int
) -> None:
    """Build a table whose n-th key and value are n, filled up with zeros to their sizes."""
    program = f'{{ printf "%0{key_size}d,%0{value_size}d\\n", $1, $1 }}'
    flags = ["--no-header", "--delimiter", ",", "--key", "1", "--value", "2"]
    with (
        subprocess.Popen(["seq", str(entries)], stdout=subprocess.PIPE) as numbers,
        subprocess.Popen(
            ["awk", program], stdin=numbers.stdout, stdout=subprocess.PIPE
        ) as rows,
    ):
        subprocess.check_output(
            [binary, "build", "-", *flags, "--store", store], stdin=rows.stdout
        )
