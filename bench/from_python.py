"""A lookup from Python beside one from Rust, for run.py. As a program, it is the Python side."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import cluster
import fields

TURNS, LOOKUPS, INDEX = 5, 20, 7


class Times(NamedTuple):
    """The seconds of one lookup: the best of each side's medians."""

    rust: float
    python: float
    outside_rust: float
    """The part of Python's that the Rust client's statistics do not cover."""


def install(site: Path) -> None:
    """Build the optimised package into the folder `site`."""
    pip = [sys.executable, "-m", "pip", "install", "--target", site]
    fields.output([*pip, "./bindings/python"], "it needs pip")


def measure(running: cluster.Cluster, site: Path, cores: Sequence[int]) -> Times:
    """Time both in turns. Rust's side is `cbpir load`, which even keeps its connection open."""
    url = running.coordinator.url
    settings = {"CBPIR_CACHE_DIR": str(running.cache), "PYTHONPATH": str(site)}
    get: list[str | Path] = [running.binary, "get", "--url", url, f"--index={INDEX}"]
    record = subprocess.check_output(get, env=os.environ | settings)
    turns = []
    for _ in range(TURNS):
        load = running.load(f"--concurrency 1 --count {LOOKUPS}", cores, prepare=False)
        printed = subprocess.check_output(
            cluster.pinned(cores, sys.executable, __file__, url),
            input=record,
            env=os.environ | settings,
        )
        rust = load.cluster_seconds + load.client_seconds
        turns.append(Times(rust, *json.loads(printed)))
    return Times(*map(min, zip(*turns, strict=True)))


def time_python(url: str, record: bytes) -> tuple[float, float]:
    """Return the median seconds of a lookup with default options, in all and outside Rust."""
    import cbpir

    whole, outside = [], []
    with cbpir.Client(url) as client:
        client.get_index(INDEX)
        for _ in range(LOOKUPS):
            start = time.perf_counter()
            found = client.retrieve(INDEX)
            whole.append(time.perf_counter() - start)
            outside.append(whole[-1] - found.stats.total_seconds)
            if found.value != record:
                raise RuntimeError("Python got the wrong value")
    return statistics.median(whole), statistics.median(outside)


if __name__ == "__main__":
    print(json.dumps(time_python(sys.argv[1], sys.stdin.buffer.read())))
