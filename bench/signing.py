#!/usr/bin/env python3
"""Measure what signing and sealing add to a build and to a lookup.

    cargo build --release
    python3 bench/signing.py [SECTION ...]

It needs Linux, two idle cores and 6 GB of disk. It prints Markdown rows, and exits with 1 if a
target is missed. The two sides of a ratio are timed in turns, and their medians count.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

import cluster
import traffic
from run import ONE, OTHER, Bench, show
from sections import run_sections

COLUMNS = ["--no-header", "--delimiter", ",", "--key", "1", "--value", "2"]
CARGO_PRF = ["cargo", "bench", "-q", "-p", "cbpir-core", "--bench", "prf", "--"]
TAG_BYTES = 16
TURNS = 3


def medians(turns: Iterable[Sequence[float]]) -> list[float]:
    """Return the median of each side."""
    return [statistics.median(side) for side in zip(*turns, strict=True)]


class Signing(Bench):
    """The measurements."""

    def __init__(self, binary: Path, folder: Path) -> None:
        super().__init__(binary, folder)
        self.sign_key, self.seal_key = folder / "sign.key", folder / "seal.key"
        self.public = self.cbpir("keygen", "sign", "-o", self.sign_key).strip()
        self.cbpir("keygen", "seal", "-o", self.seal_key)
        os.environ["CBPIR_STATE_DIR"] = str(folder / "state")
        os.environ["CBPIR_CACHE_DIR"] = str(folder / "cache")

    def cbpir(self, *words: object) -> str:
        """Run a command, and return its output."""
        command = [str(word) for word in (self.binary, *words)]
        return subprocess.run(
            command, capture_output=True, check=True, text=True
        ).stdout

    def timed_build(self, name: str, *words: object) -> float:
        """Build the store of this name afresh, and return the seconds that this takes."""
        shutil.rmtree(self.folder / name, ignore_errors=True)
        os.sync()
        start = time.monotonic()
        self.cbpir("build", *words, "--store", self.folder / name)
        return time.monotonic() - start

    def build_records(self) -> list[float]:
        """Build the stores `plain` and `signed`, and return the seconds of each."""
        records = ["--random", "1GiB", "--record-size", "1KiB", "--seed", 1]
        # A key signs in one store, and this is a new one.
        (self.folder / "sign.key.record").unlink(missing_ok=True)
        return [
            self.timed_build("plain", *records),
            self.timed_build("signed", *records, "--sign", self.sign_key),
        ]

    def rows(self, count: int, size: int) -> list[object]:
        """Write rows with values of `size` bytes, and return the words that read them."""
        path = self.folder / f"rows-{size}"
        with path.open("w") as file:
            file.writelines(f"{key},{key:0{size}}\n" for key in range(count))
        return [path, *COLUMNS]

    def signed_lookup(self) -> None:
        """A lookup among records of 1 KiB, signed and plain."""
        self.build_records()
        flags = "--scheme packed --concurrency 1 --count 20"
        with (
            cluster.running(self.binary, self.folder / "plain", ONE, 1) as plain,
            cluster.running(self.binary, self.folder / "signed", ONE, 1) as signed,
        ):
            sides = [(plain, flags), (signed, f"{flags} --trust {self.public}")]
            turns = [
                [side.load(words, OTHER, prepare=False) for side, words in sides]
                for _ in range(TURNS)
            ]
        without, with_proof = (it.upload_bytes + it.download_bytes for it in turns[0])
        what = f"Traffic, {with_proof / 1e3:.0f} KB against {without / 1e3:.0f} KB"
        self.hold(what, with_proof / without, "≤", 1.05)
        without, with_proof = medians(
            [it.cluster_seconds + it.client_seconds for it in turn] for turn in turns
        )
        what = f"Time, {with_proof * 1e3:.0f} ms against {without * 1e3:.0f} ms"
        self.hold(what, with_proof / without, "≤", 1.05)

    def signed_build(self) -> None:
        """A build of generated records, signed and plain."""
        plain, signed = medians(self.build_records() for _ in range(TURNS))
        self.hold(f"{signed:.1f} s against {plain:.1f} s", signed / plain, "≤", 1.2)

    def sealing(self) -> None:
        """What --seal adds to a build of rows with values of 32 bytes, and the bare PRF."""
        count = 200_000
        rows = self.rows(count, 32)
        plain, sealed, bare = medians(
            [
                self.timed_build("plain", *rows),
                self.timed_build("sealed", *rows, "--seal", self.seal_key),
                float(subprocess.check_output([*CARGO_PRF, str(count)])),
            ]
            for _ in range(TURNS)
        )
        show(
            f"A build of {count:,} rows", f"{sealed:.1f} s sealed, {plain:.1f} s plain"
        )
        what = f"Sealing over the PRF, {sealed - plain:.1f} s against {bare:.1f} s"
        self.hold(what, (sealed - plain) / bare, "≤", 1.2)

    def sealed_lookup(self) -> None:
        """`cbpir get` with a full cache, sealed and plain, with HTTP counted."""
        sizes = {"plain": 100 + TAG_BYTES, "sealed": 100}
        costs, layouts = [], []
        for name, size in sizes.items():
            seal = ["--seal", self.seal_key] if name == "sealed" else []
            shutil.rmtree(self.folder / name, ignore_errors=True)
            words = [*self.rows(20_000, size), *seal, "--store", self.folder / name]
            layouts.append(json.loads(self.cbpir("build", *words, "--json"))["layout"])
            costs.append(self.cost_of_get(self.folder / name, f"{7:0{size}}"))
        if layouts[0] != layouts[1]:
            raise RuntimeError(f"the tables differ: {layouts}")
        (plain_trips, plain_bytes), (trips, sent) = costs
        what = f"More round trips, {trips:.0f} against {plain_trips:.0f}"
        self.hold(what, trips - plain_trips, "≤", 1)
        what = f"More KB, {sent:,} bytes against {plain_bytes:,}"
        self.hold(what, (sent - plain_bytes) / 1e3, "≤", 1)

    def cost_of_get(self, store: Path, value: str) -> tuple[float, int]:
        """Return the requests and the bytes of a second lookup of the key 7."""
        settings = {"CBPIR_COORDINATOR__SEAL_KEYS": str(self.seal_key)}
        with cluster.running(self.binary, store, ONE, 1, settings) as running:
            relay, served = traffic.Relay(running.coordinator.url), []
            for _ in range(2):
                relay.sizes.clear()
                if (
                    self.cbpir("get", 7, "--url", relay.url, "--scheme", "packed")
                    != value
                ):
                    raise RuntimeError("the value is wrong")
                served.append(client_requests(running.coordinator))
        return served[1] - served[0], sum(relay.sizes)


def client_requests(coordinator: cluster.Server) -> float:
    """Return how many requests of the protocol it has answered."""
    return sum(
        count
        for name, count in coordinator.metrics().items()
        if name.startswith("requests_total") and "/v1/" in name
    )


if __name__ == "__main__":
    sections = (
        Signing.signed_lookup,
        Signing.signed_build,
        Signing.sealing,
        Signing.sealed_lookup,
    )
    sys.exit(run_sections(__doc__, Signing, sections))
