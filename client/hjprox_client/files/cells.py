"""Cutting a table's text into rows of cells, with whichever delimiter it uses."""

import csv
import io
import re
from collections.abc import Sequence

from hjprox_client.files.aligned import split_aligned, split_words
from hjprox_client.files.decoding import plain_name, visible
from hjprox_client.files.errors import FileError
from hjprox_client.files.numerals import Mark, readings
from hjprox_client.files.rows import Row, is_value, mark_comments, without_late_comment

# Stands for the delimiter of a table of one column. Decoded text never holds it.
_NO_DELIMITER = "\x00"
# In order of preference, where two explain the text equally well.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# Enough text to get past any title and see how the rows are cut.
_SAMPLE_CHARACTERS = 50_000
_CLOCK_AND_NUMBER = re.compile(r":\d\d,\d")
_EXCEL_DECLARATION = re.compile(r'\A"?sep=(.)"?[ ;,\t]*$', re.IGNORECASE | re.MULTILINE)


def split(text: str, delimiter: str) -> list[Row]:
    """The rows, less empty lines and Excel's `sep=` line."""
    if delimiter == " ":
        return split_aligned(_EXCEL_DECLARATION.sub("", text))
    try:
        return _split(_EXCEL_DECLARATION.sub("", text), delimiter, strict=True)
    except csv.Error:
        # Padding after a closing quote is harmless. A quote left open swallows the rows below.
        rows = _split(_EXCEL_DECLARATION.sub("", text), delimiter, strict=False)
    for row in rows:
        if any("\n" in cell and cell.count(delimiter) for cell in row.cells):
            raise FileError(f"row {row.number}: a quote is opened and not closed") from None
    return rows


def _split(text: str, delimiter: str, *, strict: bool) -> list[Row]:
    if delimiter == " ":
        return split_words(text)
    lines = (without_late_comment(line, delimiter) for line in text.split("\n"))
    text = "\n".join(line if line.strip(" ") else "" for line in lines)
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    try:
        rows = [Row(n, [*map(visible, cells)]) for n, cells in enumerate(reader, 1) if cells]
    except csv.Error as error:
        if strict:
            raise
        raise FileError(f"row {reader.line_num}: {error}; is a quote left open?") from None
    return mark_comments(rows)


def find_delimiter(text: str, names: Sequence[str], decimal: Mark | None, wide: bool) -> str:
    """The delimiter that makes numbers of the most text. `wide` expects several columns."""
    if declared := _EXCEL_DECLARATION.match(text):
        return declared[1]
    sample = text[: text.find("\n", _SAMPLE_CHARACTERS) + 1 or None]
    candidates = [d for d in _DELIMITERS if d in sample and d != decimal]
    # A comma that is the decimal mark can still be the delimiter, if the numbers are quoted.
    if decimal == "," and '",' in sample:
        candidates.append(",")
    cuts = {d: _uncommented(sample, d) for d in (_NO_DELIMITER, *candidates)}
    # A stray word beside one number doesn't make a table spaced.
    spaced = [row for row in cuts.get(" ", ()) if not row.is_text]
    is_mostly_cut = 2 * sum(row.width > 1 for row in spaced) > len(spaced)
    if " " in candidates and not (is_mostly_cut or any(map(_has_several_values, spaced))):
        candidates.remove(" ")
    # A tab wins a tie, since an empty last column looks like padding without it.
    best = max((_NO_DELIMITER, *candidates), key=lambda d: (_numeric_length(cuts[d]), d == "\t"))
    if best != _NO_DELIMITER:
        return best
    for delimiter in candidates:
        cut = [row for row in cuts[delimiter] if row.width > 1 and not row.is_text]
        lines = {row.number: row.cells[0] for row in cuts[_NO_DELIMITER]}
        if both := [row for row in cut if readings(lines.get(row.number, ""))]:
            if wide or _has_two_columns(cuts[delimiter], both[0], delimiter, names):
                return delimiter
            break
    return _NO_DELIMITER


def _uncommented(sample: str, delimiter: str) -> list[Row]:
    rows = _split(sample, delimiter, strict=False)
    # A line that starts with a semicolon is a comment, unless the table itself is indented so.
    if delimiter == ";" and any(row.cell(0) for row in rows):
        is_cut = any(row.cell(0) and len(row.cells) > 1 for row in rows)
        rows = [row for row in rows if row.cell(0) or is_cut or row.is_text]
    return [row for row in rows if not row.is_comment or row.is_text]


def _has_several_values(row: Row) -> bool:
    return sum(map(is_value, row.cells)) > 1


def _numeric_length(rows: list[Row]) -> int:
    # `12:00:05,1` is far more often a time and a number than a time with a decimal comma.
    cells = (cell for row in rows for cell in row.cells if not _CLOCK_AND_NUMBER.search(cell))
    return sum(len(cell) for cell in cells if is_value(cell))


def _has_two_columns(rows: list[Row], doubtful: Row, delimiter: str, names: Sequence[str]) -> bool:
    """Settle whether a line such as `1,5` is two numbers or one, by the header above it."""
    first = next(row for row in rows if row.width and not row.is_text)
    above = [row for row in rows if row.number < first.number and row.width]
    whole_lines = {plain_name(delimiter.join(row.cells)).replace(" ", "") for row in above}
    if any(plain_name(name).replace(" ", "") in whole_lines for name in names):
        return False
    if above and above[-1].width == doubtful.width:
        return True
    if above and len(above[-1].cells) == 1 and above[-1].number + 1 == first.number:
        return False
    raise FileError(
        f"row {doubtful.number}, column 1: {delimiter.join(doubtful.cells)!r} may be one number "
        f"or {doubtful.width}; give delimiter: {delimiter!r} for {doubtful.width} columns, "
        "or delimiter: ';' for one"
    )
