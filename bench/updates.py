#!/usr/bin/env python3
"""Measure updates, many databases, and how soon a worker with a fault in its memory is found.

    cargo build --release && pip install ./bindings/python
    python3 bench/updates.py [SECTION ...]

It needs Linux, two idle cores and 8 GB of disk. It prints Markdown rows, and exits with 1 if a
target is missed.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import cbpir
import cluster
from run import BOTH, GIB, ONE, OTHER, Bench, show
from sections import run_sections

COLUMNS = ["--no-header", "--delimiter", ",", "--key", "1", "--value", "2"]
POLL_SECONDS = 2


def write_rows(path: Path, keys: Iterable[int], size: int, mark: str) -> Path:
    """Write rows whose value is the key, filled up with `mark` to `size` bytes."""
    with path.open("w") as file:
        file.writelines(f"{key},{str(key).rjust(size, mark)}\n" for key in keys)
    return path


def stored_bytes(store: Path) -> int:
    """Return the size of all its objects."""
    return sum(file.stat().st_size for file in store.rglob("*") if file.is_file())


def processor_seconds(server: cluster.Server) -> float:
    """Return what all its threads have used so far."""
    user, system = Path(f"/proc/{server.pid}/stat").read_text().split()[13:15]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


class Updates(Bench):
    """The measurements."""

    def timed(self, store: Path, *words: object) -> tuple[float, dict[str, object]]:
        """Run a command on `store`, and return its seconds and its summary."""
        start = time.monotonic()
        command = map(str, [self.binary, *words, "--store", store, "--json"])
        done = subprocess.run(list(command), capture_output=True, check=True)
        return time.monotonic() - start, json.loads(done.stdout)

    def keyed(self, name: str, rows: int, size: int) -> tuple[Path, float]:
        """Return a new store of so many rows, and the seconds of its build."""
        table, store = self.folder / "rows", self.folder / name
        write_rows(table, range(rows), size, "0")
        seconds, _ = self.timed(store, "build", table, *COLUMNS)
        table.unlink()
        os.sync()
        return store, seconds

    def update(self, store: Path, keys: range, size: int, mark: str) -> float:
        """Give `keys` new values, and return the seconds that this takes."""
        changes = write_rows(self.folder / "changes", keys, size, mark)
        seconds, summary = self.timed(store, "update", changes, *COLUMNS)
        if summary["changed"] != len(keys) or summary["compacted"]:
            raise RuntimeError(f"the update did something else: {summary}")
        return seconds

    def small_updates(self) -> None:
        """2,000 changes to rows with values of 32 bytes."""
        keys, stores = (
            range(0, 3_000_000, 1500),
            [self.keyed(f"{rows}", rows, 32)[0] for rows in (3_000_000, 30_000_000)],
        )
        before, delays = stored_bytes(stores[0]), []
        with (
            cluster.running(self.binary, stores[0], BOTH, 2) as running,
            cbpir.Client(running.coordinator.url, cache_dir=running.cache) as client,
        ):
            client.get("0")
            for mark in "abcdefg":
                start = time.monotonic()
                self.update(stores[0], keys, 32, mark)
                while client.get("0") != "0".rjust(32, mark).encode():
                    time.sleep(0.02)
                delays.append(time.monotonic() - start)
                if mark == "a":
                    grown = stored_bytes(stores[0]) - before
                # The next update then meets another moment of the coordinator's polling.
                time.sleep(0.3 * len(delays))
        what = f"Seconds until a connected client sees them, at worst; the median is {statistics.median(delays):.1f}"
        self.hold(what, max(delays), "≤", 3 + POLL_SECONDS)
        self.hold("MB that the first adds to the store", grown / 1e6, "≤", 1)
        turns = []
        for turn, mark in enumerate("hijkl", 1):
            # These keys are not among the changes yet, so each is looked for in the base.
            fresh = range(turn, 3_000_000, 1500)
            turns.append([self.update(store, fresh, 32, mark) for store in stores])
        small, large = map(statistics.median, zip(*turns, strict=True))
        what = f"`update` on 30 million rows over 3 million, {large:.3f} s against {small:.3f} s"
        self.hold(what, large / small, "≤", 1.5)
        shutil.rmtree(stores[1])

    def compaction(self) -> None:
        """1 GiB by key, with as many changes as `update` leaves uncompacted."""
        rows = 1_030_000
        store, build_seconds = self.keyed("before", rows, 1024)
        self.update(store, range(0, rows, 33), 1024, "a")
        compacted = self.folder / "after"
        shutil.copytree(store, compacted, copy_function=os.link)
        seconds, _ = self.timed(compacted, "compact")
        what = f"`compact` over `build`, {seconds:.1f} s against {build_seconds:.1f} s"
        self.hold(what, seconds / build_seconds, "≤", 1)
        with (
            cluster.running(self.binary, store, ONE, 1) as before,
            cluster.running(self.binary, compacted, ONE, 1) as after,
        ):
            urls = [each.coordinator.url for each in (before, after)]
            (time_before, bytes_before), (time_after, bytes_after) = self.in_turns(urls)
        what = f"Traffic before compacting over after, {bytes_before / 1e3:.0f} KB against {bytes_after / 1e3:.0f} KB"
        self.hold(what, bytes_before / bytes_after, "≤", 1.5)
        what = (
            f"Server time, {time_before * 1e3:.0f} ms against {time_after * 1e3:.0f} ms"
        )
        self.hold(what, time_before / time_after, "≤", 1.5)

    def in_turns(self, urls: list[str]) -> list[tuple[float, int]]:
        """Return the median seconds in the cluster and the bytes of a lookup at each URL."""
        os.sched_setaffinity(0, OTHER)
        clients = [cbpir.Client(url, cache_dir=self.folder / "cache") for url in urls]
        turns = [[client.retrieve("7").stats for client in clients] for _ in range(60)]
        os.sched_setaffinity(0, BOTH)
        return [
            (
                statistics.median(stats.server_seconds for stats in each),
                each[-1].upload_bytes + each[-1].download_bytes,
            )
            for each in zip(*turns, strict=True)
        ]

    def many_databases(self) -> None:
        """A lookup in 3 million rows, beside 49 other databases of 100,000 and alone."""
        alone, _ = self.keyed("alone", 3_000_000, 32)
        many = self.folder / "many"
        shutil.copytree(alone, many, copy_function=os.link)
        for number in range(49):
            keys = range(number, number + 100_000)
            rows = write_rows(self.folder / "rows", keys, 32, "0")
            self.timed(many, "build", rows, *COLUMNS, "--db", f"other{number}")
        with (
            cluster.running(self.binary, many, ONE, 1) as first,
            cluster.running(self.binary, alone, ONE, 1) as second,
        ):
            urls = [each.coordinator.url for each in (first, second)]
            (among, _), (single, _) = self.in_turns(urls)
        what = (
            f"Among 50 over alone, {among * 1e3:.1f} ms against {single * 1e3:.1f} ms"
        )
        self.hold(what, among / single, "≤", 1.1)

    def checks(self) -> None:
        """Checks of two workers that each hold 1 GiB."""
        store = self.build("1GiB")
        with cluster.running(self.binary, store, BOTH, 2, replicas=2) as running:
            coordinator, servers = (
                running.coordinator,
                [running.coordinator, *running.workers],
            )
            while "check_round_seconds" not in coordinator.metrics():
                time.sleep(0.5)
            used = -sum(map(processor_seconds, servers))
            time.sleep(60)
            used += sum(map(processor_seconds, servers))
            what = "Per cent of the workers' cores that an idle cluster uses, checks included"
            self.hold(what, 100 * used / (60 * len(running.workers)), "≤", 2)
            show("A round", f"{coordinator.metrics()['check_round_seconds']:.1f} s")
            for worker in running.workers:
                damage_blocks(worker, store)
                start = time.monotonic()
                name = f'worker_distrusted{{worker="{worker.url}"}}'
                for state, what in ((1, "distrusted"), (0, "trusted again")):
                    while coordinator.metrics()[name] != state:
                        time.sleep(0.1)
                    seconds = time.monotonic() - start
                    if state:
                        self.hold(f"Seconds until a worker is {what}", seconds, "≤", 30)
                    else:
                        show(f"Until it is {what}", f"{seconds:.1f} s")


def damage_blocks(worker: cluster.Server, store: Path) -> None:
    """Change the first byte of every block in the memory of this worker, which we started."""
    starts = set()
    for blob in (store / "blobs").iterdir():
        with blob.open("rb") as file:
            starts.add(file.read(64))
    damaged = 0
    with open(f"/proc/{worker.pid}/mem", "r+b", buffering=0) as memory:
        for line in Path(f"/proc/{worker.pid}/maps").read_text().splitlines():
            span, _, _, _, inode, *name = line.split()
            first, end = (int(part, 16) for part in span.split("-"))
            if inode != "0" or name or not GIB // 128 <= end - first or "---" in line:
                continue
            for page in range(first, end, 4096):
                if (start := os.pread(memory.fileno(), 64, page)) in starts:
                    damaged += os.pwrite(memory.fileno(), bytes([start[0] ^ 64]), page)
    if not damaged:
        raise RuntimeError("no block was found in the worker's memory")


if __name__ == "__main__":
    sections = (
        Updates.small_updates,
        Updates.compaction,
        Updates.many_databases,
        Updates.checks,
    )
    sys.exit(run_sections(__doc__, Updates, sections))
