"""The command line of a benchmark that has sections."""

import argparse
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from run import Bench

B = TypeVar("B", bound=Bench)


def run_sections(
    description: str | None, kind: type[B], sections: Sequence[Callable[[B], None]]
) -> int:
    """Run the sections that the user names, or all, and return the exit code."""
    named = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=", ".join(named))
    parser.add_argument("--binary", type=Path, default=Path("target/release/cbpir"))
    options = parser.parse_args()
    if unknown := set(options.sections) - set(named):
        parser.error(f"no section {min(unknown)!r}")
    with tempfile.TemporaryDirectory() as folder:
        bench = kind(options.binary, Path(folder))
        for name in options.sections or named:
            print(f"\n| {named[name].__doc__} | Measured | Target |\n|---|---|---|")
            named[name](bench)
    return 1 if bench.missed else 0
