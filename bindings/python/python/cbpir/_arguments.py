"""Checks what a caller asks for, so that a mistake has a clear error and causes no traffic."""

import operator
from collections.abc import Callable, Iterable
from typing import SupportsIndex, TypeVar

from .errors import OutOfRangeError, UsageError

Given = TypeVar("Given")
Checked = TypeVar("Checked")


def key(given: str) -> str:
    """Return a key that Rust can take."""
    if not isinstance(given, str):
        raise TypeError(f"a key is a str, not {type(given).__name__}")
    try:
        given.encode()
    except UnicodeEncodeError:
        raise UsageError("a key is Unicode text, with no lone surrogate") from None
    return given


def index(given: SupportsIndex) -> int:
    """Return a number that some database could have. The server states the range of this one."""
    number = operator.index(given)
    if not 0 <= number < 1 << 64:
        raise OutOfRangeError(
            f"index {number} is out of range: records count up from 0"
        )
    return number


def target(given: str | SupportsIndex) -> str | int:
    """Return a key or a record's number."""
    return index(given) if isinstance(given, SupportsIndex) else key(given)


def each(check: Callable[[Given], Checked], batch: Iterable[Given]) -> list[Checked]:
    """Return the checked items of a batch."""
    if isinstance(batch, str | bytes | bytearray):
        raise TypeError(f"a batch is a list of keys, not one {type(batch).__name__}")
    return [check(one) for one in batch]
