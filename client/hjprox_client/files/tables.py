"""Tables of numbers, as spreadsheets save them. Nothing doubtful is guessed at."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.schema import unknown
from hjprox_client.files.cells import Row
from hjprox_client.files.decoding import plain_name
from hjprox_client.files.errors import FileError
from hjprox_client.files.numerals import Mark, is_missing, read_plain, readings

Column = str | int

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|somme|totale|average|mean):?", re.IGNORECASE
)
_LONGEST_QUOTED_CELL = 40


@dataclass
class Table:
    header: list[str]
    """Empty if the table has none."""
    rows: list[Row]
    decimal: Mark | None
    """The decimal mark, if the user gave it."""
    usual_decimal: Mark | None
    """The mark that goes without saying for this delimiter, when no cell shows another."""

    def read(self, columns: Sequence[Column] | None) -> Array:
        """The chosen columns, or all of them, side by side."""
        if not self.rows:
            raise FileError("the table holds no numbers")
        self._refuse_odd_rows()
        indices = [self._index(column) for column in columns] if columns else self._all_columns()
        return np.column_stack([self._read_column(index) for index in indices])

    def _refuse_odd_rows(self) -> None:
        for row in self.rows:
            if self.header and row.width > len(self.header):
                raise FileError(
                    f"row {row.number}, column {row.width}: the row is longer than the header, "
                    f"which ends at column {len(self.header)}"
                )
        last = self.rows[-1]
        for index, cell in enumerate(last.cells):
            if _SUMMARY.fullmatch(cell) and sum(cell in row.cells for row in self.rows) == 1:
                raise self._error(last, index, "marks a summary, not data; remove the row")

    def _all_columns(self) -> list[int]:
        width = max(len(self.header), *(row.width for row in self.rows))
        named = [*self.header, *[""] * width]
        used = [i for i in range(width) if named[i] or any(_cell(row, i) for row in self.rows)]
        if self.header and not named[used[0]]:
            raise FileError(
                f"column {used[0] + 1} has no name, so it may only label the rows; "
                "say which to read with column or columns"
            )
        # Only a header can show that an empty column between others is a mere spacer.
        return used if self.header else list(range(used[0], width))

    def _index(self, column: Column) -> int:
        if isinstance(column, int):
            width = max(row.width for row in self.rows)
            if not 1 <= column <= width:
                raise FileError(f"there is no column {column}: they count from 1 to {width}")
            return column - 1
        found = [i for i, name in enumerate(self.header) if name == column] or [
            i for i, name in enumerate(self.header) if plain_name(name) == plain_name(column)
        ]
        if len(found) > 1:
            raise FileError(
                f"columns {found[0] + 1} and {found[1] + 1} are both named {column!r}; "
                "choose one by its number"
            )
        if not self.header:
            raise FileError(f"there is no header to find {column!r} in; choose by number, from 1")
        if not found:
            raise FileError(unknown("column", column, filter(None, self.header)))
        return found[0]

    def _read_column(self, index: int) -> list[float]:
        texts = [_cell(row, index) for row in self.rows]
        telling = (next(iter(cell)) for cell in map(readings, texts) if len(cell) == 1)
        mark = self.decimal or next(telling, None)
        if mark and (values := read_plain(texts, mark)):
            return values
        cells = [readings(text) for text in texts]
        for row, cell in zip(self.rows, cells, strict=True):
            if not cell:
                raise self._no_number(row, index)
        if mark is None:
            doubtful = [r for r, c in zip(self.rows, cells, strict=True) if c["."] != c[","]]
            mark = self._decimal_elsewhere if doubtful else "."
            if mark is None:
                complaint = "may have a decimal mark or a thousands separator"
                raise self._error(doubtful[0], index, f"{complaint}; give decimal: '.' or ','")
        for row, cell in zip(self.rows, cells, strict=True):
            if mark not in cell:
                raise self._error(row, index, f"doesn't fit the column's decimal mark, {mark!r}")
        return [cell[mark] for cell in cells]

    @cached_property
    def _decimal_elsewhere(self) -> Mark | None:
        cells = [readings(cell) for row in self.rows for cell in row.cells]
        shown = {next(iter(cell)) for cell in cells if len(cell) == 1}
        if shown:
            return shown.pop() if len(shown) == 1 else None
        has_comma = any("," in cell and readings(cell) for row in self.rows for cell in row.cells)
        return None if has_comma else self.usual_decimal

    def _no_number(self, row: Row, index: int) -> FileError:
        cell = _cell(row, index)
        if is_missing(cell):
            return self._error(row, index, "is a missing value" if cell else "has no value")
        advice = ""
        if row is self.rows[0] and not self.header and not row.is_text:
            advice = "; if this row names the columns, give header: true"
        if not any(readings(_cell(other, index)) for other in self.rows):
            advice = "; say which columns to read with column or columns"
        return self._error(row, index, f"is not a number{advice}")

    def _error(self, row: Row, index: int, complaint: str) -> FileError:
        name = self.header[index] if index < len(self.header) else ""
        cell = _cell(row, index)[:_LONGEST_QUOTED_CELL]
        place = f"row {row.number}, column {index + 1}" + (f" ({name})" if name else "")
        return FileError(f"{place}: {repr(cell) if cell else 'the cell'} {complaint}")


def _cell(row: Row, index: int) -> str:
    return row.cells[index] if index < len(row.cells) else ""
