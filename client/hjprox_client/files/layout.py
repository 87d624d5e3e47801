"""Where a table's data is, among its titles, header, comments and blank rows."""

from collections.abc import Sequence
from itertools import chain

from hjprox_client.files.decoding import plain_name
from hjprox_client.files.errors import FileError
from hjprox_client.files.numerals import is_label, readings
from hjprox_client.files.rows import COMMENT_SIGN, Row, is_name, is_value
from hjprox_client.files.times import is_time
from hjprox_client.files.units import describes_columns, names_units, without_unit


def find_header(
    rows: list[Row], names: Sequence[str], header: bool | None
) -> tuple[list[str], list[Row]]:
    """The header, empty if there is none, and the rows of data."""
    filled = _without_rules([row for row in rows if row.width])
    model = _last_data(filled)
    start = _first_data(filled, model)
    position = None
    if header is not False:
        position = _named_header(filled, start, names)
        if position is None:
            position = _plain_header(filled, start, insist=bool(header))
    if position is None:
        return [], [row for row in filled[start:] if not row.is_comment]
    data = [row for row in filled[position + 1 :] if not row.is_comment]
    while data and describes_columns(data[0], model):
        del data[0]
    if filled[position].doubt is not None:
        raise FileError(
            f"row {filled[position].number}: the header has more words than the table has "
            "columns; part the names by two spaces, or choose the column by its number"
        )
    return _names(filled[position], names), data


def blank_rows(rows: list[Row], data: list[Row]) -> list[int]:
    """The numbers of the blank rows among the data, less those that only space it out."""
    if not data:
        return []
    filled = {row.number for row in rows if row.width}
    first = max((n for n in filled if n < data[0].number), default=data[0].number)
    double_spaced = len(data) > 2 and not any(row.number + 1 in filled for row in data)
    written = {row.number for row in rows}
    blank = [n for n in range(first, data[-1].number) if n not in filled]
    return [n for n in blank if n in written or not double_spaced]


def refuse_gaps(rows: list[Row], data: list[Row]) -> None:
    """Raise at a blank row in a lone column, which is also how an empty cell is saved."""
    if all(row.width == 1 for row in data) and (blank := blank_rows(rows, data)):
        raise FileError(
            f"row {blank[0]}, column 1: the row is blank, which may be a missing value; "
            "fill it or remove it"
        )


def with_gaps(rows: list[Row], data: list[Row]) -> list[Row]:
    """`data`, and the blank rows that are missing measurements.

    Where some other column is full, as one of times is, a blank row is no row of the table.
    """
    width = max((row.width for row in data), default=0)
    if width > 1 and any(all(row.cell(index) for row in data) for index in range(width)):
        return data
    # pandas writes a last missing value of a lone column as "".
    last = [r.number for r in rows if width == 1 and r.cells == [""] and r.number > data[-1].number]
    gaps = [Row(number, []) for number in (*blank_rows(rows, data), *last)]
    return sorted([*data, *gaps], key=lambda row: row.number)


def _without_rules(rows: list[Row]) -> list[Row]:
    """Drop the lines of dashes above and below the numbers. Among them, those are missing ones."""
    valued = (n for n, row in enumerate(rows) if any(map(is_value, row.cells)))
    first, end = next(valued, 0), rows.index(_last_data(rows)) if rows else 0
    return [row for n, row in enumerate(rows) if first <= n <= end or not row.is_rule]


def _names(row: Row, wanted: Sequence[str]) -> list[str]:
    """NumPy writes its header as a comment, but the sign may also be that of `% RH`."""
    first, *others = row.cells[: row.width]
    sign = COMMENT_SIGN.match(first)
    if sign and first[sign.end() :] and plain_name(first) not in map(plain_name, wanted):
        first = first[sign.end() :]
    return [first, *others]


def _last_data(rows: list[Row]) -> Row:
    valued = (row for row in reversed(rows) if not row.is_comment and any(map(is_value, row.cells)))
    return next(valued, rows[-1] if rows else Row(0, []))


def _first_data(rows: list[Row], model: Row) -> int:
    """The position of the first row below the titles and the header."""
    start = 0
    for position, row in enumerate(rows):
        if row.is_text or row.is_comment or (start and names_units(row, model)):
            start = position + 1
            continue
        # A short row such as `Run:,7` is a title, if a header is still to come.
        first = next(filter(None, row.cells))
        is_past_header = start > 0 and rows[start - 1].width >= model.width
        is_past_header = is_past_header and rows[start - 1].doubt is None
        if row.width >= model.width or is_past_header or not (is_label(first) or is_time(first)):
            break
    return start


def _named_header(rows: list[Row], start: int, names: Sequence[str]) -> int | None:
    """The row nearest to the data that holds all of `names`. One that is no comment goes first."""
    wanted = set(map(plain_name, names))
    if not wanted:
        return None
    above = sorted(range(start), key=lambda position: (rows[position].is_comment, -position))
    for position in chain(above, range(start, len(rows))):
        found = _names(rows[position], names)
        if wanted <= set(map(plain_name, [*found, *map(without_unit, found)])):
            return position
        if position >= start and not any(map(is_label, rows[position].cells)):
            break
    return None


def _may_head(row: Row, data: Row) -> bool:
    """A title is narrower than the data. A header may leave only the row labels' column unnamed."""
    is_wide = row.width == data.width if row.is_comment else row.width >= data.width
    is_filled = sum(map(bool, row.cells)) >= sum(map(bool, data.cells)) - 1
    return row.is_text and row.doubt is None and is_wide and is_filled


def _refuse_title(first: Row, below: list[Row]) -> None:
    """With no header to part them, a title such as `Run 7` could pass for the first row."""
    if not (below and is_name(first.cell(0)) and any(map(readings, first.cells))):
        return
    is_narrow = all(len(first.cells) < row.width for row in below)
    if is_narrow or all(is_value(row.cell(0)) for row in below):
        raise FileError(
            f"row {first.number}, column 1: the row may be a title, a header or data; put # before "
            "it, or give header: true or header: false"
        )


def _plain_header(rows: list[Row], start: int, *, insist: bool) -> int | None:
    if start == len(rows):
        return None
    first = rows[start]
    for position in range(start - 1, -1, -1):
        row = rows[position]
        # In a lone column, `about 1.5` right below a name is a spoilt value, not a header.
        is_second = first.width == 1 and position and rows[position - 1].number + 1 == row.number
        if is_second and any(map(readings, row.cells[0].split())):
            continue
        if _may_head(row, first):
            is_units = position and names_units(row, first) and _may_head(rows[position - 1], first)
            return position - 1 if is_units and rows[position - 1].width == row.width else position
    if insist:
        return start
    _refuse_title(first, [row for row in rows[start + 1 :] if not row.is_comment])
    counts = first.cells[: first.width] == [str(n) for n in range(max(first.width, 2))]
    if counts and not all(cell.isdigit() for row in rows[start:] for cell in row.cells if cell):
        raise FileError(
            f"row {first.number}, column 1: the row may be data, or may number the columns as "
            "pandas does; give header: true or header: false"
        )
    return None
