#!/usr/bin/env python3
"""Measure the machine's limits, the peers, our kernels and whole retrievals in one run.

    pip install python-flint playwright && apt install libm4rie-dev libm4ri-dev chromium
    rustup target add wasm32-unknown-unknown
    cargo install fhe --example sealpir
    RUSTFLAGS='-C target-cpu=native' cargo install --locked ipir-sp@0.1.0-rc.8 \\
        --features native-reinspiring --example native_e2e
    python3 bench/run.py [SECTION ...]

It needs Linux, two idle cores, 16 GiB of memory and 13 GB of disk. It prints Markdown rows, and
exits with 1 if a target is missed. The two sides of a ratio are timed in turns where they can be,
and the best of each counts. Everything is on 1 GiB of 1 KiB records unless it says otherwise.
"""

import argparse
import json
import os
import re
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path

import browser
import cluster
import fields
import from_python
import traffic

GIB = 1 << 30
ONE, OTHER = ([core] for core in sorted(os.sched_getaffinity(0))[:2])
BOTH = ONE + OTHER

# One round each, as the kernels' benchmarks have it.
ALONE = {
    "simplepir": "--scheme simplepir --concurrency 1 --count 30",
    "xpir": "--scheme xpir --rounds 1 --concurrency 1 --count 3 --warm-up 1",
    "cbcpir": "--scheme cbcpir --concurrency 1 --count 1 --warm-up 0",
}
TURNS = {"simplepir": 5, "xpir": 5, "cbcpir": 2}


def fastest(loads: Iterable[cluster.Load]) -> cluster.Load:
    """Return the load whose retrievals took the least time."""
    return min(loads, key=lambda load: load.cluster_seconds)


def show(what: str, value: str) -> None:
    """Print a figure."""
    print(f"| {what} | {value} | |", flush=True)


def lattice_figures(*parts: str) -> dict[str, float]:
    """Return the machine's limits, and the figures of these parts of the kernels' benchmark."""
    command = ["cargo", "bench", "-q", "-p", "cbpir-core", "--bench", "lattice", "--"]
    printed = fields.output([*command, "--json", *parts], "it needs 5.5 GiB of memory")
    return {
        name: float(it) for name, it in json.loads(printed).items() if name != "simd"
    }


