"""The two clients, which differ only in how they wait."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, SupportsIndex

from . import _arguments, _native, _results
from ._results import Progress, Retrieval
from ._waiting import wait, wait_async
from .errors import Error, UsageError

if TYPE_CHECKING:
    from typing_extensions import Self


class _BaseClient:
    def __init__(
        self,
        url: str,
        *,
        database: str | None = None,
        trust: str | None = None,
        state_dir: str | os.PathLike[str] | None = None,
        token: str | None = None,
        ca_pem: bytes | None = None,
        connect_timeout: float | None = None,
        timeout: float | None = None,
        patience: float | None = None,
        max_age: float | None = None,
        keep_alive: bool | None = None,
        cache_dir: str | os.PathLike[str] | None = None,
        expected_queries: int | None = None,
        bandwidth: int | None = None,
        max_bytes: int | None = None,
        concurrency: int | None = None,
        progress: Callable[[Progress], object] | None = None,
        scheme: str | None = None,
        rounds: int | None = None,
        dims: Sequence[int] | None = None,
        allow_index_leak: bool = False,
        params: str | None = None,
        variant: str | None = None,
        amortize: bool = False,
        mask_url: str | None = None,
        mask_token: str | None = None,
        mask_ca_pem: bytes | None = None,
    ) -> None:
        """Make a client of the coordinator at `url`. The defaults are private.

        Times are in seconds. None stands for the default, which is in brackets.

        Args:
            url: The coordinator, such as "https://pir.example.org".
            database: The name of the database, at `mask_url` too. The server sees it [the one
                that a URL ending in /db/NAME names, or else the unnamed one].
            trust: The publisher's public key, as `cbpir keygen sign` prints it. A lookup then gives
                the publisher's value, a proven absence, or an error [nothing is verified].
            state_dir: Where the newest snapshot of each trusted key is remembered, so that no
                server can go back to an older one [CBPIR_STATE_DIR, or the user's state folder].
            token: What the server asks for. Over http:// it travels in the clear.
            ca_pem: The PEM certificates to trust, in place of the system's.
            connect_timeout: The time to open a connection [10].
            timeout: The time for one request. A lookup may take many, and repeats one that
                times out [120].
            patience: How long to keep asking a server that says it is busy [60].
            max_age: How long a snapshot may still be read after a newer one is served [1].
            keep_alive: Keep connections open between lookups. Only for a program that runs on,
                since closing them at exit shows how long the result took to use [False].
            cache_dir: Where downloads are kept [CBPIR_CACHE_DIR, or the user's cache folder].
            expected_queries: The lookups expected from one snapshot, which decide whether a large
                download pays [1].
            bandwidth: The link's speed in bytes a second, for the planner [12,500,000].
            max_bytes: The most that one retrieval or download may move, or one batch hold [4 GiB].
            concurrency: The lookups of a batch that run at once [4].
            progress: Gets each `Progress`, in the thread or the task that made the call. If it
                raises, the call is cancelled and raises the same.
            scheme: One of `cbpir.SCHEMES` ["auto", the fastest private one].
            rounds: The number of rounds [the planner's choice].
            dims: The columns that each round chooses from [the planner's choice].
            allow_index_leak: Allow a scheme whose OPERATOR CAN READ WHICH ENTRY YOU ASK FOR.
            params: For "cbcpir", the field and the code ["p32"].
            variant: For "cbcpir", how the query is masked ["scrambled"].
            amortize: For "cbcpir" on one cluster, send half of the query once for a whole batch.
            mask_url: For "cbcpir", a second operator, who gets half of each query. That is private
                unless the two collude.
            mask_token: The second operator's `token`.
            mask_ca_pem: The second operator's `ca_pem`.
        """
        keywords = dict(locals())
        if progress is not None and not callable(progress):
            raise TypeError(f"progress is a function, not {type(progress).__name__}")
        try:
            self._connection = _native.Connection(keywords)
        except ValueError as error:
            raise UsageError(str(error)) from None
        self._url, self._progress, self._is_closed = url, progress, False
        self._after_init()

    def __repr__(self) -> str:
        return f"<cbpir.{type(self).__name__} {self._url!r}>"

    def _after_init(self) -> None:
        """Let a subclass connect, without repeating the keywords in an `__init__` of its own."""

    def _open(self) -> _native.Connection:
        if self._is_closed:
            raise UsageError("this client is closed")
        return self._connection


class Client(_BaseClient):
    """A client whose calls block. Making it connects, and fails if that does.

    Make one and share it, also among threads and with forked children: it keeps its downloads
    between lookups, and moves to a newer snapshot by itself. Calls release the GIL, and Ctrl-C
    cancels them. `__init__` lists the options.
    """

    def _after_init(self) -> None:
        wait(self._open().connect(), self._progress)

    def get(self, key: str) -> bytes | None:
        """Return the value of `key`, or None if the database has no such key."""
        return wait(self._open().get(_arguments.key(key)), self._progress)

    def get_index(self, index: SupportsIndex) -> bytes:
        """Return the record numbered `index`, counting from 0.

        An index past the last record raises `OutOfRangeError`, after the usual traffic.
        """
        return wait(self._open().get_index(_arguments.index(index)), self._progress)

    def get_many(self, keys: Iterable[str]) -> list[bytes | None]:
        """Return the values of `keys` in their order, all from one snapshot.

        The traffic follows from their number alone. If any lookup fails, the call raises.
        """
        call = self._open().get_many(_arguments.each(_arguments.key, keys))
        return wait(call, self._progress)

    def retrieve(self, target: str | SupportsIndex) -> Retrieval:
        """Look up a key or a record's number, and also say which snapshot answered, at what cost."""
        call = self._open().retrieve(_arguments.target(target))
        return _results.retrieval(wait(call, self._progress))

    def retrieve_many(
        self, targets: Iterable[str | SupportsIndex]
    ) -> list[Retrieval | Error]:
        """Look up keys or numbers in one snapshot, and return an outcome for each, in their order.

        A lookup that fails has its exception in the list, so that the others need not be asked for
        again. The call raises only if it has sent no query.
        """
        call = self._open().retrieve_many(_arguments.each(_arguments.target, targets))
        return _results.outcomes(wait(call, self._progress))

    def keys(self) -> list[str] | None:
        """Return every key, sorted, or None if the operator has not published the list."""
        return wait(self._open().keys(), self._progress)

    def refresh(self) -> None:
        """Ask now whether there is a newer snapshot."""
        wait(self._open().refresh(), self._progress)

    def close(self) -> None:
        """Close the connections, and refuse further calls. Those under way run to their end."""
        self._is_closed = True
        if (call := self._connection.close()) is not None:
            wait(call, None)

    def __enter__(self) -> "Self":
        self._open()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class AsyncClient(_BaseClient):
    """`Client` for asyncio. It connects in `async with`, or else in its first call.

    Any number of tasks may share it, in any event loops. Cancelling a task cancels its retrieval.
    `__init__` lists the options.
    """

    async def get(self, key: str) -> bytes | None:
        """Return the value of `key`, or None if the database has no such key."""
        return await wait_async(self._open().get(_arguments.key(key)), self._progress)

    async def get_index(self, index: SupportsIndex) -> bytes:
        """Return the record numbered `index`. See `Client.get_index`."""
        call = self._open().get_index(_arguments.index(index))
        return await wait_async(call, self._progress)

    async def get_many(self, keys: Iterable[str]) -> list[bytes | None]:
        """Return the values of `keys` in their order. See `Client.get_many`."""
        call = self._open().get_many(_arguments.each(_arguments.key, keys))
        return await wait_async(call, self._progress)

    async def retrieve(self, target: str | SupportsIndex) -> Retrieval:
        """Look up a key or a record's number, with its statistics. See `Client.retrieve`."""
        call = self._open().retrieve(_arguments.target(target))
        return _results.retrieval(await wait_async(call, self._progress))

    async def retrieve_many(
        self, targets: Iterable[str | SupportsIndex]
    ) -> list[Retrieval | Error]:
        """Return an outcome for each of `targets`. See `Client.retrieve_many`."""
        call = self._open().retrieve_many(_arguments.each(_arguments.target, targets))
        return _results.outcomes(await wait_async(call, self._progress))

    async def keys(self) -> list[str] | None:
        """Return every key, sorted, or None if the operator has not published the list."""
        return await wait_async(self._open().keys(), self._progress)

    async def refresh(self) -> None:
        """Ask now whether there is a newer snapshot."""
        await wait_async(self._open().refresh(), self._progress)

    async def close(self) -> None:
        """Close the connections, and refuse further calls. Those under way run to their end."""
        self._is_closed = True
        if (call := self._connection.close()) is not None:
            await wait_async(call, None)

    async def __aenter__(self) -> "Self":
        await wait_async(self._open().connect(), self._progress)
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
