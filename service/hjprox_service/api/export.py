"""A journal as CSV or `.npz`, sent piece by piece so that its size doesn't matter.

Both have a row for each evaluation, in the order that they finished. Where terms differ in their
entries or blocks, the shorter rows are padded.
"""

import csv
import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib import format as npy

from hjprox.base.arrays import Array
from hjprox_service.store.journal import JournalReader, Record

_CHUNK_BYTES = 2**18
# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_MARKS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


@dataclass
class _Extent:
    rows: int = 0
    entries: int = 0
    blocks: int = 1
    error_length: int = 1

    @classmethod
    def of(cls, journal: JournalReader) -> "_Extent":
        extent = cls()
        for record in journal:
            extent.rows += len(record.points)
            extent.entries = max(extent.entries, record.points.shape[1])
            extent.blocks = max(extent.blocks, record.outcome.values.shape[1])
            extent.error_length = max(extent.error_length, *map(len, _errors(record)))
        return extent


def _errors(record: Record) -> list[str]:
    return [record.outcome.errors.get(row, "") for row in range(len(record.points))]


def _seconds_each(record: Record) -> float:
    return record.outcome.seconds / len(record.points)


def _as_text_cell(text: str) -> str:
    text = text.replace("\0", "")
    return f"'{text}" if text.lstrip().startswith(_FORMULA_MARKS) else text


def csv_chunks(journal: JournalReader) -> Iterator[bytes]:
    with closing(journal):
        extent, text = _Extent.of(journal), io.StringIO()
        blocks = extent.blocks if extent.blocks > 1 else 0
        table = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        names = [f"x{i}" for i in range(extent.entries)] + [f"block{i}" for i in range(blocks)]
        text.write(",".join(["evaluation", "term", "value", "seconds", "error", *names]) + "\r\n")
        for record in journal:
            for row, error in enumerate(_errors(record)):
                point, values = record.points[row].tolist(), record.outcome.values[row].tolist()
                cells = [record.serial + row, record.term, sum(values), _seconds_each(record)]
                cells += [_as_text_cell(error), *point, *[""] * (extent.entries - len(point))]
                table.writerow(cells + (values + [""] * blocks)[:blocks])
            if text.tell() >= _CHUNK_BYTES:
                yield text.getvalue().encode(errors="replace")
                text.seek(0)
                text.truncate()
        yield text.getvalue().encode(errors="replace")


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


def _padded(rows: Array, width: int) -> Array:
    if rows.shape[1] == width:
        return rows
    return np.hstack([rows, np.full((len(rows), width - rows.shape[1]), np.nan)])


def _columns(extent: _Extent) -> dict[str, tuple[str, tuple[int, ...], Callable[[Record], Any]]]:
    """For each array: its type, the shape of a row, and a record's rows."""
    columns: dict[str, tuple[str, tuple[int, ...], Callable[[Record], Any]]] = {
        "evaluation": ("<i8", (), lambda r: range(r.serial, r.serial + len(r.points))),
        "term": ("<i8", (), lambda r: [r.term] * len(r.points)),
        "value": ("<f8", (), lambda r: [sum(row) for row in r.outcome.values.tolist()]),
        "seconds": ("<f8", (), lambda r: [_seconds_each(r)] * len(r.points)),
        "error": (f"<U{extent.error_length}", (), _errors),
        "x": ("<f8", (extent.entries,), lambda r: _padded(r.points, extent.entries)),
    }
    if (blocks := extent.blocks) > 1:
        columns["blocks"] = ("<f8", (blocks,), lambda r: _padded(r.outcome.values, blocks))
    return columns


def npz_chunks(journal: JournalReader) -> Iterator[bytes]:
    pipe = _Pipe()
    with closing(journal), zipfile.ZipFile(pipe, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as npz:
        extent = _Extent.of(journal)
        for name, (dtype, row_shape, rows_of) in _columns(extent).items():
            header = {"descr": dtype, "fortran_order": False, "shape": (extent.rows, *row_shape)}
            with npz.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array_header_1_0(member, header)
                for record in journal:
                    member.write(np.asarray(rows_of(record), dtype).tobytes())
                    if len(pipe.held) >= _CHUNK_BYTES:
                        yield pipe.take()
    yield pipe.take()
