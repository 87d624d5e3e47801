"""A result as the store holds it: JSON, with each large array beside it as an `.npy` file.

A fit's outputs and covariance may be millions of numbers, and are published many times a second.
In binary they take a twentieth of the time to write, and one that hasn't changed is not rewritten.
"""

import hashlib
import io
import json
import re
import zipfile
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic_core import to_json

from hjprox import Result
from hjprox.base.arrays import Array
from hjprox_client.models import RESULT_MEMBER

# Below this many numbers, a row of its own costs more than the array's JSON does.
_LARGEST_INLINE = 1_000
# Written at a time, so that other requests get their turn and memory stays that of the arrays.
_NUMBERS_AT_ONCE = 2**15
# No text can match, since within a JSON string each quotation mark is escaped.
_POINTER = re.compile(r'\{"sha256":"([0-9a-f]{64})"\}')


@dataclass(frozen=True)
class StoredResult:
    text: str
    """The result's JSON, in which `{"sha256": ...}` stands for each of `arrays`."""
    arrays: Mapping[str, bytes]

    @classmethod
    def of(cls, result: Result, *, exclude: set[str]) -> Self:
        arrays: dict[str, bytes] = {}

        def keep_if_large(array: Array) -> str | None:
            if array.size <= _LARGEST_INLINE:
                return None
            np.save(file := io.BytesIO(), array, allow_pickle=False)
            digest = hashlib.sha256(file.getbuffer()).hexdigest()
            arrays[digest] = file.getvalue()
            return digest

        text = result.model_dump_json(exclude=exclude, context={"store_array": keep_if_large})
        return cls(text, arrays)

    def _array(self, digest: str) -> Any:
        return np.load(io.BytesIO(self.arrays[digest]), allow_pickle=False)

    def parse(self) -> Result:
        return Result.model_validate_json(self.text, context={"load_array": self._array})

    def json_chunks(self) -> Iterator[bytes]:
        """The JSON with every array written out."""
        for place, part in enumerate(_POINTER.split(self.text)):
            yield from _json_of(self._array(part)) if place % 2 else [part.encode()]

    def archive(self) -> bytes:
        """The text and the arrays as they are, in a zip file that `numpy.load` opens."""
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            archive.writestr(RESULT_MEMBER, self.text)
            for digest, content in self.arrays.items():
                archive.writestr(f"{digest}.npy", content)
        return file.getvalue()


def digests_in(text: str) -> set[str]:
    return set(_POINTER.findall(text))


def without(text: str, fields: Collection[str]) -> str:
    if not fields:
        return text
    kept = {name: value for name, value in json.loads(text).items() if name not in fields}
    return to_json(kept).decode()


def _json_of(array: Array) -> Iterator[bytes]:
    rows_at_once = _NUMBERS_AT_ONCE // array[0].size
    for start in range(0, len(array), rows_at_once or 1):
        opening = b"," if start else b"["
        if rows_at_once:
            rows = array[start : start + rows_at_once].tolist()
            yield opening + to_json(rows, inf_nan_mode="null")[1:-1]
        else:
            yield opening
            yield from _json_of(array[start])
    yield b"]"
