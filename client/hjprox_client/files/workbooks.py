"""A sheet of an Excel workbook as rows of text, so that it is read as any other table is."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import date, time, timedelta
from io import BytesIO
from typing import Any

from hjprox.base.schema import unknown
from hjprox_client.files.decoding import plain_name, visible
from hjprox_client.files.errors import FileError
from hjprox_client.files.numerals import Mark, readings
from hjprox_client.files.rows import Row, is_value, mark_comments
from hjprox_client.files.units import without_unit

UNCALCULATED = "=..."
"""Stands for a formula that was saved with no value, as programs other than spreadsheets do."""
_OLD_OR_LOCKED = b"\xd0\xcf\x11\xe0"


def read_sheet(
    data: bytes, sheet: str | int | None, names: Sequence[str], decimal: Mark | None
) -> list[Row]:
    if data.startswith(_OLD_OR_LOCKED):
        raise FileError("the workbook has a password, or is in the old format; save it as .xlsx")
    if not zipfile.is_zipfile(BytesIO(data)):
        raise FileError("this is no .xlsx workbook, or one cut short; if it is text, name it .csv")
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and the like, which we skip.
            sheets = dict(_sheets(data, sheet, decimal))
    except FileError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise.
        raise FileError(f"not a readable .xlsx workbook: {error}") from None
    return mark_comments(_only_fitting(sheets, names))


def _sheets(
    data: bytes, sheet: str | int | None, decimal: Mark | None
) -> Iterator[tuple[str, list[Row]]]:
    from openpyxl import load_workbook

    with (
        closing(load_workbook(BytesIO(data), read_only=True, data_only=True)) as values,
        closing(load_workbook(BytesIO(data), read_only=True)) as formulas,
    ):
        titles = [page.title for page in values.worksheets]
        for title in titles if sheet is None else [_title(sheet, titles)]:
            pairs = zip(_cells(values[title]), _cells(formulas[title]), strict=True)
            texts = ([_text(*cell, decimal) for cell in zip(*pair, strict=True)] for pair in pairs)
            yield title, [Row(n, cells) for n, cells in enumerate(texts, 1) if any(cells)]


def _cells(page: Any) -> Any:
    page.reset_dimensions()  # Some programs state a size that is too small.
    return page.iter_rows()


def _title(sheet: str | int, titles: list[str]) -> str:
    named = [title for title in titles if plain_name(title) == plain_name(str(sheet))]
    counted = titles[sheet - 1 : sheet] if isinstance(sheet, int) and sheet > 0 else []
    if named and counted and named != counted:
        raise FileError(f"sheet {sheet} is named {counted[0]!r}; quote a name, as in '{sheet}'")
    if not (named or counted):
        raise FileError(unknown("sheet", sheet, titles))
    return (named or counted)[0]


def _only_fitting(sheets: dict[str, list[Row]], names: Sequence[str]) -> list[Row]:
    filled = [t for t, rows in sheets.items() if any(is_value(c) for r in rows for c in r.cells)]
    fitting = [title for title in filled if _holds(sheets[title], names)] or filled
    if len(fitting) > 1:
        raise FileError(f"the workbook has the sheets {', '.join(fitting)}; say which with sheet")
    return sheets[fitting[0]] if fitting else next(iter(sheets.values()), [])


def _holds(rows: list[Row], names: Sequence[str]) -> bool:
    wanted = set(map(plain_name, names))
    return any(
        wanted <= {plain_name(form) for cell in row.cells for form in (cell, without_unit(cell))}
        for row in rows
    )


def _text(cell: Any, source: Any, decimal: Mark | None) -> str:
    value = cell.value
    if value is None:
        # A formula whose value is the empty text has another type.
        return UNCALCULATED if source.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(value, float):
        text = repr(value).replace(".", decimal or ".")
        # A number is beyond doubt, so 1.234 must not pass for a thousand and more.
        return text + "0" if len(set(readings(text).values())) > 1 else text
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return value.isoformat() if isinstance(value, date | time) else visible(str(value))
