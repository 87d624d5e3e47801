"""Turns a problem into a request's body, and sends its large arrays ahead of it."""

import hashlib
import io
import json
import secrets
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeVar
from urllib.parse import quote

import numpy as np
import scipy.sparse as sp
from pydantic import BaseModel
from pydantic_core import PydanticSerializationError

from hjprox import BlackBox, Options, Problem
from hjprox_client.connection import Connection
from hjprox_client.errors import ApiError, ClientError, InvalidRequestError
from hjprox_client.models import MISSING_UPLOAD, JobInfo

# Past this many numbers, JSON costs more to write and read than two further requests do.
_LARGEST_INLINE = 10_000
# Deleting a job frees its arrays, which can happen between our upload and our submission.
_UPLOAD_ROUNDS = 3

_Answer = TypeVar("_Answer", bound=BaseModel)


def encode(document: Any) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def key_headers(key: str | None) -> dict[str, str]:
    """Every submission has a key, so that a retry never makes a second job."""
    return {"Idempotency-Key": quote(key) if key else secrets.token_hex(16)}


class Uploads:
    """The large arrays of one request."""

    def __init__(self) -> None:
        self._arrays: dict[str, bytes] = {}

    def dump(self, model: BaseModel) -> dict[str, Any]:
        """The model as JSON, with a pointer for each array that is to be uploaded."""
        context = {"store_array": self._keep_if_large}
        try:
            return model.model_dump(mode="json", context=context, exclude_none=True)
        except PydanticSerializationError as error:
            raise ClientError(f"the problem can't be sent to a service: {error}") from error

    def _keep_if_large(self, array: Any) -> str | None:
        if array.size <= _LARGEST_INLINE:
            return None
        file = io.BytesIO()
        if sp.issparse(array):
            sp.save_npz(file, sp.csr_array(array), compressed=False)
        else:
            np.save(file, array, allow_pickle=False)
        content = file.getvalue()
        digest = hashlib.sha256(content).hexdigest()
        self._arrays[digest] = content
        return digest

    async def send(self, connection: Connection) -> None:
        for digest, content in self._arrays.items():
            path = f"/v1/arrays/{digest}"
            try:
                await connection.request("HEAD", path)
            except ApiError:
                # An answer to HEAD has no body. If more is wrong than a 404, PUT will say what.
                headers = {"Content-Type": "application/octet-stream"}
                await connection.request("PUT", path, content=content, headers=headers)


async def post(
    connection: Connection,
    answer: type[_Answer],
    path: str,
    document: dict[str, Any],
    upload: Callable[[Connection], Awaitable[None]],
    headers: Mapping[str, str],
    **content: Any,
) -> _Answer:
    """Post a document whose uploads have been made, and `upload` them again if they have gone."""
    content["headers"] = {"Content-Type": "application/json", **headers}
    rounds_left = _UPLOAD_ROUNDS
    while True:
        rounds_left -= 1
        try:
            return await connection.fetch(answer, "POST", path, content=encode(document), **content)
        except InvalidRequestError as error:
            if error.type != MISSING_UPLOAD or not rounds_left:
                raise
        await upload(connection)


class Submission:
    def __init__(self, problem: Problem, options: dict[str, Any], name: str = "") -> None:
        self._problem, self._uploads = Problem.model_validate(problem), Uploads()
        parts = {"problem": self._problem, "options": Options(**options)}
        body = {key: self._uploads.dump(part) for key, part in parts.items()}
        self._body: dict[str, Any] = {**body, "name": name}

    async def send(
        self,
        connection: Connection,
        path: str,
        answer: type[_Answer],
        headers: Mapping[str, str] | None = None,
    ) -> _Answer:
        await self._uploads.send(connection)
        return await post(connection, answer, path, self._body, self._uploads.send, headers or {})

    async def queue(self, connection: Connection, key: str | None) -> JobInfo:
        headers = key_headers(key)
        try:
            return await self.send(connection, "/v1/jobs", JobInfo, headers)
        except InvalidRequestError as error:
            # The key has a job, so this finds it or is refused again. It makes none.
            if error.field == "Idempotency-Key" and self._pickle_apart():
                return await self.send(connection, "/v1/jobs", JobInfo, headers)
            raise

    def _pickle_apart(self) -> bool:
        """Restate the request as the first release did. Returns whether that is any different."""
        changed = False
        for term, written in zip(self._problem.terms, self._body["problem"]["terms"], strict=True):
            if not isinstance(term, BlackBox):
                continue
            for field, value in (("function", term.function), ("gradient", term.gradient)):
                if _is_part(written.get(field)):
                    written[field] = self._uploads.dump(BlackBox(value))["function"]
                    changed = True
            for name, value in term.params.items():
                if _is_part(written["params"].get(name)):
                    alone = BlackBox("any:name", params={name: value})
                    written["params"] |= self._uploads.dump(alone)["params"]
                    changed = True
        return changed


def _is_part(written: Any) -> bool:
    return isinstance(written, dict) and {"pickle", "part"} <= written.keys()
