#!/usr/bin/env python3
"""Measure a coordinator beside 5,000 stalled connections of each kind from one address.

    pip install msgpack
    python3 bench/stalls.py target/release/cbpir [--memory-mib N]

It starts a cluster of its own on 127.0.0.1, and stalls from 127.0.0.2. It needs Linux and the
`openssl` command. It prints Markdown rows, and exits with 1 if the coordinator exceeds its memory,
or if a lookup from 127.0.0.1 takes twice its usual time.
"""

import argparse
import os
import resource
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import cluster
import msgpack

CONNECTIONS = 5000
LOOKUPS = 31
RECORD_BYTES = 4000
# One record in each of 256 slots. A lookup is then so quick that any delay shows.
BUILD = f"--record-size {RECORD_BYTES} --slot-size 4096 --block-slots 256 --hint"
# No timeout ends a stalled connection, so only the limits can.
PATIENT = {
    "CBPIR_TIMEOUTS__HEADERS": "1h",
    "CBPIR_TIMEOUTS__BODY": "1h",
    "CBPIR_LIMITS__SESSION_IDLE": "1h",
}


def call(url: str, method: str, path: str, message: object = None) -> Any:
    """Send one message of the protocol, and return the reply's."""
    body = None if message is None else msgpack.packb(message)
    with cluster.LOOPBACK.open(
        urllib.request.Request(url + path, body, method=method)
    ) as reply:
        data = reply.read()
    return msgpack.unpackb(data) if data else None


def table_of(url: str) -> Any:
    """Return the served table."""
    manifest = call(url, "GET", "/v1/info")["snapshots"][0]["manifest"]
    return msgpack.unpackb(manifest)["tables"][0]


def get(path: str) -> bytes:
    """Return a whole request."""
    return f"GET {path} HTTP/1.1\r\nhost: bench\r\n\r\n".encode()


def ask_for_hint(url: str) -> bytes:
    """Return a request for a download of 17 MB."""
    (hint,) = (
        it for it in table_of(url)["preparations"] if it["scheme"] == "simplepir"
    )
    return get(f"/v1/blobs/{hint['download']['hash']}")


def ask_for_answer(url: str) -> bytes:
    """Return a request for an answer of over a mebibyte that is ready."""
    shape = {"group": 256, "dims": [1]}
    opening = {"table": table_of(url)["id"], "scheme": {"name": "xpir"}, "shape": shape}
    session = "/v1/sessions/" + call(url, "POST", "/v1/sessions", opening)["session"]
    call(
        url,
        "PUT",
        f"{session}/rounds/0/parts/0",
        {"head": bytes(32), "columns": bytes(12_800)},
    )
    if len(call(url, "GET", f"{session}/answer/0")["rows"]) < cluster.MIB:
        raise RuntimeError("the answer is too small to stall")
    return get(f"{session}/answer/0")


@dataclass(frozen=True)
class Stall:
    """What a connection sends, given the coordinator's URL. It never reads."""

    name: str
    sends: Callable[[str], bytes]
    has_tls: bool = False


POST = b"POST /v1/retrieve HTTP/1.1\r\ncontent-length: 1000000\r\n\r\n"
# A record of 16 KiB, with the start of a greeting that is longer still.
GREETING = bytes([22, 3, 1, 0x40, 0, 1, 0, 0xFF, 0]) + bytes(16_380)
STALLS = [
    Stall("No bytes", lambda _: b""),
    Stall(
        "Half a header", lambda _: b"GET /v1/info HTTP/1.1\r\nlong: " + b"x" * 30_000
    ),
    Stall("Half a body", lambda _: POST + bytes(500_000)),
    Stall("An unread download", ask_for_hint),
    Stall("An unread answer", ask_for_answer),
    Stall("An idle keep-alive", lambda _: get("/v1/info")),
    Stall("Half a TLS handshake", lambda _: GREETING, has_tls=True),
]


