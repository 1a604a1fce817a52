#!/usr/bin/env python3
"""Measure the most lookups a second, beside the machine's limits and the peers.

    cargo build --release
    python3 bench/throughput.py [SECTION ...]

It needs what bench/run.py needs. CBPIR_SIMD=avx2 forces that level. It prints Markdown rows, and
exits with 1 if a target is missed.
"""

import sys
from functools import cached_property
from pathlib import Path

import cluster
import fields
from run import ALONE, BOTH, GIB, ONE, OTHER, Bench, fastest, lattice_figures, show
from sections import run_sections

LONE = "--scheme packed --concurrency 1 --count 30"
# Few answers are decoded, so that the generator leaves the cores to the cluster.
BUSY = "--scheme packed --concurrency 32 --count 320 --check-every 16"
# A byte meets the four bytes of a word. An entry of the packing has 4 bytes and meets 8, and 26 of
# those 32 products fall below 2⁶⁴.
PRODUCTS_OF_THE_SCAN = 4 * GIB
PRODUCTS_OF_THE_PACKING = 26 * (GIB // 16)


class Throughput(Bench):
    """The measurements."""

    @cached_property
    def store(self) -> Path:
        """One gibibyte."""
        return self.build("1GiB")

    @cached_property
    def limits(self) -> dict[str, float]:
        """The machine's limits, and the scan beside them."""
        return lattice_figures("scan")

    @property
    def arithmetic(self) -> float:
        """The seconds of a scan's products alone. On a slow processor they are its limit."""
        return PRODUCTS_OF_THE_SCAN / self.limits["peak_byte_products_per_second"]

    def lone(self) -> None:
        """One `packed` lookup at a time, with the cluster on one core."""
        scan = self.limits["simplepir_scan_seconds"]
        what = f"The scan's {scan * 1e3:.0f} ms, as a share of its limit"
        share = self.limits["simplepir_scan_share_of_read_bandwidth"]
        self.hold(what, max(share, self.arithmetic / scan), "≥", 0.9)
        with cluster.running(self.binary, self.store, ONE, 1) as running:
            turns = [
                (lattice_figures("limits"), running.load(LONE, OTHER)) for _ in range(5)
            ]
        read = min(limits["read_seconds"] for limits, _ in turns)
        ours = fastest(load for _, load in turns).cluster_seconds
        what = f"A lookup's {ours * 1e3:.0f} ms over one read's {read * 1e3:.0f} ms"
        self.hold(what, ours / read, "≤", max(1.6, 1.25 * self.arithmetic / read))
        # The lookup's time is a median, and memory that others share is seldom at its best.
        usual = min(limits["median_read_seconds"] for limits, _ in turns)
        show(
            f"The same over a median read, {usual * 1e3:.0f} ms", f"{ours / usual:.2f}"
        )
        theirs = min(sample["server_ms"] for sample in self.ipir_sp[1]) / 1e3
        what = f"The same over the best of `ipir-sp`, {theirs * 1e3:.0f} ms"
        self.hold(what, ours / theirs, "≤", 0.8)

    def busy(self) -> None:
        """`packed` with 32 clients."""
        with (
            cluster.running(self.binary, self.store, ONE, 1) as one,
            cluster.running(self.binary, self.store, BOTH, 2) as two,
        ):
            turns = [(one.load(BUSY, OTHER), two.load(BUSY, BOTH)) for _ in range(3)]
        alone, both = (max(it.queries_a_second for it in each) for each in zip(*turns))
        peak = self.limits["peak_byte_products_per_second"]
        show("Lookups a second on one core", f"{alone:.1f}")
        allowed = peak / PRODUCTS_OF_THE_SCAN
        what = f"Over the {allowed:.1f} that {peak / 1e9:.0f} G byte products a second allow for the scan alone"
        self.hold(what, alone / allowed, "≥", 0.7)
        allowed = peak / (PRODUCTS_OF_THE_SCAN + PRODUCTS_OF_THE_PACKING)
        show(f"Over the {allowed:.1f} with the packing's", f"{alone / allowed:.2f}")
        theirs = 1e3 / min(sample["server_ms"] for sample in self.ipir_sp[1])
        self.hold(f"Over the {theirs:.1f} of `ipir-sp`", alone / theirs, "≥", 2)
        self.hold(f"Two cores' {both:.1f} over one's", both / alone, "≥", 1.8)

    def cbcpir(self) -> None:
        """`cbcpir` at `p32` through the cluster on one core, beside FLINT's product alone."""
        with cluster.running(self.binary, self.store, ONE, 1) as running:
            load = running.load(ALONE["cbcpir"], OTHER)
        # A byte is 8/31 of a symbol, which meets the 1,440 symbols of a row of the query.
        ours = load.database_bytes * 8 / 31 * 1440 / load.cluster_seconds / 1e9
        theirs = fields.measure(["p32"], turns=2)[0].theirs
        what = f"{load.cluster_seconds:.1f} s: {ours:.1f} against {theirs:.2f} G multiply-adds/s"
        self.hold(what, ours / theirs, "≥", 3)

    def large(self) -> None:
        """`packed` on ten times the data, on one core."""
        with (
            cluster.running(self.binary, self.store, ONE, 1) as small,
            cluster.running(self.binary, self.build("10GiB"), ONE, 1) as large,
        ):
            flags = "--scheme packed --concurrency 1 --count 10"
            turns = [[it.load(flags, OTHER) for it in (small, large)] for _ in range(3)]
        one, ten = (fastest(each) for each in zip(*turns))
        moved = f"{(ten.upload_bytes + ten.download_bytes) / 1e3:.0f} KB"
        show("A lookup in 10 GiB", f"{ten.cluster_seconds * 1e3:.0f} ms; {moved}")
        rates = [it.cluster_seconds / it.database_bytes for it in (one, ten)]
        self.hold(
            "Its time for a byte over that at 1 GiB", rates[1] / rates[0], "≤", 1.1
        )


if __name__ == "__main__":
    sections = (Throughput.lone, Throughput.busy, Throughput.cbcpir, Throughput.large)
    sys.exit(run_sections(__doc__, Throughput, sections))
