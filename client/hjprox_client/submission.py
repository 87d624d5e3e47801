"""Turns a problem into a request's body, and sends its large arrays ahead of it."""

import hashlib
import io
import json
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from pydantic import BaseModel
from pydantic_core import PydanticSerializationError

from hjprox import Options, Problem
from hjprox_client.connection import Connection
from hjprox_client.errors import ApiError, ClientError, InvalidRequestError
from hjprox_client.models import MISSING_UPLOAD

# Past this many numbers, JSON costs more to write and read than two further requests do.
_LARGEST_INLINE = 10_000
# Deleting a job frees its arrays, which can happen between our upload and our submission.
_UPLOAD_ROUNDS = 3

_Answer = TypeVar("_Answer", bound=BaseModel)


class Submission:
    def __init__(self, problem: Problem, options: dict[str, Any], name: str = "") -> None:
        self._uploads: dict[str, bytes] = {}
        parts = {"problem": Problem.model_validate(problem), "options": Options(**options)}
        context = {"store_array": self._keep_if_large}
        try:
            body = {
                key: part.model_dump(mode="json", context=context, exclude_none=True)
                for key, part in parts.items()
            }
        except PydanticSerializationError as error:
            raise ClientError(f"the problem can't be sent to a service: {error}") from error
        self._body = json.dumps({**body, "name": name}, separators=(",", ":")).encode()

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
        self._uploads[digest] = content
        return digest

    async def send(
        self, connection: Connection, path: str, answer: type[_Answer], key: str | None = None
    ) -> _Answer:
        headers = {"Content-Type": "application/json"} | ({"Idempotency-Key": key} if key else {})
        rounds_left = _UPLOAD_ROUNDS
        while True:
            await self._upload(connection)
            rounds_left -= 1
            try:
                return await connection.fetch(
                    answer, "POST", path, content=self._body, headers=headers
                )
            except InvalidRequestError as error:
                if error.type != MISSING_UPLOAD or not rounds_left:
                    raise

    async def _upload(self, connection: Connection) -> None:
        for digest, content in self._uploads.items():
            path = f"/v1/arrays/{digest}"
            try:
                await connection.request("HEAD", path)
            except ApiError:
                # An answer to HEAD has no body. If more is wrong than a 404, PUT will say what.
                headers = {"Content-Type": "application/octet-stream"}
                await connection.request("PUT", path, content=content, headers=headers)
