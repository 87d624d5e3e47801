"""Prox calls on a service. A function is uploaded once, however many calls are made on it."""

import asyncio
import hashlib
from contextlib import suppress
from typing import Any

from hjprox.single import ProxEstimate, ProxRequest
from hjprox_client.connection import Connection
from hjprox_client.errors import ClientError, ProxFailedError
from hjprox_client.events import Notices
from hjprox_client.models import ProxInfo
from hjprox_client.submission import Uploads, encode, key_headers, post

# How long the service may hold one request. Within it a short call needs no second one.
_LONGEST_WAIT = 5.0
# A splitting alternates between a few functions. One that is forgotten is just uploaded again.
_FUNCTIONS_REMEMBERED = 64


def _identity(node: Any) -> Any:
    """One object may pickle to other bytes the next time, but keeps its digest."""
    if not isinstance(node, dict):
        return node
    if {"pickle", "python"} <= node.keys() and node.get("digest"):
        return node | {"pickle": ""}
    return {name: _identity(value) for name, value in node.items()}


class ProxCalls:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._wait = {"wait": min(_LONGEST_WAIT, connection.timeout / 2)}
        self._uploaded: dict[bytes, str] = {}

    async def make(self, call: ProxRequest, name: str, key: str | None) -> ProxEstimate:
        """A call with no key of its caller's can't be asked for again, so it is not left behind."""
        answer = await self._submit(call, name, key)
        path, notices = f"/v1/jobs/{answer.job.id}", Notices()
        try:
            while not answer.job.state.ended:
                following = f"/v1/prox/{answer.job.id}"
                answer = await self._connection.fetch(ProxInfo, "GET", following, params=self._wait)
                notices.see(answer.job)
        except (KeyboardInterrupt, asyncio.CancelledError):
            await self._tidy(key, "POST", f"{path}/cancel")
            raise
        if answer.estimate is None:
            raise ProxFailedError(answer.job, None)
        await self._tidy(key, "DELETE", path)
        return answer.estimate

    async def _submit(self, call: ProxRequest, name: str, key: str | None) -> ProxInfo:
        # Pickled for each call, since the data that it holds may have changed.
        arrays = Uploads()
        function = arrays.dump(call.f)
        identity = hashlib.sha256(encode(_identity(function))).digest()
        body = call.model_dump(mode="json", exclude={"f"}, exclude_none=True) | {"name": name}

        async def upload(connection: Connection) -> None:
            content = encode(function)
            digest = hashlib.sha256(content).hexdigest()
            await arrays.send(connection)
            await connection.request("PUT", f"/v1/functions/{digest}", content=content)
            if len(self._uploaded) >= _FUNCTIONS_REMEMBERED:
                self._uploaded.clear()
            self._uploaded[identity] = digest
            body["f"] = {"sha256": digest}

        if digest := self._uploaded.get(identity):
            body["f"] = {"sha256": digest}
        else:
            await upload(self._connection)
        headers, wait = key_headers(key), self._wait
        return await post(
            self._connection, ProxInfo, "/v1/prox", body, upload, headers, params=wait
        )

    async def _tidy(self, key: str | None, method: str, path: str) -> None:
        if not key:
            with suppress(ClientError):
                await self._connection.request(method, path)
