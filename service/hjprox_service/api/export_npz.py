"""A job's evaluations as `.npz`, sent piece by piece in bounded memory.

An `.npy` header states its array's length, so the rows must be counted before the first value is
sent. The header may hold any spaces before that length, and those keep the connection alive.
"""

import io
import json
import math
import re
import time
import zipfile
from array import array
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from hjprox.base.arrays import Array, Shape
from hjprox_service.api.export_table import CHUNK_BYTES, Table, seconds_each
from hjprox_service.failures import gist
from hjprox_service.store.journal import Record

# While one array is sent, those that follow are gathered from the same reading, up to this size.
_GATHERED_BYTES = 64 * 2**20
# NumPy pads every text to the longest. `error` is no wider than keeps it to this many characters
# in all, or to its share of padding, but always has room for an exception's line.
_ERROR_CHARACTERS = 2**18
_PADDING = 4
_NARROWEST_ERROR = 60
_FIRST_HEADER = b"{'descr': '<i8', 'fortran_order': False, 'shape': "
# With the ten bytes before it a multiple of 64, as NumPy has it, and spaces for over an hour.
_FIRST_HEADER_BYTES = 4086
_ROOM_FOR_THE_LENGTH = 32
_KEEP_ALIVE_SECONDS = 1.0
# What would give a member's name a meaning as a path.
_NOT_IN_A_NAME = re.compile(r"[%/\\:\x00-\x1f\ud800-\udfff]|\.(?=npy$)")


class _Pipe(io.RawIOBase):
    """Takes what zipfile writes. Since it can't seek, zipfile never goes back."""

    def __init__(self) -> None:
        self.held = bytearray()

    def write(self, data: Any) -> int:
        self.held += data
        return len(data)

    def take(self) -> bytes:
        taken = bytes(self.held)
        self.held.clear()
        return taken


@dataclass(frozen=True)
class _Column:
    name: str
    dtype: str
    row_shape: Shape
    rows_of: Callable[[Record], Any]

    def size(self, rows: int) -> int:
        return rows * math.prod(self.row_shape) * np.dtype(self.dtype).itemsize

    def encode(self, record: Record) -> bytes:
        return np.asarray(self.rows_of(record), self.dtype).tobytes()


@dataclass
class _Census:
    """The records of the first reading. Later readings keep to them, whatever the job does."""

    offsets: "array[int]" = field(default_factory=lambda: array("q"))
    numbers: "array[int]" = field(default_factory=lambda: array("q"))
    longest_error: int = 1
    error_characters: int = 0

    def add(self, table: Table, offset: int, record: Record) -> None:
        self.offsets.append(offset)
        self.numbers.extend(range(record.serial, record.serial + len(record.points)))
        lengths = list(map(len, table.errors(record)))
        self.longest_error = max(self.longest_error, *lengths)
        self.error_characters += sum(lengths)

    @property
    def error_width(self) -> int:
        room = max(_ERROR_CHARACTERS, _PADDING * self.error_characters) // (len(self.numbers) or 1)
        return min(self.longest_error, max(room, _NARROWEST_ERROR))


def _padded(rows: Array | None, count: int, width: int) -> Array:
    if rows is not None and rows.shape[1] == width:
        return rows
    padded = np.full((count, width), np.nan)
    if rows is not None:
        padded[:, : rows.shape[1]] = rows[:, :width]
    return padded


def _columns(table: Table, width: int) -> list[_Column]:
    def blocks(record: Record) -> Array:
        values = None if table.is_simulated(record) else record.outcome.values
        return _padded(values, len(record.points), table.blocks)

    def values_of(output: tuple[str, Shape], record: Record) -> Array:
        return _padded(table.output(record, output), len(record.points), math.prod(output[1]))

    entries = table.entries
    columns = [
        _Column("term", "<i8", (), lambda r: [r.term] * len(r.points)),
        _Column("value", "<f8", (), table.totals),
        _Column("seconds", "<f8", (), lambda r: [seconds_each(r)] * len(r.points)),
        _Column("error", f"<U{width}", (), lambda r: [gist(e, width) for e in table.errors(r)]),
        _Column("x", "<f8", (entries,), lambda r: _padded(r.points, len(r.points), entries)),
    ]
    if table.blocks:
        columns.append(_Column("blocks", "<f8", (table.blocks,), blocks))
    for name, shape in table.outputs:
        safe = _NOT_IN_A_NAME.sub(lambda found: f"%{ord(found[0]):02X}", name)
        columns.append(_Column(f"output_{safe}", "<f8", shape, partial(values_of, (name, shape))))
    return columns


