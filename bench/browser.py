#!/usr/bin/env python3
"""Time the client's own work in Chromium beside Rust's, on one store. It is a section of run.py too.

    pip install playwright && apt install chromium
    bindings/web/build
    python3 bench/browser.py BINARY STORE

The store is of `cbpir build --random SIZE --record-size 1KiB --seed 1`. The work is making the query
and decoding the answer. The cluster has one core, and the client the other.
"""

import argparse
import gzip
import os
import shutil
import statistics
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import cluster

PACKAGE = Path(__file__).resolve().parents[1] / "bindings/web/dist"
TURNS = 3

# A new client's lookups, of records that are spread over the table.
LOOK_UP = """async ({ url, scheme, count }) => {
    const { connect } = await import("./cbpir.js");
    const client = await connect(url, { scheme });
    const lookups = [];
    for (let index = 0; lookups.length < count; ) {
        const { value, stats } = await client.retrieve(index);
        lookups.push({ index, bytes: [...value], seconds: stats.querySeconds + stats.decodeSeconds });
        index += Math.floor(stats.databaseBytes / value.length / 2 / count);
    }
    return lookups;
}"""


class Work(NamedTuple):
    """The seconds of one lookup. Each is the best of some turns, and but for the first a median."""

    rust: float
    chromium: float
    first_in_chromium: float


class Files(SimpleHTTPRequestHandler):
    """Serves the package."""

    def log_message(self, format: str, *args: object) -> None:
        """Log nothing."""


def gzipped_bytes() -> int:
    """Return what a page downloads of the Wasm."""
    return len(gzip.compress((PACKAGE / "cbpir.wasm").read_bytes()))


@contextmanager
def site() -> Iterator[str]:
    """Serve the package, and give its origin."""
    handler = partial(Files, directory=str(PACKAGE))
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@contextmanager
def on_cores(cores: list[int]) -> Iterator[None]:
    """Confine the programs that start meanwhile."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def in_chromium(
    origin: str, running: cluster.Cluster, scheme: str, count: int
) -> list[float]:
    """Return the seconds of each lookup in a new browser. Rust's client checks the last value."""
    # The other sections of run.py work without it.
    from playwright.sync_api import sync_playwright

    url = running.coordinator.url
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()
        page.goto(origin)
        lookups = page.evaluate(LOOK_UP, {"url": url, "scheme": scheme, "count": count})
    expected = subprocess.check_output(
        [running.binary, "get", "--url", url, "--index", str(lookups[-1]["index"])],
        env=os.environ | {"CBPIR_CACHE_DIR": str(running.cache)},
    )
    if bytes(lookups[-1]["bytes"]) != expected:
        raise RuntimeError("the browser got a wrong value")
    return [lookup["seconds"] for lookup in lookups]


def measure(binary: Path, store: Path, scheme: str, count: int) -> Work:
    """Time `count` lookups from each client, in turns."""
    one, other = ([core] for core in sorted(os.sched_getaffinity(0))[:2])
    flags = f"--scheme {scheme} --concurrency 1 --count {count} --warm-up 0"
    turns = []
    with site() as origin:
        settings = cluster.NOTHING_KEPT | {"CBPIR_COORDINATOR__ALLOW_ORIGINS": origin}
        with cluster.running(binary, store, one, 1, settings) as running:
            for _ in range(TURNS):
                rust = running.load(flags, other, prepare=False).client_seconds
                with on_cores(other):
                    seconds = in_chromium(origin, running, scheme, count)
                turns.append(Work(rust, statistics.median(seconds), seconds[0]))
    return Work(*map(min, zip(*turns, strict=True)))


def main() -> None:
    """Print the figures for one scheme."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("binary", type=Path)
    parser.add_argument("store", type=Path)
    parser.add_argument("--scheme", default="packed")
    parser.add_argument("--count", type=int, default=20, help="lookups in a turn")
    options = parser.parse_args()
    work = measure(options.binary, options.store, options.scheme, options.count)
    for name, seconds in work._asdict().items():
        print(f"{name}: {seconds * 1e3:.1f} ms, {seconds / work.rust:.2f} times Rust's")
    print(f"the Wasm: {gzipped_bytes() / 1e3:.0f} KB gzipped")


if __name__ == "__main__":
    main()
