#!/usr/bin/env python3
"""Measure what holding a store's blocks costs: the time to start, memory, and a lookup's time.

    cbpir build --random 1GiB --record-size 1KiB --seed 1 --hint --store db
    python3 bench/loading.py db target/release/cbpir [ANOTHER_BINARY ...]

It needs Linux and two idle cores. The binaries take turns, and the best turn of each counts, so the
store's files come from the system's cache. To compare releases, build the store with the oldest.
"""

import argparse
import os
import time
from pathlib import Path
from typing import NamedTuple

import cluster

TURNS = 2
# The warm-up outlasts the first check that a coordinator makes of its worker.
LOOKUPS = "--scheme simplepir --concurrency 1 --count 15 --warm-up 30"


class Cost(NamedTuple):
    """That of the process which holds the blocks."""

    start_seconds: float
    resident_mib: float
    owned_mib: float
    lookup_seconds: float


def measure(binary: Path, store: Path, *, one_process: bool) -> Cost:
    """Start a cluster of one worker on one core, and ask it from another."""
    servers, client = ([core] for core in sorted(os.sched_getaffinity(0))[:2])
    began = time.monotonic()
    with cluster.running(binary, store, servers, 1, one_process=one_process) as running:
        ready = time.monotonic() - began
        load = running.load(LOOKUPS, client)
        holder = running.coordinator if one_process else running.workers[0]
        resident, owned = holder.memory_bytes("VmRSS"), holder.memory_bytes("RssAnon")
    return Cost(
        ready, resident / cluster.MIB, owned / cluster.MIB, load.cluster_seconds
    )


def main() -> None:
    """Print a Markdown row for a worker and for `serve`, of each binary."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("store", type=Path)
    parser.add_argument("binaries", type=Path, nargs="+", metavar="binary")
    options = parser.parse_args()
    print("| | Ready after | Resident | Of that, not files | Lookup |")
    for name, one_process in (("worker", False), ("serve", True)):
        turns = [
            [
                measure(it, options.store, one_process=one_process)
                for it in options.binaries
            ]
            for _ in range(TURNS)
        ]
        for binary, costs in zip(
            options.binaries, zip(*turns, strict=True), strict=True
        ):
            best = Cost(*map(min, zip(*costs, strict=True)))
            print(
                f"| `{binary.name} {name}` | {best.start_seconds:.1f} s | {best.resident_mib:.0f} MiB "
                f"| {best.owned_mib:.0f} MiB | {best.lookup_seconds * 1000:.0f} ms |",
                flush=True,
            )


if __name__ == "__main__":
    main()