class _Export:
    def __init__(self, table: Table, npz: zipfile.ZipFile, pipe: _Pipe) -> None:
        self._table, self._npz, self._pipe, self._census = table, npz, pipe, _Census()
        self._sent_at = time.monotonic()

    def chunks(self) -> Iterator[bytes]:
        yield from self._count()
        columns = _columns(self._table, self._census.error_width)
        while columns:
            first, gathered, room = columns.pop(0), {}, _GATHERED_BYTES
            while columns and (room := room - columns[0].size(len(self._census.numbers))) >= 0:
                gathered[columns.pop(0)] = bytearray()
            yield from self._send(first, gathered)
        if self._table.parameters:
            with self._npz.open("parameters.npy", "w") as member:
                npy.write_array(member, np.array(self._table.parameters))
        if self._census.error_width < self._census.longest_error:
            yield from self._send_long_errors()

    def _due(self) -> Iterator[bytes]:
        late = time.monotonic() - self._sent_at >= _KEEP_ALIVE_SECONDS
        if len(self._pipe.held) >= CHUNK_BYTES or (late and self._pipe.held):
            yield self._pipe.take()
            self._sent_at = time.monotonic()

    def _count(self) -> Iterator[bytes]:
        """Takes the census, while it sends the array `evaluation`."""
        # Not compressed, so that each byte leaves at once.
        with self._npz.open(zipfile.ZipInfo("evaluation.npy"), "w", force_zip64=True) as member:
            member.write(
                npy.magic(1, 0) + _FIRST_HEADER_BYTES.to_bytes(2, "little") + _FIRST_HEADER
            )
            yield self._pipe.take()
            left = _FIRST_HEADER_BYTES - len(_FIRST_HEADER)
            for offset, record in self._table.journal.placed():
                self._census.add(self._table, offset, record)
                late = time.monotonic() - self._sent_at >= _KEEP_ALIVE_SECONDS
                if late and left > _ROOM_FOR_THE_LENGTH:
                    left -= member.write(b" ")
                    yield from self._due()
            member.write(f"({len(self._census.numbers)},)}}".ljust(left - 1).encode() + b"\n")
            yield from self._write(member, np.asarray(self._census.numbers, "<i8").tobytes())

    def _write(self, member: IO[bytes], content: bytes | bytearray) -> Iterator[bytes]:
        for start in range(0, len(content), CHUNK_BYTES):
            member.write(content[start : start + CHUNK_BYTES])
            yield from self._due()

    def _open(self, name: str, dtype: str, shape: Shape) -> IO[bytes]:
        member = self._npz.open(f"{name}.npy", "w", force_zip64=True)
        npy.write_array_header_1_0(member, {"descr": dtype, "fortran_order": False, "shape": shape})
        return member

    def _records(self) -> Iterator[Record]:
        return map(self._table.journal.at, self._census.offsets)

    def _send(self, first: _Column, gathered: dict[_Column, bytearray]) -> Iterator[bytes]:
        """One reading of the journal."""
        rows = len(self._census.numbers)
        with self._open(first.name, first.dtype, (rows, *first.row_shape)) as member:
            for record in self._records():
                yield from self._write(member, first.encode(record))
                for column, content in gathered.items():
                    content += column.encode(record)
        for column, content in gathered.items():
            with self._open(column.name, column.dtype, (rows, *column.row_shape)) as member:
                yield from self._write(member, content)

    def _send_long_errors(self) -> Iterator[bytes]:
        """In full, the errors that `error` had to shorten: JSON text, from row to report."""

        def pieces() -> Iterator[bytes]:
            errors = (error for record in self._records() for error in self._table.errors(record))
            long = ((r, e) for r, e in enumerate(errors) if len(e) > self._census.error_width)
            for place, (row, error) in enumerate(long):
                yield f'{"," if place else "{"}"{row}":{json.dumps(error)}'.encode()
            yield b"}"

        with self._open("long_errors", f"|S{sum(map(len, pieces()))}", ()) as member:
            for piece in pieces():
                yield from self._write(member, piece)


def npz_chunks(table: Table) -> Iterator[bytes]:
    pipe = _Pipe()
    with (
        closing(table.journal),
        zipfile.ZipFile(pipe, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as npz,
    ):
        yield from _Export(table, npz, pipe).chunks()
    yield pipe.take()