class Bench:
    """The measurements. Each is made once, when a section first needs it."""

    def __init__(self, binary: Path, folder: Path) -> None:
        self.binary, self.folder, self.missed = binary, folder, 0

    def hold(self, what: str, value: float, sign: str, target: float) -> None:
        """Print a figure beside its target."""
        met = value >= target if sign == "≥" else value <= target
        self.missed += not met
        verdict = "" if met else ", **missed**"
        print(f"| {what} | {value:.2f} | {sign} {target:g}{verdict} |", flush=True)

    def build(self, size: str, *flags: str) -> Path:
        """Return a new store of generated records."""
        store = self.folder / size
        records = ["--random", size, "--record-size", "1KiB", "--seed", "1"]
        fields.output(
            [self.binary, "build", *records, *flags, "--store", store], "see above"
        )
        os.sync()
        return store

    @cached_property
    def store(self) -> Path:
        """One gibibyte, with a hint."""
        return self.build("1GiB", "--hint")

    @cached_property
    def products(self) -> dict[str, fields.Row]:
        """The matrix products beside their peers."""
        return {row.field: row for row in fields.measure(turns=3)}

    @cached_property
    def lattice(self) -> dict[str, float]:
        """The machine's limits and the lattice kernels."""
        return lattice_figures()

    @cached_property
    def ipir_sp(self) -> tuple[dict[str, float], list[dict[str, float]]]:
        """The peer's setup, and each of its lookups."""
        # 32,768 records of 32 KiB, with the parameters that its authors benchmark.
        peer = cluster.pinned(ONE, "native_e2e", 32768, 16384, 16, 2, 10, 1, 54, 28, 43)
        printed = fields.output(peer, "the first lines of bench/run.py install it")
        setup, *samples = map(json.loads, printed.splitlines())
        return setup, samples

    @cached_property
    def retrievals(self) -> dict[str, tuple[cluster.Load, cluster.Load]]:
        """Each scheme with nothing kept, on one core with one worker and on two with two."""
        found = {}
        with (
            cluster.running(self.binary, self.store, ONE, 1) as one,
            cluster.running(self.binary, self.store, BOTH, 2) as two,
        ):
            for name, flags in ALONE.items():
                turns = [
                    (one.load(flags, OTHER), two.load(flags, BOTH))
                    for _ in range(TURNS[name])
                ]
                found[name] = (
                    fastest(t[0] for t in turns),
                    fastest(t[1] for t in turns),
                )
        return found

    def kernels(self) -> None:
        """Kernels beside the peers and the machine's limits."""
        for row in self.products.values():
            speeds = f"{row.ours:.1f} against {row.theirs:.2f} G multiply-adds/s, on {row.simd}"
            target = 8 if row.field == "p32" else row.target
            self.hold(
                f"`{row.field}` over {row.peer}: {speeds}", row.ratio, "≥", target
            )
        seen = self.lattice
        for what, name in [
            ("Reading the data from memory", "read"),
            ("`simplepir` scan", "simplepir_scan"),
            ("`simplepir` hint", "simplepir_hint"),
            ("`xpir` forward transforms alone", "xpir_transforms"),
            ("The same with tfhe-ntt", "tfhe_ntt_transforms"),
            ("`xpir` scan, nothing kept", "xpir_raw"),
            ("`xpir` scan, on kept transforms", "xpir_kept"),
        ]:
            show(what, f"{seen[f'{name}_seconds'] * 1e3:.0f} ms")
        if peak := seen.get("peak_word_products_per_second"):
            show("The multiply peak for wide words", f"{peak / 1e9:.1f} G products/s")
        for name in ("simplepir_scan", "xpir_raw", "xpir_kept"):
            gain = seen[f"{name}_batch_gain"]
            show(f"`{name}`: the gain of a full shared scan", f"{gain:.2f}")
        self.hold(
            "`simplepir` scan over read bandwidth",
            seen["simplepir_scan_share_of_read_bandwidth"],
            "≥",
            0.9,
        )
        if peak := seen.get("peak_byte_products_per_second"):
            what = f"Hint over the multiply peak of {peak / 1e9:.0f} G byte products/s"
            self.hold(what, seen["simplepir_hint_share_of_peak"], "≥", 0.5)
        self.hold(
            "`xpir`, nothing kept, over its transforms",
            seen["xpir_raw_over_transforms"],
            "≤",
            1.4,
        )
        self.hold(
            "`xpir` on kept transforms over one read; the target is for AVX-512",
            seen["xpir_kept_over_read"],
            "≤",
            7,
        )

    def overhead(self) -> None:
        """Whole retrievals on one core, beside the kernels alone."""
        # A byte is 8/31 of a symbol, which meets the 1,440 symbols of a row of the query.
        products = GIB * 8 / 31 * 1440
        kernels = {
            "simplepir": self.lattice["simplepir_scan_seconds"],
            "xpir": self.lattice["xpir_raw_seconds"],
            "cbcpir": products / (self.products["p32"].ours * 1e9),
        }
        for name, (load, _) in self.retrievals.items():
            moved = f"{load.upload_bytes / 1e6:.3f} MB up, {load.download_bytes / 1e6:.3f} MB down"
            hint = (
                f", after a hint of {load.hint_bytes / 1e6:.0f} MB"
                if load.hint_bytes
                else ""
            )
            times = f"{load.cluster_seconds:.3f} s in the cluster"
            show(f"`{name}`, one round, one core", f"{times}; {moved}{hint}")
            kernel = kernels[name] * load.database_bytes / GIB
            self.hold(
                f"`{name}` in the cluster over its kernel",
                load.cluster_seconds / kernel,
                "≤",
                1.25,
            )

    def packed(self) -> None:
        """packed beside simplepir and ipir-sp, on one core."""
        setup, samples = self.ipir_sp
        theirs = {
            name: statistics.median(sample[name] for sample in samples)
            for name in (
                "server_ms",
                "client_ms",
                "decode_ms",
                "upload_bytes",
                "download_bytes",
            )
        }
        flags = "--concurrency 1 --count 20 --scheme"
        with cluster.running(self.binary, self.store, ONE, 1) as running:
            turns = [
                [
                    running.load(f"{flags} {name}", OTHER)
                    for name in ("packed", "simplepir")
                ]
                for _ in range(3)
            ]
            client = running.load(
                f"{flags} packed", OTHER, prepare=False
            ).client_seconds
        ours, simplepir = (fastest(loads) for loads in zip(*turns, strict=True))
        their_server = theirs["server_ms"] / 1e3
        their_client = (theirs["client_ms"] + theirs["decode_ms"]) / 1e3
        for name, seconds, up, down, once in [
            (
                "packed",
                ours.cluster_seconds,
                ours.upload_bytes,
                ours.download_bytes,
                ours.hint_bytes,
            ),
            (
                "ipir-sp",
                their_server,
                theirs["upload_bytes"],
                theirs["download_bytes"],
                setup["published_bytes"],
            ),
        ]:
            sizes = f"{up / 1e3:.0f} KB up, {down / 1e3:.0f} KB down, {once / 1e3:.0f} KB once"
            show(f"`{name}`", f"{seconds * 1e3:.0f} ms on the server; {sizes}")
        show("`ipir-sp`'s preparing", f"{setup['offline_s']:.0f} s")
        what = f"`packed` over `simplepir`'s {simplepir.cluster_seconds * 1e3:.0f} ms"
        self.hold(what, ours.cluster_seconds / simplepir.cluster_seconds, "≤", 1.5)
        self.hold(
            "`packed` over `ipir-sp`", ours.cluster_seconds / their_server, "≤", 0.8
        )
        what = f"The client's {client * 1e3:.1f} ms over `ipir-sp`'s {their_client * 1e3:.0f} ms"
        self.hold(what, client / their_client, "≤", 1 / 3)

    def python(self) -> None:
        """A lookup from Python beside one from Rust, with the cluster on one core."""
        site = self.folder / "site"
        from_python.install(site)
        with cluster.running(self.binary, self.store, ONE, 1) as running:
            times = from_python.measure(running, site, OTHER)
        show(
            "Python's time outside the Rust client",
            f"{times.outside_rust * 1e3:.2f} ms",
        )
        what = f"Python's {times.python * 1e3:.1f} ms over Rust's {times.rust * 1e3:.1f} ms"
        self.hold(what, times.python / times.rust, "≤", 1.1)

    def chromium(self) -> None:
        """The client's own work in Chromium beside Rust's, and the size of the Wasm."""
        fields.output(["bindings/web/build"], "its first lines say what it needs")
        work = browser.measure(self.binary, self.store, "packed", 20)
        show("A new page's first lookup", f"{work.first_in_chromium * 1e3:.1f} ms")
        what = f"Chromium's {work.chromium * 1e3:.1f} ms over Rust's {work.rust * 1e3:.1f} ms"
        self.hold(what, work.chromium / work.rust, "≤", 5)
        self.hold("The Wasm, in KB gzipped", browser.gzipped_bytes() / 1e3, "≤", 400)

    def preparing(self) -> None:
        """What each preparation adds to a build, in processor time."""
        seconds = []
        for flags in (["--no-packing"], [], ["--no-packing", "--hint"]):
            before = resource.getrusage(resource.RUSAGE_CHILDREN)
            store = self.build("1024MiB", *flags)
            after = resource.getrusage(resource.RUSAGE_CHILDREN)
            seconds.append(
                after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
            )
            shutil.rmtree(store)
        packing, hint = (each - seconds[0] for each in seconds[1:])
        self.hold(
            f"Packing, {packing:.1f} s, over the hint, {hint:.1f} s",
            packing / hint,
            "≤",
            0.4,
        )

    def wire(self) -> None:
        """Kilobytes on the wire for one lookup, with default flags."""
        records = traffic.measure(self.binary, self.store, ["--index", "7"], None)
        self.hold("1 GiB of records, a new client", records.new_client / 1e3, "≤", 260)
        self.hold(
            "The same, a returning client", records.returning_client / 1e3, "≤", 185
        )
        self.hold(
            "1 GiB by key, a new client",
            self.by_key(1_030_000, 8, 1024).new_client / 1e3,
            "≤",
            340,
        )
        self.hold(
            "3 million hashes, a new client",
            self.by_key(3_000_000, 40, 1).new_client / 1e3,
            "≤",
            150,
        )

    def many_keys(self) -> None:
        """The same in 100 million keys with values of 32 bytes."""
        keyed = self.by_key(100_000_000, 9, 32)
        show("A new client", f"{keyed.new_client / 1e3:.2f}")
        self.hold("A returning client", keyed.returning_client / 1e3, "≤", 330)

    def by_key(self, entries: int, key_size: int, value_size: int) -> traffic.Traffic:
        """Return the traffic of a lookup in a new keyed table."""
        store = self.folder / "keyed"
        traffic.build_keyed(self.binary, store, entries, key_size, value_size)
        value = b"7".zfill(value_size)
        found = traffic.measure(self.binary, store, ["7".zfill(key_size)], value)
        shutil.rmtree(store)
        return found

    def sealpir(self) -> None:
        """xpir beside SealPIR, which also needs no download."""
        command = cluster.pinned(
            ONE, "sealpir", "--database-size", GIB // 1024, "--element-size", 1024
        )
        remedy = "it needs `cargo install fhe --example sealpir`"
        ours, theirs = [], []
        with cluster.running(self.binary, self.store, ONE, 1) as running:
            for _ in range(2):
                printed = fields.output(command, remedy)
                (number, unit), *_ = re.findall(
                    r"Server response: ([\d.]+) (m?s)", printed
                )
                theirs.append(float(number) / (1000 if unit == "ms" else 1))
                ours.append(running.load(ALONE["xpir"], OTHER).cluster_seconds)
        sizes = ", ".join(re.findall(r"(?:Query|Response): .*", printed)).lower()
        show("SealPIR, one core", f"{min(theirs):.2f} s; {sizes}")
        what = f"`xpir` in the cluster, nothing kept, {min(ours):.2f} s, over SealPIR's speed"
        self.hold(what, min(theirs) / min(ours), "≥", 4)

    def scaling(self) -> None:
        """A second worker on a second core."""
        for name in ("xpir", "cbcpir"):
            one, two = (load.cluster_seconds for load in self.retrievals[name])
            self.hold(f"`{name}`: two workers over one", one / two, "≥", 1.8)

    def memory(self) -> None:
        """The memory that nothing accounts for."""
        peaks: dict[str, float] = {}
        for workers in (2, 16):
            with cluster.running(self.binary, self.store, BOTH, workers, {}) as running:
                running.keep_transforms(BOTH)
                with running.watch_memory(peaks):
                    for flags in (
                        "--scheme simplepir --count 16",
                        "--scheme xpir --count 8",
                        ALONE["cbcpir"],
                    ):
                        running.load(flags, BOTH)
            self.hold(
                f"Coordinator of {workers} workers: MiB beyond its sessions",
                peaks.pop("coordinator"),
                "≤",
                100,
            )
        self.hold(
            "Worker: MiB beyond blocks, kept transforms and sessions",
            peaks["worker"],
            "≤",
            100,
        )

    def clients(self) -> None:
        """Eight clients beside one, with the cluster on one core."""
        with cluster.running(self.binary, self.store, ONE, 1) as running:
            self.eight_over_one(running, "simplepir", 20, "")
            self.eight_over_one(running, "xpir", 3, " with nothing kept")
        with cluster.running(self.binary, self.store, ONE, 1, {}) as running:
            running.keep_transforms(OTHER)
            self.eight_over_one(running, "xpir", 5, " on kept transforms")

    def eight_over_one(
        self, running: cluster.Cluster, name: str, count: int, how: str
    ) -> None:
        """Compare the rates at which clients complete `count` retrievals each."""
        flags = [
            f"--scheme {name} --concurrency {n} --count {count * n}" for n in (1, 8)
        ]
        turns = [[running.load(each, OTHER) for each in flags] for _ in range(3)]
        alone = fastest(turn[0] for turn in turns)
        one, eight = (max(turn[i].queries_a_second for turn in turns) for i in (0, 1))
        moved = f"{(alone.upload_bytes + alone.download_bytes) / 1e6:.2f} MB"
        show(
            f"`{name}` as planned{how}, one client",
            f"{alone.cluster_seconds:.3f} s in the cluster; {moved}",
        )
        rates = f"{eight:.1f} against {one:.1f} queries/s"
        self.hold(f"`{name}`{how}: 8 clients over 1, {rates}", eight / one, "≥", 1.5)

    def large(self) -> None:
        """Ten times the data, on two workers."""
        rates = []
        for store in (self.store, self.build("10GiB", "--no-packing")):
            with cluster.running(self.binary, store, BOTH, 2) as running:
                load = running.load(
                    "--scheme xpir --concurrency 1 --count 3 --warm-up 1", BOTH
                )
            moved = f"{(load.upload_bytes + load.download_bytes) / 1e6:.2f} MB"
            show(
                f"`xpir` as planned on {store.name}, nothing kept",
                f"{load.cluster_seconds:.2f} s on two cores; {moved}",
            )
            rates.append(load.cluster_seconds / load.database_bytes)
        self.hold(
            "Time for a byte at 10 GiB over that at 1 GiB",
            rates[1] / rates[0],
            "≤",
            1.15,
        )


