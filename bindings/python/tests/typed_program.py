"""A program for mypy to check against the installed package. It is never run."""

from pathlib import Path

import cbpir
from typing_extensions import assert_type


def blocking(url: str) -> None:
    with cbpir.Client(url, cache_dir=Path("cache"), progress=print) as client:
        assert_type(client.get("key"), bytes | None)
        assert_type(client.get_index(5), bytes)
        assert_type(client.retrieve(5).stats.snapshot, str)
        assert_type(client.retrieve(5).stats.verified, bool)
        client.get(b"key")  # type: ignore[arg-type]
    cbpir.Client(url, trust="key", state_dir=Path("state"))
    cbpir.Client(url, timeout="5s")  # type: ignore[arg-type]


async def asynchronous(url: str) -> None:
    async with cbpir.AsyncClient(url) as client:
        assert_type(await client.get_many(["key"]), list[bytes | None])
        assert_type(await client.keys(), list[str] | None)
