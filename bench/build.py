#!/usr/bin/env python3
"""Time `cbpir build` on rows of SHA1:count, beside sort(1) on the same file.

    cargo build --release && python3 bench/build.py

It builds a tenth of the rows and then all of them, measures the memory of `build --random`, and
exits with 1 if a target is missed. The defaults need about 12 GB of free disk.
"""

import argparse
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

MIB = 1 << 20


@dataclass
class Run:
    """What one process took, and what it printed."""

    seconds: float
    cpu_seconds: float
    peak_mib: float
    output: bytes

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.cpu_seconds:.1f} s of CPU, {self.peak_mib:.0f} MiB"


def run(*command: str | Path) -> Run:
    """Run a command to its end, with nothing left to write back from earlier ones."""
    os.sync()
    start = time.monotonic()
    environment = os.environ | {"LC_ALL": "C"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        sys.exit(f"{command[0]} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Run(
        time.monotonic() - start, usage.ru_utime + usage.ru_stime, peak / MIB, output
    )


def write_rows(path: Path, rows: int) -> None:
    """Write distinct 160-bit keys in no order, with counts that are mostly small."""
    step = 50_000
    with path.open("w") as file:
        for first in range(0, rows, step):
            count = min(step, rows - first)
            digests = hashlib.shake_128(str(first).encode()).digest(20 * count)
            keys = digests.hex(" ", 20).upper().split()
            file.writelines(
                f"{key}:{step // (at + 1)}\n" for at, key in enumerate(keys)
            )


def meets(what: str, value: float, limit: float) -> bool:
    """Print a figure beside its target."""
    verdict = "met" if value < limit else "MISSED"
    print(f"  {what}: {value:.3g} (target: under {limit:g}, {verdict})")
    return value < limit


def time_table(binary: Path, folder: Path, rows: int) -> tuple[float, bool]:
    """Return the seconds of the build, and whether it met every target."""
    table, store, ordered = folder / "rows.txt", folder / "store", folder / "sorted.txt"
    write_rows(table, rows)
    print(f"{rows:,} rows, {table.stat().st_size / 1e9:.2f} GB")
    sort = run("sort", "-S", "512M", "-T", folder, "-o", ordered, table)
    ordered.unlink()
    columns = ["--no-header", "--delimiter", ":", "--key", "1", "--value", "2"]
    build = run(binary, "build", table, "--store", store, *columns, "--json")
    run(binary, "verify", "--store", store)
    shutil.rmtree(store)
    table.unlink()
    summary = json.loads(build.output)
    if summary["entries"] != rows:
        sys.exit(f"the snapshot has {summary['entries']} entries")
    size = summary["layout"]["slots"] * summary["layout"]["slot_size"]
    print(f"  sort:  {sort}\n  build: {build}; {size / 1e9:.2f} GB of slots")
    return build.seconds, all(
        [
            meets("time over sort's", build.seconds / sort.seconds, 2),
            meets("memory in MiB", build.peak_mib, 1024),
            meets("padding in %", 100 * summary["padding_bytes"] / size, 5),
            meets("index in %", 100 * summary["index_bytes"] / size, 0.1),
        ]
    )


def time_random(binary: Path, folder: Path, size: str) -> bool:
    """Return whether generated records stayed within their memory."""
    records = ["--random", size, "--record-size", "1KiB"]
    build = run(binary, "build", *records, "--store", folder / "random")
    print(f"{size} of generated records\n  build: {build}")
    return meets("memory in MiB", build.peak_mib, 512)


def main() -> int:
    """Run every measurement."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--binary", type=Path, default=Path("target/release/cbpir"))
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument(
        "--random", default="10GiB", help="the size of the generated database"
    )
    parser.add_argument("--dir", type=Path, help="where to put the files")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.dir) as name:
        tenth, _ = time_table(options.binary, Path(name), options.rows // 10)
        whole, table_met = time_table(options.binary, Path(name), options.rows)
        linear = meets("time over that of a tenth of the rows", whole / tenth, 15)
        random_met = time_random(options.binary, Path(name), options.random)
    return 0 if table_met and linear and random_met else 1


if __name__ == "__main__":
    sys.exit(main())