SECTIONS: dict[str, Callable[[Bench], None]] = {
    section.__name__: section
    for section in (
        Bench.packed,
        Bench.python,
        Bench.chromium,
        Bench.preparing,
        Bench.wire,
        Bench.many_keys,
        Bench.kernels,
        Bench.overhead,
        Bench.sealpir,
        Bench.scaling,
        Bench.memory,
        Bench.clients,
        Bench.large,
    )
}


def main() -> int:
    """Run the chosen sections."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS)
    )
    parser.add_argument("--dir", type=Path, help="where to put the stores")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)!r}")
    try:
        fields.output(["cargo", "build", "--release"], "check the Rust toolchain")
        binary = (
            fields.BENCH.parent
            / os.environ.get("CARGO_TARGET_DIR", "target")
            / "release/cbpir"
        )
        with tempfile.TemporaryDirectory(dir=options.dir) as folder:
            bench = Bench(binary, Path(folder))
            for name in options.sections or SECTIONS:
                print(
                    f"\n| {SECTIONS[name].__doc__} | Measured | Target |\n|---|---|---|"
                )
                SECTIONS[name](bench)
    except (fields.BenchError, subprocess.CalledProcessError, RuntimeError) as error:
        print(error, file=sys.stderr)
        return 2
    return 1 if bench.missed else 0


if __name__ == "__main__":
    sys.exit(main())
