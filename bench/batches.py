#!/usr/bin/env python3
"""Measure lookups of 500 keys at once, with default flags and with bytes counted on the wire.

    cargo build --release
    python3 bench/batches.py [SECTION ...]

It needs Linux, two idle cores, 8 GiB of memory and 10 GB of disk. It prints Markdown rows, and
exits with 1 if a target is missed.
"""

import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import cluster
from run import ONE, OTHER, Bench, show
from sections import run_sections
from traffic import Relay

LABELS = [
    "Spam",
    "Sales call",
    "Survey",
    "Debt collector",
    "Delivery service",
    "Scam likely",
]
NUMBERS = 5_000_000
RECORDS = (1 << 30) // 32


class Cost(NamedTuple):
    """What one `cbpir get` took."""

    wire_bytes: int
    server_seconds: float
    client_seconds: float


def phone(number: int) -> str:
    """Return the n-th phone number."""
    return f"+1{2_000_000_000 + 1009 * number}"


class Batches(Bench):
    """The measurements."""

    def built(self, name: str, *words: object) -> Path:
        """Return a new store."""
        store, start = self.folder / name, time.monotonic()
        command = [self.binary, "build", *words, "--store", store]
        subprocess.run(list(map(str, command)), capture_output=True, check=True)
        size = sum(blob.stat().st_size for blob in (store / "blobs").iterdir())
        show(
            f"Building `{name}`",
            f"{time.monotonic() - start:.0f} s; {size / 1e6:.0f} MB",
        )
        os.sync()
        return store

    def get(
        self, relay: Relay, cache: Path, words: Sequence[object]
    ) -> tuple[Cost, bytes]:
        """Return the cost of one command, and what it prints. Absent keys are no failure."""
        stats = self.folder / "stats"
        relay.sizes.clear()
        done = subprocess.run(
            cluster.pinned(
                OTHER, self.binary, "get", "--url", relay.url, "--stats", stats, *words
            ),
            env=os.environ | {"CBPIR_CACHE_DIR": str(cache)},
            capture_output=True,
            check=False,
        )
        if done.returncode > 1:
            raise RuntimeError(done.stderr.decode())
        seen = json.loads(stats.read_text())
        own = seen["query_seconds"] + seen["decode_seconds"]
        return Cost(sum(relay.sizes), seen["server_seconds"], own), done.stdout

    def look_up_numbers(self, relay: Relay, numbers: Sequence[int]) -> Cost:
        """Look them up as a new client, and check every value."""
        keys = self.folder / "keys"
        keys.write_text("".join(f"{phone(number)}\n" for number in numbers))
        with tempfile.TemporaryDirectory() as cache:
            cost, printed = self.get(relay, Path(cache), ["--keys-from", keys])
        found = [json.loads(line).get("value") for line in printed.splitlines()]
        if found != [LABELS[n % len(LABELS)] if n < NUMBERS else None for n in numbers]:
            raise RuntimeError("a value is wrong")
        return cost

    def phones(self) -> None:
        """5 million phone numbers with short labels, by a new client."""
        rows = self.folder / "phones.csv"
        with rows.open("w") as file:
            file.write("number,label\n")
            file.writelines(
                f"{phone(n)},{LABELS[n % len(LABELS)]}\n" for n in range(NUMBERS)
            )
        store = self.built(
            "phones", rows, "--key", "number", "--value", "label", "--batch"
        )
        with cluster.running(self.binary, store, ONE, 1) as running:
            relay, draw = Relay(running.coordinator.url), random.Random(1)
            for count in (2, 33, 500, 5000):
                batches = [
                    draw.sample(range(2 * NUMBERS), count),
                    [7] * count,
                    range(NUMBERS, NUMBERS + count),
                ]
                costs = [self.look_up_numbers(relay, batch) for batch in batches]
                if len({cost.wire_bytes for cost in costs}) > 1:
                    raise RuntimeError(f"batches of {count} differ: {costs}")
                size, server, own = min(costs)
                what = f"MB for {count} keys, in {server:.2f} s and {own:.2f} s of the client's own"
                if count == 500:
                    self.hold(what, size / 1e6, "≤", 9)
                else:
                    show(what, f"{size / 1e6:.2f}")

    def records(self) -> None:
        """1 GiB of 32-byte records, with the cluster on one core."""
        records = ["--random", "1GiB", "--record-size", 32, "--seed", 1]
        stores = [
            self.built("plain", *records),
            self.built("batch", *records, "--batch"),
        ]
        with (
            cluster.running(self.binary, stores[0], ONE, 1) as plain,
            cluster.running(self.binary, stores[1], ONE, 1) as batch,
        ):
            relays = [Relay(it.coordinator.url) for it in (plain, batch)]
            numbers = random.Random(1).sample(range(RECORDS), 500)
            words = [word for number in numbers for word in ("--index", number)]
            new, _ = self.get(relays[1], batch.cache, words)
            # The coordinator's first check of batches slows about a dozen turns.
            turns = [
                [self.get(relay, batch.cache, ["--index", 7])[0] for relay in relays]
                for _ in range(80)
            ]
            lone = fastest_of(plain, "--count 20")
            many = fastest_of(batch, "--count 3 --keys 500")
        what = f"MB for 500 keys by a new client, with {new.client_seconds:.2f} s of its own"
        self.hold(what, new.wire_bytes / 1e6, "≤", 20)
        what = f"Their {many * 1e3:.0f} ms in the cluster, over a lone lookup's {lone * 1e3:.0f} ms"
        self.hold(what, many / lone, "≤", 25)
        without, on_batch = zip(*turns[1:], strict=True)
        what = "A single lookup with `--batch` over one without"
        self.hold(
            f"{what}: traffic",
            on_batch[-1].wire_bytes / without[-1].wire_bytes,
            "≤",
            1.3,
        )
        times = [
            statistics.median(
                cost.server_seconds + cost.client_seconds for cost in each
            )
            for each in (without, on_batch)
        ]
        self.hold(f"{what}: time", times[1] / times[0], "≤", 1.3)


def fastest_of(running: cluster.Cluster, flags: str) -> float:
    """Return the seconds in the cluster of lookups whose every record is checked."""
    flags = f"--concurrency 1 {flags}"
    return min(
        running.load(flags, OTHER, prepare=False).cluster_seconds for _ in range(2)
    )


if __name__ == "__main__":
    sys.exit(run_sections(__doc__, Batches, (Batches.phones, Batches.records)))
