"""What calls give back, made from the plain data of `_native`."""

import json
from dataclasses import dataclass, fields

from . import _native, errors


@dataclass(frozen=True)
class Progress:
    """How far a stage of a call has come. It depends on public facts alone."""

    stage: str
    """The stages "setup" and "upload" count bytes, "answer" thousandths, and "batch" lookups."""
    done: int
    total: int


@dataclass(frozen=True)
class Stats:
    """What a lookup cost. Bytes are those of the matrices, without HTTP and field names."""

    snapshot: str
    """The name of the snapshot that answered."""
    keys: int
    """The keys or records that were looked up."""
    scheme: str
    """The scheme's name, or "download"."""
    private: bool
    """Whether the wanted entry stayed hidden from each operator."""
    verified: bool
    """Whether the value, or its absence, was checked against the key in `trust`."""
    rounds: int
    group: int
    """The slots in a group."""
    dims: list[int]
    """The columns of each round."""
    database_bytes: int
    upload_bytes: int
    download_bytes: int
    setup_bytes: int
    """What was downloaded this time and is kept, such as an index or a whole table."""
    setup_seconds: float
    query_seconds: float
    server_seconds: float
    """Waiting for the cluster, with the transfers."""
    decode_seconds: float
    total_seconds: float


@dataclass(frozen=True)
class Retrieval:
    """A finished lookup."""

    value: bytes | None
    """The value, or None if the database has no such key."""
    stats: Stats


def retrieval(found: _native.Found) -> Retrieval:
    """Return the public form of a finished lookup."""
    # Rust's statistics may gain fields.
    measured = json.loads(found.stats)
    stats = Stats(**{field.name: measured[field.name] for field in fields(Stats)})
    return Retrieval(found.value, stats)


def exception(failure: _native.Failure) -> errors.Error:
    """Return the exception for a failure."""
    error: errors.Error = getattr(errors, failure.class_name)(failure.message)
    if isinstance(error, errors.ServerError) and failure.refusal:
        error.status, error.kind = failure.refusal
    return error


def outcomes(
    batch: list[_native.Found | _native.Failure],
) -> list[Retrieval | errors.Error]:
    """Return the public form of each lookup in a batch."""
    return [
        retrieval(one) if isinstance(one, _native.Found) else exception(one)
        for one in batch
    ]