def open_stalled(stack: ExitStack, url: str, data: bytes) -> None:
    """Open the connections, which last as long as `stack`."""
    for _ in range(CONNECTIONS):
        connection = stack.enter_context(socket.socket())
        connection.settimeout(10)
        connection.bind(("127.0.0.2", 0))
        connection.connect(("127.0.0.1", urlsplit(url).port))
        connection.setblocking(False)
        # It sends what fits at once, unless the server has already closed it.
        with suppress(ConnectionError):
            connection.send(data)


class Site:
    """A store and a certificate in a folder."""

    def __init__(self, binary: Path, folder: Path) -> None:
        self.binary, self.folder = binary, folder
        self.store, self.cert, self.key = (
            folder / it for it in ("store", "cert", "key")
        )
        records = os.urandom(256 * RECORD_BYTES)
        self.first_record = records[:RECORD_BYTES]
        (folder / "records").write_bytes(records)
        subprocess.check_output(
            [binary, "build", folder / "records", "--store", self.store, *BUILD.split()]
        )
        request = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=cbpir "
            "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
        )
        files = ["-keyout", str(self.key), "-out", str(self.cert)]
        subprocess.run([*request.split(), *files], capture_output=True, check=True)
        cluster.TRUSTED.load_verify_locations(self.cert)

    def lookup_seconds(self, url: str) -> float:
        """Return the median time of a whole `cbpir get`, each on a new connection."""
        settings = {
            "CBPIR_CACHE_DIR": str(self.folder / "cache"),
            "CBPIR_CA": str(self.cert),
        }
        command = [
            str(self.binary),
            "get",
            "--url",
            url,
            "--index",
            "0",
            "--scheme",
            "packed",
        ]
        times = []
        for _ in range(LOOKUPS):
            began = time.monotonic()
            found = subprocess.check_output(
                command, env=os.environ | settings, timeout=60
            )
            times.append(time.monotonic() - began)
            if found != self.first_record:
                raise RuntimeError("a lookup gave a wrong record")
        return statistics.median(times)

    def holds_up(self, stall: Stall, memory_mib: int) -> bool:
        """Print the row of one kind, and return whether it meets both targets."""
        settings = PATIENT | {"CBPIR_MEMORY": f"{memory_mib}MiB"}
        if stall.has_tls:
            files = {"CERT": self.cert, "KEY": self.key, "CA": self.cert}
            settings |= {f"CBPIR_TLS__{name}": str(it) for name, it in files.items()}
        cores = sorted(os.sched_getaffinity(0))
        with (
            cluster.running(self.binary, self.store, cores, 1, settings) as running,
            ExitStack() as stalled,
        ):
            server = running.coordinator
            data, usual = stall.sends(server.url), self.lookup_seconds(server.url)
            open_stalled(stalled, server.url, data)
            beside = self.lookup_seconds(server.url)
            peak = server.memory_bytes("VmHWM") / cluster.MIB
            kept = server.metrics()["connections"]
        is_met = peak < memory_mib and beside < 2 * usual
        print(
            f"| {stall.name} | {kept:.0f} | {peak:.0f} MiB | {usual * 1000:.1f} ms "
            f"| {beside / usual:.2f}{'' if is_met else ', **missed**'} |",
            flush=True,
        )
        return is_met


def main() -> int:
    """Measure each kind on a new cluster."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("binary", type=Path)
    parser.add_argument(
        "--memory-mib", type=int, default=256, help="the servers' `memory`"
    )
    options = parser.parse_args()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    if most_files < CONNECTIONS + 100:
        parser.error(f"only {most_files} files may be open; raise `ulimit -Hn`")
    with tempfile.TemporaryDirectory() as folder:
        site = Site(options.binary.resolve(), Path(folder))
        print(
            "| Each connection | Left open | Peak memory | A usual lookup | Beside them, over that |"
        )
        met = [site.holds_up(stall, options.memory_mib) for stall in STALLS]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
