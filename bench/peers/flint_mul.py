#!/usr/bin/env python3
"""Time FLINT's nmod_mat_mul on one core. Needs `pip install python-flint`.

    python3 bench/peers/flint_mul.py MODULUS ROWS DEPTH WIDTH RUNS

It prints the processor seconds of the fastest of RUNS products modulo MODULUS.
"""

import argparse
import random
import time

import flint


def random_matrix(rows: int, columns: int, modulus: int) -> flint.nmod_mat:
    """Draw a matrix of entries that take the modulus's full width."""
    bits = modulus.bit_length()
    entries = [random.getrandbits(bits) for _ in range(rows * columns)]
    return flint.nmod_mat(rows, columns, entries, modulus)


def main() -> None:
    """Time the product that the command line describes."""
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("modulus", "rows", "depth", "width", "runs"):
        parser.add_argument(name, type=int)
    args = parser.parse_args()
    random.seed(1)
    left = random_matrix(args.rows, args.depth, args.modulus)
    right = random_matrix(args.depth, args.width, args.modulus)
    times = []
    for _ in range(args.runs):
        start = time.process_time()
        _ = left * right
        times.append(time.process_time() - start)
    print(f"{min(times):.6f}")


if __name__ == "__main__":
    main()
