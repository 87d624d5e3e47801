"""Requests to one service: the token, retries with backoff, and typed errors."""

import io
import math
import random
import time
import zipfile
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import httpx
import numpy as np
from pydantic import BaseModel, ValidationError

from hjprox.result import Result
from hjprox_client.discovery import resolve
from hjprox_client.errors import ClientError, ServerError, UnreachableError, error_from
from hjprox_client.models import RESULT_MEMBER
from hjprox_client.transport import Transport

_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 2.0
# A service that has never answered is more likely a wrong address than a restart.
_PATIENCE_AT_FIRST = 2.0
# What a proxy answers while the service restarts.
_PASSING_STATUSES = (502, 503, 504)
# Its own generator, so that a user's seeded `random` is left alone.
_JITTER = random.SystemRandom()

_Model = TypeVar("_Model", bound=BaseModel)


class Connection:
    def __init__(
        self,
        transport: Callable[[str], Transport],
        url: str | None,
        token: str | None,
        timeout: float,
        retry_seconds: float,
    ) -> None:
        self.url, token = resolve(url, token)
        if token and not (token.isascii() and token.isprintable()):
            # httpx would refuse it too, but would quote it.
            raise ClientError("the token holds a character that no token has")
        self.transport = transport(self.url)
        self.timeout = timeout
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._retry_seconds = retry_seconds
        self._has_answered = False

    @asynccontextmanager
    async def stream(
        self,
        method: str,
        path: str,
        *,
        headers: dict[str, str] | None = None,
        timeout: float | None = None,
        **content: Any,
    ) -> AsyncIterator[httpx.Response]:
        """One attempt, whose body is yet to be read."""
        request = httpx.Request(
            method,
            self.url + path,
            headers=self._headers | (headers or {}),
            extensions={"timeout": httpx.Timeout(timeout or self.timeout).as_dict()},
            **content,
        )
        response = await self.transport.open(request)
        self._has_answered = True
        try:
            if not response.is_success:
                await self.transport.read(response)
                raise error_from(response)
            yield response
        finally:
            await self.transport.release(response)

    async def request(self, method: str, path: str, **content: Any) -> httpx.Response:
        """Every request of ours is safe to repeat, so each is retried until it is answered."""
        retries = self.retries()
        while True:
            async with retries, self.stream(method, path, **content) as response:
                await self.transport.read(response)
                return response

    async def result(self, path: str) -> Result:
        """Its large arrays come in binary, unless the service is too old to offer that."""
        response = await self.request("GET", path, params={"format": "npz"})
        try:
            if not response.content.startswith(b"PK"):
                return Result.model_validate_json(response.content)
            with np.load(io.BytesIO(response.content), allow_pickle=False) as archive:
                context = {"load_array": archive.__getitem__}
                return Result.model_validate_json(archive[RESULT_MEMBER], context=context)
        except (ValueError, KeyError, zipfile.BadZipFile) as error:
            raise ClientError(f"{self.url} doesn't answer as an hjprox service does") from error

    async def fetch(self, model: type[_Model], method: str, path: str, **content: Any) -> _Model:
        response = await self.request(method, path, **content)
        try:
            return model.model_validate_json(response.content)
        except ValidationError as error:
            raise ClientError(f"{self.url} doesn't answer as an hjprox service does") from error

    def retries(self, deadline: float = math.inf) -> "Retries":
        return Retries(self, deadline)

    @property
    def patience(self) -> float:
        return min(self._retry_seconds, math.inf if self._has_answered else _PATIENCE_AT_FIRST)


class Retries:
    """Wraps each attempt. It swallows a passing fault and pauses, until patience runs out."""

    def __init__(self, connection: Connection, deadline: float) -> None:
        self._connection = connection
        self._deadline = deadline
        self.reset()

    def reset(self) -> None:
        self._failing_since: float | None = None
        self._pause = _FIRST_PAUSE

    async def __aenter__(self) -> None:
        pass

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        passing = isinstance(error, ServerError) and error.status in _PASSING_STATUSES
        if not (passing or isinstance(error, httpx.TransportError)):
            return False
        now = time.monotonic()
        if now >= self._deadline:
            return True
        self._failing_since = self._failing_since or now
        if now - self._failing_since >= self._connection.patience:
            reason = str(error) or type(error).__name__
            raise UnreachableError(f"no answer from {self._connection.url}: {reason}") from error
        pause = self._pause * _JITTER.uniform(0.5, 1)
        await self._connection.transport.sleep(min(pause, self._deadline - now))
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        return True
