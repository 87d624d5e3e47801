"""Tables of numbers, as spreadsheets save them. Nothing doubtful is guessed at."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.schema import unknown
from hjprox_client.files.decoding import plain_name
from hjprox_client.files.errors import FileError
from hjprox_client.files.numerals import Mark, is_gap, is_missing, read_plain, readings
from hjprox_client.files.rows import Row, is_value
from hjprox_client.files.times import BadTime, Times, is_bare_clock, is_bare_date, is_time
from hjprox_client.files.units import without_unit
from hjprox_client.files.workbooks import UNCALCULATED

Column = str | int

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|somme|totale|average|mean):?", re.IGNORECASE
)
_CLOCK_NAME = re.compile(r"time|clock|zeit|heure|hora|\bora\b|tijd|\btid\b", re.IGNORECASE)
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
    times: Times = field(default_factory=Times)
    missing: bool = False
    """An empty cell is a missing measurement, and reads as NaN."""

    def read(self, columns: Sequence[Column] | None) -> Array:
        """The chosen columns, or all of them, side by side."""
        if not self.rows:
            raise FileError("the table holds no numbers")
        self._refuse_odd_rows()
        indices = [self._index(column) for column in columns] if columns else self._all_columns()
        if self.times != Times() and not any(map(self._holds_times, indices)):
            raise FileError("time_unit, since and day_first are for dates, and none is read here")
        return np.column_stack([self.read_column(index) for index in indices])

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
        used = [i for i in range(width) if named[i] or any(row.cell(i) for row in self.rows)]
        if self.header and not named[used[0]]:
            raise FileError(
                f"column {used[0] + 1} has no name, so it may only label the rows; "
                "say which to read with column or columns"
            )
        # Only a header can show that an empty column between others is a mere spacer.
        return used if self.header else list(range(used[0], width))

    def _index(self, column: Column) -> int:
        if isinstance(column, int):
            width = max(len(self.header), *(row.width for row in self.rows))
            if not 1 <= column <= width:
                raise FileError(f"there is no column {column}: they count from 1 to {width}")
            return column - 1
        found: list[int] = []
        for form in (str, plain_name):
            found = found or [i for i, name in enumerate(self.header) if form(name) == form(column)]
        bare = [plain_name(without_unit(name)) for name in self.header]
        found = found or [i for i, name in enumerate(bare) if name == plain_name(column)]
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

    def read_column(self, index: int) -> Array | list[float]:
        for row in self.rows:
            if row.doubt is not None and index >= row.doubt:
                raise FileError(
                    f"row {row.number}: a cell is missing, and the others don't line up with the "
                    "columns, so it can't be told which; write nan in its place"
                )
        if self._holds_times(index):
            return self._read_times(index)
        if not self.missing:
            return self._read_numbers(self.rows, index)
        known = np.array([not self._is_gap(row, index) for row in self.rows])
        values = np.full(len(known), np.nan)
        values[known] = self._read_numbers(list(compress(self.rows, known)), index)
        return values

    def _is_gap(self, row: Row, index: int) -> bool:
        if not is_gap(row.cell(index)):
            return False
        for other, cell in enumerate(row.cells):
            if other and self.header and readings(cell) and not self.header[other]:
                raise self._error(row, other, "stands under no name, so the row may have slipped")
        first = next((n for n, cell in enumerate(row.cells) if cell), index)
        if row.is_text and any(is_value(other.cell(first)) for other in self.rows):
            raise self._error(row, first, "is text among the measurements; put # before it")
        return True

    def _holds_times(self, index: int) -> bool:
        return is_time(next((row.cell(index) for row in self.rows if row.cell(index)), ""))

    def _read_times(self, index: int) -> list[float]:
        if index and self._is_date_beside_clock(index - 1):
            if not self.header:
                complaint = f"is the time of day of column {index}, which reads both"
                raise self._error(self.rows[0], index, complaint)
            index -= 1
        sides = [index, index + 1] if self._is_date_beside_clock(index) else [index]
        try:
            return self.times.read([" ".join(map(row.cell, sides)) for row in self.rows])
        except BadTime as error:
            raise self._error(self.rows[error.position], index, str(error)) from None

    def _is_date_beside_clock(self, index: int) -> bool:
        """Loggers write the date and the time of day apart. The name tells that from a duration."""
        first, name = self.rows[0], "".join(self.header[index + 1 : index + 2])
        is_pair = is_bare_date(first.cell(index)) and is_bare_clock(first.cell(index + 1))
        return is_pair and (not name or bool(_CLOCK_NAME.search(name)))

    def _read_numbers(self, rows: list[Row], index: int) -> list[float]:
        texts = [row.cell(index) for row in rows]
        telling = (next(iter(cell)) for cell in map(readings, texts) if len(cell) == 1)
        mark = self.decimal or next(telling, None)
        if mark and (values := read_plain(texts, mark)):
            return values
        cells = [readings(text) for text in texts]
        for row, cell in zip(rows, cells, strict=True):
            if not cell:
                raise self._no_number(row, index)
        if mark is None:
            doubtful = [r for r, c in zip(rows, cells, strict=True) if c["."] != c[","]]
            mark = self._decimal_elsewhere if doubtful else "."
            if mark is None:
                complaint = "may have a decimal mark or a thousands separator"
                raise self._error(doubtful[0], index, f"{complaint}; give decimal: '.' or ','")
        for row, cell in zip(rows, cells, strict=True):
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
        cell = row.cell(index)
        if cell == UNCALCULATED:
            advice = "open the workbook in a spreadsheet program, and save it"
            return self._error(row, index, f"is a formula with no saved value; {advice}")
        if self.missing and is_missing(cell):
            return self._error(row, index, "is a spreadsheet's error; mend the cell, or empty it")
        if is_missing(cell):
            return self._error(row, index, "is a missing value" if cell else "has no value")
        advice = ""
        if row is self.rows[0] and not self.header and not row.is_text:
            advice = "; if this row names the columns, give header: true"
        elif row is self.rows[0] and not any(map(is_value, row.cells)):
            advice = "; if this row holds units, put them in brackets"
        if not any(readings(other.cell(index)) for other in self.rows):
            advice = "; say which columns to read with column or columns"
        return self._error(row, index, f"is not a number{advice}")

    def _error(self, row: Row, index: int, complaint: str) -> FileError:
        name = self.header[index] if index < len(self.header) else ""
        cell = row.cell(index)[:_LONGEST_QUOTED_CELL]
        place = f"row {row.number}, column {index + 1}" + (f" ({name})" if name else "")
        return FileError(f"{place}: {repr(cell) if cell else 'the cell'} {complaint}")
