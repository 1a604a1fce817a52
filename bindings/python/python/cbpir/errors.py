"""Why a call fails. An absent key is not an error.

The client already repeats a request after a network fault, waits for a busy server, and starts
again when the database is updated. These are what is left. All can be pickled.
"""


class Error(Exception):
    """The base of all of cbpir's errors."""


class UsageError(Error, ValueError):
    """An option or a call cannot work, so trying again is futile."""


class PlanError(UsageError):
    """The database, the cluster or `max_bytes` does not allow the scheme or the shape."""


class OutOfRangeError(Error, IndexError):
    """The database has no record with this number."""


class NetworkError(Error, ConnectionError):
    """The server cannot be reached, or the connection kept failing."""


class TimedOutError(Error, TimeoutError):
    """The server kept taking longer than `timeout` or `connect_timeout`."""


class ServerError(Error, OSError):
    """The server refused the request."""

    status: int
    """The HTTP status."""
    kind: str
    """The protocol's name for the reason, such as "blocks-unavailable"."""


class UnauthorizedError(ServerError, PermissionError):
    """The token is missing or wrong."""


class BusyError(ServerError):
    """The server was still busy when `patience` ran out."""


class OverQuotaError(ServerError):
    """This client has looked up as many keys of sealed databases as it may this hour."""


class ProtocolError(Error, OSError):
    """The server sent something that the protocol does not allow."""


class WrongAnswerError(Error):
    """The answer did not decode to a slot with the right checksum and proof.

    Do not ask again because of it: an operator who has damaged one entry would learn that it was
    the one you wanted. It is no `OSError`, so that code which retries those leaves it alone.
    """


class UntrustedError(Error):
    """The key in `trust` has not signed the server's snapshot, or that is out of date.

    It is out of date once it has expired, or a client with the same `state_dir` has seen a newer one.
    """


class CacheError(Error, OSError):
    """The folder for downloads cannot be used."""


class InternalError(Error, RuntimeError):
    """The client itself has a fault."""
