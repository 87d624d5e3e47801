"""A result as sheets of cells, for CSV files and workbooks. Numbers keep all their digits."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hjprox.display.tables import errors_of, names_of, remark, summarise, verdict
from hjprox.display.text import run_facts
from hjprox.result import Progress, Result
from hjprox_client.files.errors import FileError

Cell = str | float | None
Sheet = Iterable[Iterable[Cell]]

# A spreadsheet would take text that starts so for a formula. A quote before it keeps it text.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_576, 16_384
# The rest of a longer history would take minutes to write, and .npz holds it all.
_MOST_HISTORY_ROWS = 10_000


def guarded(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def answer_sheet(result: Result) -> Sheet:
    """A row for each named parameter. Otherwise `x`, as a headed column or a bare grid."""
    x, errors = np.atleast_1d(result.x), errors_of(result).tolist()
    if result.estimates:
        yield ["name", "value", "standard_error", "start", "lower", "upper", "note"]
        for each, error in zip(result.estimates, errors, strict=True):
            yield [each.name, each.value, error, each.start, each.lower, each.upper, remark(each)]
    elif x.ndim > 1:
        yield from x.reshape(len(x), -1).tolist()
    elif result.uncertainty:
        yield ["x", "standard_error"]
        yield from zip(x.tolist(), errors, strict=True)
    else:
        yield ["x"]
        yield from x[:, None].tolist()


def outputs_sheet(result: Result) -> Sheet:
    """A row for each measurement, and for each entry of an output that has none."""
    yield ["output", "term", "index", "at", "measured", "simulated", "residual", "sigma"]
    for each in result.comparisons:
        shape, at = each.measured.shape, each.at
        times = math.nan if at is None else at.reshape(at.shape + (1,) * (len(shape) - at.ndim))
        sigma = math.nan if each.sigma is None else each.sigma
        arrays = (times, each.measured, each.simulated, each.residuals, sigma)
        columns = np.column_stack([np.broadcast_to(array, shape).ravel() for array in arrays])
        for index, row in enumerate(columns.tolist()):
            yield [each.output, each.term, index, *row]
    compared = {each.output for each in result.comparisons}
    for name, values in result.outputs.items():
        for index, value in enumerate([] if name in compared else values.ravel().tolist()):
            yield [name, None, index, None, None, value, None, None]


def _summary_sheet(result: Result, title: str) -> Sheet:
    yield from [["job", title]] if title else []
    yield ["status", result.status.value]
    yield ["message", verdict(result.status, result.message)]
    yield from run_facts(result)
    yield from (["warning", warning] for warning in result.warnings)
    for table in summarise(result):
        if table.title not in ("Parameters", "Minima"):
            yield from [[], [table.title], *filter(None, [table.header]), *table.rows]
            yield from ([note] for note in table.notes)


def _sheets(result: Result, title: str) -> Iterator[tuple[str, Sheet]]:
    yield "Parameters" if result.estimates else "Solution", answer_sheet(result)
    yield "Summary", _summary_sheet(result, title)
    if result.outputs:
        yield "Outputs", outputs_sheet(result)
    fit = result.uncertainty
    names: list[Cell] = [*names_of(result)] if fit or result.minima else []
    if fit:
        if result.x.ndim > 1:
            yield "Standard errors", fit.standard_errors.reshape(len(result.x), -1).tolist()
        rows = zip(names, fit.correlation.tolist(), strict=True)
        yield "Correlations", [[None, *names], *([name, *row] for name, row in rows)]
    if fit and fit.draws is not None:
        yield "Draws", [names, *fit.draws.reshape(len(fit.draws), -1).tolist()]
    if result.minima:
        minima = ([each.fun, each.starts, *each.x.ravel().tolist()] for each in result.minima)
        yield "Minima", [["objective", "starts", *names], *minima]
    stride = len(result.history) // _MOST_HISTORY_ROWS + 1
    history = (dict(row).values() for row in result.history[::-stride][::-1])
    yield "History", [list(Progress.model_fields), *history]


def _is_blank(cell: Cell) -> bool:
    return cell is None or (isinstance(cell, float) and not math.isfinite(cell))


def as_csv(sheet: Sheet) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        ("" if _is_blank(c) else guarded(c) if isinstance(c, str) else repr(c) for c in row)
        for row in sheet
    )
    # Without the mark, Excel reads a name such as µ in a code page.
    content = text.getvalue()
    return content.encode("ascii" if content.isascii() else "utf-8-sig", errors="replace")


def as_workbook(result: Result, title: str) -> bytes:
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    _check_size(result)
    book = Workbook(write_only=True)
    for name, rows in _sheets(result, title):
        page = book.create_sheet(name)
        for column in range(1, 9):  # As wide as a number with all its digits.
            page.column_dimensions[get_column_letter(column)].width = 18
        for row in rows:
            page.append([None if _is_blank(value) else _cell(page, value) for value in row])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _check_size(result: Result) -> None:
    x = np.atleast_1d(result.x)
    outputs = [*result.outputs.values(), *(each.measured for each in result.comparisons)]
    rows = max(len(x), sum(each.size for each in outputs))
    columns = x.size + 2 if result.uncertainty or result.minima else x.size // len(x)
    if rows >= _EXCEL_ROWS or columns > _EXCEL_COLUMNS:
        raise FileError("the result is too large for a workbook; save it as .npz or .csv")


def _cell(page: Any, value: Cell) -> Any:
    """openpyxl would round a number to 16 digits, and take text after = for a formula."""
    from openpyxl.cell import WriteOnlyCell

    is_text = isinstance(value, str)
    cell = WriteOnlyCell(page, _NOT_IN_XML.sub("\ufffd", str(value)))
    cell.data_type = "s" if is_text else "n"
    return cell
