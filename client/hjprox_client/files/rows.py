"""A table's rows, whatever file they came from, and which of them are comments."""

import re
from typing import NamedTuple

from hjprox_client.files.numerals import is_label, is_missing, readings
from hjprox_client.files.times import is_time

COMMENT_SIGN = re.compile(r"(?:[#%*!;]+|//)\s*")
# What Fortran and spreadsheets write for a number that is too wide. A banner looks the same.
_OVERFLOW = re.compile(r"\*{3,}|#{3,}")
_RULE = re.compile(r"[-=_+:~ ]*[-=_~]{2}[-=_+:~ ]*")
# A sign after a number opens a comment if words follow, so `5 %` and `2 * 3` are left alone.
_LATE_COMMENT = re.compile(
    r"(?<=[\d.])(?: +(?:[#%*!;]+|//) *[\d.]* *(?=[^\W\d_])| +[#!]+(?: |$)|!(?=[^\W\d_]))"
)


class Row(NamedTuple):
    number: int
    """Counted from 1, as a spreadsheet shows it."""
    cells: list[str]
    is_comment: bool = False
    doubt: int | None = None
    """From this index on, it can't be told which column a cell belongs to."""

    @property
    def width(self) -> int:
        """Cells up to the last that holds anything."""
        return next((n for n in range(len(self.cells), 0, -1) if self.cells[n - 1]), 0)

    @property
    def is_text(self) -> bool:
        return self.width > 0 and all(is_name(cell) for cell in self.cells if cell)

    @property
    def is_rule(self) -> bool:
        """A line of dashes. Up to three of them alone may stand for a missing value."""
        cells = [cell for cell in self.cells if cell]
        return all(map(_RULE.fullmatch, cells)) and len("".join(cells)) > 3

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


def is_value(cell: str) -> bool:
    return bool(readings(cell)) or is_time(cell)


def is_name(cell: str) -> bool:
    return is_label(cell) and not is_time(cell)


def without_late_comment(line: str, delimiter: str) -> str:
    """`line` less a comment that follows its numbers."""
    found = _LATE_COMMENT.search(line)
    if found is None or line.count('"', 0, found.start()) % 2:
        return line
    first, *others = line[found.start() :].strip().split(delimiter)
    is_cell = not first or (len(first) > 1 and is_missing(first))
    if is_cell or (delimiter != " " and any(is_value(cell.strip()) for cell in others)):
        return line
    return line[: found.start()]


def mark_comments(rows: list[Row], *, spaced: bool = False) -> list[Row]:
    """Mark the rows that open with a comment's sign, but for those where it is part of a cell."""
    signed = {row.number for row in rows if COMMENT_SIGN.match(row.cell(0))}
    if not signed:
        return rows
    plain = (row for row in rows if row.number not in signed)
    last = next((row for row in reversed(list(plain)) if any(map(is_value, row.cells))), None)
    first = next((row.number for row in rows if any(map(readings, row.cells))), 0)

    def is_comment(row: Row) -> bool:
        opening, has_values = row.cells[0], any(map(is_value, row.cells[1:]))
        if _OVERFLOW.fullmatch(opening):
            in_lone_column = last is not None and last.width == row.width == 1
            is_cell = has_values and (not spaced or all(map(is_value, row.cells[1:])))
            return not (is_cell or (in_lone_column and row.number > first))
        if COMMENT_SIGN.fullmatch(opening):
            return spaced or not has_values
        if is_missing(opening):
            return False
        # Where the first column holds labels, `#12` is one more.
        is_labelled = last is None or (not is_value(last.cell(0)) and row.width == last.width)
        return not (is_labelled and has_values and " " not in opening)

    return [row._replace(is_comment=row.number in signed and is_comment(row)) for row in rows]
