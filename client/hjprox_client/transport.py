"""The only code that differs between `Client` and `AsyncClient`: how to wait.

The SDK's logic is written once, as coroutines over a `Transport`. A blocking transport never
suspends them, so `run_blocking` takes one to its end with no event loop, in a notebook too.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Coroutine
from typing import Any, Protocol, TypeVar

import httpx

_T = TypeVar("_T")


class Transport(Protocol):
    async def open(self, request: httpx.Request) -> httpx.Response:
        """Send the request, and return once the headers of its answer have come."""

    def chunks(self, response: httpx.Response) -> AsyncIterator[bytes]: ...

    async def read(self, response: httpx.Response) -> None: ...

    async def release(self, response: httpx.Response) -> None: ...

    async def sleep(self, seconds: float) -> None: ...

    async def close(self) -> None: ...


def _client_settings(url: str) -> dict[str, Any]:
    parts = httpx.URL(url)
    local = parts.host in ("localhost", "::1") or parts.host.startswith("127.")
    return {
        # A proxy named by the environment can't reach our loopback, and must not see the token.
        "trust_env": not local,
        # Each job that is being followed holds a connection.
        "limits": httpx.Limits(max_connections=None, max_keepalive_connections=20),
    }


class AsyncTransport:
    def __init__(self, url: str) -> None:
        self._http = httpx.AsyncClient(**_client_settings(url))

    async def open(self, request: httpx.Request) -> httpx.Response:
        return await self._http.send(request, stream=True)

    def chunks(self, response: httpx.Response) -> AsyncIterator[bytes]:
        return response.aiter_bytes()

    async def read(self, response: httpx.Response) -> None:
        await response.aread()

    async def release(self, response: httpx.Response) -> None:
        await response.aclose()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def close(self) -> None:
        await self._http.aclose()


class BlockingTransport:
    def __init__(self, url: str) -> None:
        self._http = httpx.Client(**_client_settings(url))

    async def open(self, request: httpx.Request) -> httpx.Response:
        return self._http.send(request, stream=True)

    async def chunks(self, response: httpx.Response) -> AsyncIterator[bytes]:
        for chunk in response.iter_bytes():
            yield chunk

    async def read(self, response: httpx.Response) -> None:
        response.read()

    async def release(self, response: httpx.Response) -> None:
        response.close()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def close(self) -> None:
        self._http.close()


def run_blocking(coroutine: Coroutine[Any, Any, _T]) -> _T:
    try:
        coroutine.send(None)
    except StopIteration as finished:
        value: _T = finished.value
        return value
    raise RuntimeError("a coroutine over a blocking transport tried to suspend")
