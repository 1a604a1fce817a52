"""Fetches entries from a cbpir cluster without revealing which.

    import cbpir

    with cbpir.Client("http://127.0.0.1:7700") as client:
        caller = client.get("+15550199")  # bytes, or None if there is no such key

`AsyncClient` has the same methods for asyncio. Every failure is an exception from `cbpir.errors`.

By default the operator does not learn which entry is wanted, or whether it exists. Who asks, when
and how often is not hidden, and neither is what your program does next: if it asks again only when
a key is absent, the operator can see that.
"""

from . import _native
from ._client import AsyncClient, Client
from ._results import Progress, Retrieval, Stats
from .errors import (
    BusyError,
    CacheError,
    Error,
    InternalError,
    NetworkError,
    OutOfRangeError,
    OverQuotaError,
    PlanError,
    ProtocolError,
    ServerError,
    TimedOutError,
    UnauthorizedError,
    UntrustedError,
    UsageError,
    WrongAnswerError,
)

__version__: str = _native.VERSION

SCHEMES: tuple[str, ...] = _native.SCHEMES
"""The names that a client's `scheme` takes. Not all are private."""

__all__ = [
    "SCHEMES",
    "AsyncClient",
    "BusyError",
    "CacheError",
    "Client",
    "Error",
    "InternalError",
    "NetworkError",
    "OutOfRangeError",
    "OverQuotaError",
    "PlanError",
    "Progress",
    "ProtocolError",
    "Retrieval",
    "ServerError",
    "Stats",
    "TimedOutError",
    "UnauthorizedError",
    "UntrustedError",
    "UsageError",
    "WrongAnswerError",
]
