#!/usr/bin/env python3
"""Time our matrix product over each field beside FLINT's and M4RIE's, on one core.

    pip install python-flint && apt install libm4rie-dev libm4ri-dev
    python3 bench/fields.py [--turns N] [--json] [FIELD ...]

Every product is 2048 x 4800 x 1440, and ours includes laying out the right matrix. In a turn,
ours runs at least three times, and a peer that takes seconds once. The script exits
with 1 if a target is missed, and with 2 if something cannot be run.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from math import prod
from pathlib import Path

BENCH = Path(__file__).resolve().parent
SHAPE = (2048, 4800, 1440)

# For each field: the peer, the argument that names the field to it, and the least ratio of speeds.
# M4RIE stops at GF(2^16), so GF(2^32) is held against our own GF(2^16).
TARGETS = {
    "p32": ("FLINT", 2**32 - 5, 6.0),
    "p61": ("FLINT", 2**61 - 1, 2.0),
    "gf32": ("M4RIE", 5, 2.0),
    "gf2-16": ("M4RIE", 16, 20.0),
    "gf2-32": ("our gf2-16", 0, 0.2),
}


class BenchError(Exception):
    """A program could not be built or run."""


@dataclass(frozen=True)
class Row:
    """One field's speed beside its peer's, in 10^9 multiply-adds a second."""

    field: str
    simd: str
    ours: float
    peer: str
    theirs: float
    ratio: float
    target: float

    @property
    def met(self) -> bool:
        """Whether the ratio reaches the target."""
        return self.ratio >= self.target

    def __str__(self) -> str:
        return (
            f"{self.field:7} {self.simd:8} {self.ours:7.2f} G/s   "
            f"{self.peer:10} {self.theirs:6.2f} G/s   {self.ratio:5.2f} times   "
            f"target {self.target:g}: {'met' if self.met else 'MISSED'}"
        )


def output(command: Sequence[object], remedy: str) -> str:
    """Run a command in the repository and return what it prints."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(
            words, cwd=BENCH.parent, capture_output=True, text=True, check=False
        )
    except OSError as error:
        raise BenchError(f"cannot run {words[0]}: {error}; {remedy}") from error
    if done.returncode != 0:
        raise BenchError(f"{done.stderr}{' '.join(words)} failed; {remedy}")
    return done.stdout


def time_ours(field: str) -> tuple[str, float]:
    """Return the instruction set and the seconds of our product."""
    case = f"{field}/product/{'x'.join(map(str, SHAPE))}"
    command = [
        "cargo",
        "bench",
        "-q",
        "-p",
        "cbpir-core",
        "--bench",
        "fields",
        "--",
        case,
    ]
    result = json.loads(output(command, "check the Rust toolchain and CBPIR_SIMD"))
    return str(result["simd"]), float(result["seconds"])


def time_flint(modulus: int) -> float:
    """Return the seconds of FLINT's product."""
    command = [sys.executable, BENCH / "peers/flint_mul.py", modulus, *SHAPE, 1]
    return float(output(command, "it needs `pip install python-flint`"))


def time_m4rie(degree: int) -> float:
    """Return the seconds of M4RIE's product."""
    remedy = "it needs a C compiler, libm4rie-dev and libm4ri-dev"
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "m4rie"
        source = BENCH / "peers/m4rie.c"
        output(["cc", "-O2", source, "-o", program, "-lm4rie", "-lm4ri", "-lm"], remedy)
        return float(output([program, degree, *SHAPE, 3 if degree < 8 else 1], remedy))


def time_peer(field: str) -> float:
    """Return the seconds of the product that `field` is held against."""
    peer, argument, _ = TARGETS[field]
    if peer == "FLINT":
        return time_flint(argument)
    if peer == "M4RIE":
        return time_m4rie(argument)
    return time_ours("gf2-16")[1]


def measure(fields: Sequence[str] = tuple(TARGETS), turns: int = 3) -> list[Row]:
    """Time each field and its peer in turns, so that both meet the same load, and keep the best."""
    giga = prod(SHAPE) / 1e9
    rows = []
    for field in fields:
        times = [(*time_ours(field), time_peer(field)) for _ in range(turns)]
        simd, ours, theirs = map(min, zip(*times))
        peer, _, target = TARGETS[field]
        rows.append(
            Row(field, simd, giga / ours, peer, giga / theirs, theirs / ours, target)
        )
    return rows


def main() -> int:
    """Print a row for each field."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("fields", nargs="*", metavar="FIELD", help=", ".join(TARGETS))
    parser.add_argument("--turns", type=int, default=3, help="of each side (default 3)")
    parser.add_argument("--json", action="store_true", help="print the rows as JSON")
    args = parser.parse_args()
    if unknown := [field for field in args.fields if field not in TARGETS]:
        parser.error(f"no field {unknown[0]!r}; use one of: {', '.join(TARGETS)}")
    if args.turns < 1:
        parser.error("--turns must be 1 or more")
    try:
        rows = measure(args.fields or tuple(TARGETS), args.turns)
    except BenchError as error:
        print(error, file=sys.stderr)
        return 2
    print(
        json.dumps([asdict(row) for row in rows])
        if args.json
        else "\n".join(map(str, rows))
    )
    return 0 if all(row.met for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
