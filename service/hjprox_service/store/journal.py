"""A job's finished evaluations, in a file that is only ever appended to.

Each record is one call of a black box: a mark, the body's length and CRC-32, and the body. A
reader passes over what is torn or damaged and goes on at the next mark, so a crash or a bad
sector costs only the records that it touched, and a copy made at any moment is a sound journal.
The one change that is made in place is to strike out a record, by spoiling its mark.
"""

import functools
import json
import mmap
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hjprox.base.arrays import Array
from hjprox.evaluation.protocol import Outcome, OutputShapes
from hjprox_service.errors import ServiceError
from hjprox_service.store.disk import make_folder, naming_a_full_disk, open_private, sync

VERSION = 2
FILE_NAME = "evaluations.journal"

_MARK = b"\xffhj\x7f"
# Mark, length of the body, its checksum.
_FRAME = struct.Struct("<4sQI")
# Version, serial, term, points, entries of a point, values of a point, seconds, and whether
# gradients follow. In format 1 a gradient is as long as a point.
_HEAD = struct.Struct("<HQIIIId?")
# From format 2 on: the entries of a point's gradient or Jacobian, and the length of the shapes.
# Then come the outputs' shapes as JSON, the points, values and gradients as doubles, and any
# errors as JSON.
_OUTPUTS_HEAD = struct.Struct("<QI")
_DOUBLE = np.dtype("<f8")


@dataclass(frozen=True, slots=True)
class Record:
    serial: int
    term: int
    points: Array
    """One row for each point. Once read back, the rows are flat, as are the gradients'."""
    outcome: Outcome

    def encode(self) -> bytes:
        outcome, count = self.outcome, len(self.points)
        arrays = [self.points, outcome.values]
        if has_gradients := outcome.gradients is not None:
            arrays.append(outcome.gradients)
        sizes = (count, self.points.size // count, outcome.values.shape[1])
        shapes = _encode_shapes(outcome.shapes)
        parts = [
            _HEAD.pack(VERSION, self.serial, self.term, *sizes, outcome.seconds, has_gradients),
            _OUTPUTS_HEAD.pack(has_gradients * arrays[-1].size // count, len(shapes)),
            shapes,
        ]
        parts += [array.astype(_DOUBLE, copy=False).tobytes() for array in arrays]
        if outcome.errors:
            parts.append(
                json.dumps({int(row): text for row, text in outcome.errors.items()}).encode()
            )
        body = b"".join(parts)
        return _FRAME.pack(_MARK, len(body), zlib.crc32(body)) + body


# Every record of a simulator has the same shapes, as a rule.
@functools.lru_cache(maxsize=64)
def _encode_shapes(shapes: OutputShapes) -> bytes:
    return json.dumps(shapes, separators=(",", ":")).encode() if shapes else b""


@functools.lru_cache(maxsize=64)
def _decode_shapes(text: bytes) -> OutputShapes:
    return tuple((name, tuple(shape)) for name, shape in json.loads(text or "[]"))


def _check_version(body: bytes) -> None:
    if (version := int.from_bytes(body[:2], "little")) > VERSION:
        raise ServiceError(
            f"the job's journal has format version {version}, and this hjprox reads up to "
            f"version {VERSION}: upgrade hjprox"
        )


def _decode(body: bytes) -> Record:
    version, serial, term, count, entries, blocks, seconds, has_gradients = _HEAD.unpack_from(body)
    start, derivatives, shapes = _HEAD.size, entries, b""
    if version > 1:
        derivatives, length = _OUTPUTS_HEAD.unpack_from(body, start)
        start += _OUTPUTS_HEAD.size + length
        shapes = body[start - length : start]
    arrays = []
    for width in (entries, blocks, derivatives)[: 2 + has_gradients]:
        arrays.append(np.ndarray((count, width), _DOUBLE, body, start))
        start += arrays[-1].nbytes
    errors = json.loads(body[start:]) if start < len(body) else {}
    outcome = Outcome(
        values=arrays[1],
        seconds=seconds,
        errors={int(row): text for row, text in errors.items()},
        gradients=arrays[2] if has_gradients else None,
        shapes=_decode_shapes(shapes),
    )
    return Record(serial, term, arrays[0], outcome)


class JournalReader:
    """The journal as it was when this was opened."""

    def __init__(self, folder: Path) -> None:
        path = folder / FILE_NAME
        self._content: mmap.mmap | bytes = b""
        if path.exists() and path.stat().st_size:
            with path.open("rb") as file:
                self._content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    def _body(self, offset: int) -> bytes | None:
        start = offset + _FRAME.size
        if start > len(self._content):
            return None
        _, length, checksum = _FRAME.unpack_from(self._content, offset)
        if not _HEAD.size <= length <= len(self._content) - start:
            return None
        body = self._content[start : start + length]
        return body if zlib.crc32(body) == checksum else None

    def _bodies(self) -> Iterator[tuple[int, bytes]]:
        offset = 0
        while (offset := self._content.find(_MARK, offset)) >= 0:
            if body := self._body(offset):
                _check_version(body)
                yield offset, body
            offset += _FRAME.size + len(body) if body else 1

    def __iter__(self) -> Iterator[Record]:
        return (_decode(body) for _, body in self._bodies())

    def placed(self) -> Iterator[tuple[int, Record]]:
        """Each record with its offset, for `at`."""
        return ((offset, _decode(body)) for offset, body in self._bodies())

    def heads(self) -> Iterator[tuple[int, int, int]]:
        """Each record's offset, serial and term, which is quicker than to decode it."""
        for offset, body in self._bodies():
            _, serial, term, *_ = _HEAD.unpack_from(body)
            yield offset, serial, term

    def at(self, offset: int) -> Record:
        _, length, _ = _FRAME.unpack_from(self._content, offset)
        return _decode(self._content[offset + _FRAME.size : offset + _FRAME.size + length])

    def close(self) -> None:
        if isinstance(self._content, mmap.mmap):
            self._content.close()


def strike_out(folder: Path, offsets: Iterable[int]) -> None:
    """Have readers pass over these records from now on."""
    with naming_a_full_disk(), (folder / FILE_NAME).open("r+b", buffering=0) as file:
        for offset in offsets:
            os.pwrite(file.fileno(), b"\0", offset)
        os.fsync(file.fileno())


class JournalWriter:
    def __init__(self, folder: Path) -> None:
        with naming_a_full_disk():
            make_folder(folder)
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
            self._descriptor = open_private(folder / FILE_NAME, flags)
            sync(folder)
        self.size = os.fstat(self._descriptor).st_size

    def append(self, records: bytes) -> None:
        """On return they outlive this process. After `sync` they outlive a power cut too."""
        unwritten = memoryview(records)
        with naming_a_full_disk():
            while unwritten:
                unwritten = unwritten[os.write(self._descriptor, unwritten) :]
        self.size += len(records)

    def sync(self) -> None:
        with naming_a_full_disk():
            os.fsync(self._descriptor)

    def close(self) -> None:
        os.close(self._descriptor)
