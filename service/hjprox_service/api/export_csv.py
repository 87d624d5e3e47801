"""A job's evaluations as CSV, sent as the journal is read."""

import csv
import io
import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from hjprox_service.api.export_table import CHUNK_BYTES, Table, seconds_each
from hjprox_service.store.journal import Record

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_MARKS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")
_FIRST_COLUMNS = ["evaluation", "term", "value", "seconds", "error"]


def _as_text_cell(text: str) -> str:
    text = text.replace("\0", "")
    return f"'{text}" if text.lstrip().startswith(_FORMULA_MARKS) else text


def _header(table: Table) -> str:
    numbered = [f"x{i}" for i in range(table.unnamed_entries)]
    numbered += [f"block{i}" for i in range(table.blocks)]
    taken = {*_FIRST_COLUMNS, *numbered}

    def quoted(name: str, what: str) -> str:
        """Always in quotes, since some spreadsheets would split it at a semicolon."""
        while (cell := _as_text_cell(name)) in taken:
            name = f"{what} {name}"
        taken.add(cell)
        return '"' + cell.replace('"', '""') + '"'

    parameters = [quoted(name, "parameter") for name in table.parameters]
    outputs = [
        quoted(f"{name}[{','.join(map(str, index))}]" if index else name, "output")
        for name, shape in table.outputs
        for index in np.ndindex(shape)
    ]
    return ",".join([*_FIRST_COLUMNS, *parameters, *numbered, *outputs]) + "\r\n"


def _filled(cells: list[Any], width: int) -> list[Any]:
    return (cells + [""] * width)[:width]


def _rows(table: Table, record: Record) -> Iterator[list[Any]]:
    named, simulated = table.is_named(record), table.is_simulated(record)
    outputs = [(table.output(record, output), math.prod(output[1])) for output in table.outputs]
    totals, seconds = table.totals(record), seconds_each(record)
    for row, error in enumerate(table.errors(record)):
        point = record.points[row].tolist()
        cells = [record.serial + row, record.term, "" if simulated else totals[row], seconds]
        cells.append(error and _as_text_cell(error))
        cells += point if named else [""] * len(table.parameters)
        cells += _filled([] if named else point, table.unnamed_entries)
        if table.blocks:
            cells += _filled([] if simulated else record.outcome.values[row].tolist(), table.blocks)
        for values, size in outputs:
            cells += [""] * size if values is None else values[row].tolist()
        yield cells


def csv_chunks(table: Table) -> Iterator[bytes]:
    with closing(table.journal):
        yield _header(table).encode(errors="replace")
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        for record in table.journal:
            for cells in _rows(table, record):
                writer.writerow(cells)
                if text.tell() >= CHUNK_BYTES:
                    yield text.getvalue().encode(errors="replace")
                    text.seek(0)
                    text.truncate()
        yield text.getvalue().encode(errors="replace")
