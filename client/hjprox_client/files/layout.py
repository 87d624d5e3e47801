"""Where a table's data is, among its titles, header, comments and blank rows."""

import re
from collections.abc import Sequence
from itertools import chain

from hjprox_client.files.cells import Row
from hjprox_client.files.decoding import plain_name
from hjprox_client.files.errors import FileError
from hjprox_client.files.numerals import is_label, is_missing, readings

_UNIT = re.compile(r"\(.*\)|\[.*\]|")


def find_header(
    rows: list[Row], names: Sequence[str], header: bool | None
) -> tuple[list[str], list[Row]]:
    """The header, empty if there is none, and the rows of data."""
    filled = [row for row in rows if row.width]
    start = _first_data(filled)
    position = None
    if header is not False:
        position = _named_header(filled, start, names)
        if position is None:
            position = _plain_header(filled, start, insist=bool(header))
    if position is not None:
        start = position + 1
        if start < len(filled) and filled[start].is_text:
            start += all(map(_UNIT.fullmatch, filled[start].cells))
    found = [] if position is None else _names(filled[position])
    return found, [row for row in filled[start:] if not row.cells[0].startswith("# ")]


def refuse_gaps(rows: list[Row], data: list[Row]) -> None:
    """Raise at a blank row in a lone column, which is also how an empty cell is saved."""
    if not data or any(row.width > 1 for row in data):
        return
    filled = {row.number for row in rows if row.width}
    first = max((n for n in filled if n < data[0].number), default=data[0].number)
    blank = [n for n in range(first, data[-1].number) if n not in filled]
    double_spaced = len(data) > 2 and not any(row.number + 1 in filled for row in data)
    if blank and not double_spaced:
        raise FileError(
            f"row {blank[0]}, column 1: the row is blank, which may be a missing value; "
            "fill it or remove it"
        )


def _names(row: Row) -> list[str]:
    first, *others = row.cells[: row.width]
    # NumPy writes its header as a comment.
    return [first.removeprefix("# "), *others]


def _first_data(rows: list[Row]) -> int:
    """The position of the first row below the titles and the header."""
    width = rows[-1].width if rows else 0
    start = 0
    for position, row in enumerate(rows):
        first = next(filter(None, row.cells))
        if row.is_text or (first.startswith("#") and not is_missing(first)):
            start = position + 1
            continue
        # A short row such as `Run:,7` is a title, if a header is still to come.
        is_past_header = start > 0 and rows[start - 1].width >= width
        if row.width >= width or is_past_header or not is_label(first):
            break
    return start


def _named_header(rows: list[Row], start: int, names: Sequence[str]) -> int | None:
    """The row nearest to the data that holds all of `names`."""
    wanted = set(map(plain_name, names))
    if not wanted:
        return None
    for position in chain(reversed(range(start)), range(start, len(rows))):
        if wanted <= set(map(plain_name, _names(rows[position]))):
            return position
        if position >= start and not any(map(is_label, rows[position].cells)):
            break
    return None


def _plain_header(rows: list[Row], start: int, *, insist: bool) -> int | None:
    if start == len(rows):
        return None
    first = rows[start]
    filled = sum(map(bool, first.cells))
    # A title is narrower than the data. A header may leave only the row labels' column unnamed.
    for position in range(start - 1, -1, -1):
        row = rows[position]
        # In a lone column, `about 1.5` right below a name is a spoilt value, not a header.
        is_second = first.width == 1 and position and rows[position - 1].number + 1 == row.number
        if is_second and any(map(readings, row.cells[0].split())):
            continue
        if row.is_text and row.width >= first.width and sum(map(bool, row.cells)) >= filled - 1:
            return position
    if insist:
        return start
    counts = first.cells[: first.width] == [str(n) for n in range(max(first.width, 2))]
    if counts and not all(cell.isdigit() for row in rows[start:] for cell in row.cells if cell):
        raise FileError(
            f"row {first.number}, column 1: the row may be data, or may number the columns as "
            "pandas does; give header: true or header: false"
        )
    return None
