"""Lets one test run on both clients."""

import asyncio

import cbpir
import pytest


class Awaited:
    """An `AsyncClient`, each of whose calls runs in a new event loop."""

    def __init__(self, *arguments, **options):
        self.client = cbpir.AsyncClient(*arguments, **options)
        asyncio.run(self.client.__aenter__())

    def __getattr__(self, name):
        return lambda *arguments: asyncio.run(getattr(self.client, name)(*arguments))

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        asyncio.run(self.client.__aexit__(*exception))


both_clients = pytest.mark.parametrize("connect", [cbpir.Client, Awaited])
