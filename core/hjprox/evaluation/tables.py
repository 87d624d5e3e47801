"""The columns of a table that a program wrote, perhaps in the middle of its log.

A row is a line that has a number in each wanted column. Text around the rows is passed over, and
so is a page's header between them. Anything else that could put a value in the wrong place is an
error: rows of different widths, other text between rows, or a damaged number.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hjprox.base.arrays import Array
from hjprox.evaluation.numerals import NUMBER, read_number
from hjprox.terms.readout import Column

_COMMENT_MARKS = "#%!;/"
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|[%!]|//|;(?![-+.\d;])")
_RULE = re.compile(r"[-=_+|:\s]*")
# A number, or what is left of one that was cut short or overflowed its field.
_NUMERIC = re.compile(r"[-+.]*[*\d][-+.,*\dEeDdQq]*|[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:[EeDd][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")
# In fixed columns a sign may take the only space between two numbers.
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=[-+]\d*\.\d)")
_QUOTED_CHARACTERS = 60


class _Line(NamedTuple):
    number: int
    text: str
    cells: list[str]
    """Empty for a comment."""

    @property
    def filled(self) -> list[str]:
        """Some programs end each line with a delimiter."""
        return self.cells[:-1] if self.cells[-1:] == [""] else self.cells

    @property
    def is_all_numbers(self) -> bool:
        return all(map(_NUMERIC.fullmatch, self.filled)) and bool(self.text.strip("*. "))

    @property
    def has_word(self) -> bool:
        return any(map(_is_word, self.cells))

    @property
    def starts_with_word(self) -> bool:
        return any(map(_is_word, self.cells[:1]))

    def has_numbers(self, places: Sequence[int] | None) -> bool:
        if not self.cells or not self.text.strip("*. "):
            return False
        if places is None:
            return self.is_all_numbers
        return all(p < len(self.cells) and _NUMERIC.fullmatch(self.cells[p]) for p in places)

    def __str__(self) -> str:
        return f"line {self.number} ({self.text.strip()[:_QUOTED_CHARACTERS]!r})"


def _is_word(cell: str) -> bool:
    """A label such as `J3` is none."""
    return cell.rstrip(":.").isalpha() and not NUMBER.fullmatch(cell)


def read_columns(
    numbered: Iterable[tuple[int, str]], wanted: Sequence[Column] | None, *, first_only: bool
) -> Array:
    """The wanted columns side by side, or all. With `first_only`, text ends the table."""
    lines = list(_lines(numbered))
    places, start = _find_columns(lines, wanted)
    rows = _rows(lines, start, places, first_only)
    places = range(len(rows[0].filled)) if places is None else places
    return np.array([[_value(row, place) for place in places] for row in rows])


def _lines(numbered: Iterable[tuple[int, str]]) -> Iterator[_Line]:
    for number, text in numbered:
        if not _RULE.fullmatch(text):
            yield _Line(number, text, [] if _COMMENT.match(text.lstrip()) else _cells(text))


def _cells(text: str) -> list[str]:
    for delimiter in ";|":
        if delimiter in text.strip().rstrip(delimiter):
            return [_with_point(cell) for cell in _split(text, delimiter)]
    words = text.split()
    if with_comma := [word for word in words if "," in word]:
        in_numbers = all(_DECIMAL_COMMA.fullmatch(w) or _THOUSANDS.fullmatch(w) for w in with_comma)
        if len(words) == 1 or not in_numbers:
            return _split(text, ",")
        # 1,200 has two readings, and so has `well 1,25`. Such a cell fails if it is wanted.
        if all(map(_NUMERIC.fullmatch, words)):
            return [word if _THOUSANDS.fullmatch(word) else _with_point(word) for word in words]
    if all(map(NUMBER.fullmatch, words)):
        return words
    return [part for word in words for part in _RUN_TOGETHER.split(word)]


def _split(text: str, delimiter: str) -> list[str]:
    text = text.strip().strip("|")
    try:
        (cells,) = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
    except (csv.Error, ValueError):
        cells = text.split(delimiter)
    return [cell.strip() for cell in cells]


def _with_point(cell: str) -> str:
    return cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell


def _headers(line: _Line) -> list[list[str]]:
    """The ways to read a line as names, which may hold spaces."""
    text = line.text.strip().lstrip(_COMMENT_MARKS).strip()
    ways = [_cells(text), _split(text, "\t"), re.split(r"\s{2,}|\t", text), text.split()]
    return [line.cells, *ways, _split(text, " ")]


def _find_columns(
    lines: list[_Line], wanted: Sequence[Column] | None
) -> tuple[Sequence[int] | None, int]:
    """The columns' places, from 0, and the index of the line from which to look for rows."""
    names = [column for column in wanted or () if isinstance(column, str)]
    if not (wanted and names):
        return [int(column) - 1 for column in wanted] if wanted else None, 0
    headers: list[list[str]] = []
    for index, line in enumerate(lines):
        ways = _headers(line) if all(name in line.text for name in names) else []
        if ways := [way for way in ways if set(names) <= set(way)]:
            headers = ways
            continue
        widths = len(line.cells), len(line.filled)
        for header in (header for header in headers if len(header) in widths):
            places = [header.index(c) if isinstance(c, str) else c - 1 for c in wanted]
            if line.has_numbers(places):
                if twice := [name for name in names if header.count(name) > 1]:
                    raise ValueError(f"two columns are named {twice[0]!r}: choose by number")
                return places, index
    listed = " and ".join(map(repr, names))
    if not headers:
        near = (a for a in lines if all(name.casefold() in a.text.casefold() for name in names))
        hint = next((f": compare {line}" for line in near), "")
        raise ValueError(f"no header names {listed}{hint}")
    raise ValueError(
        f"the header that names {listed} is followed by no row of as many cells, with a number "
        "there. If it has a name too few or too many, choose by number"
    )


def _rows(
    lines: list[_Line], start: int, places: Sequence[int] | None, first_only: bool
) -> list[_Line]:
    found = [i for i in range(start, len(lines)) if lines[i].has_numbers(places)]
    if not found:
        which = "" if places is None else f" in column {max(places) + 1}"
        raise ValueError(
            f"no line has a number{which}" if places else "no line is a row of numbers"
        )
    first = _first_row(lines, found, first_only)
    width, rows = len(lines[first].cells), list[_Line]()
    page_header = {line.text.strip() for line in lines[:first] if not line.is_all_numbers}
    later = set(found)
    if first:
        _refuse_gap(lines[first - 1], lines[first])
    for index in range(first, len(lines)):
        line = lines[index]
        if not line.cells or (rows and line.text.strip() in page_header):
            continue
        if index in later and len(line.cells) == width and not _is_footer(line, rows):
            rows.append(line)
        elif line.is_all_numbers and len(line.cells) != width:
            raise ValueError(
                f"the table is cut short or ragged: {line} has {len(line.cells)} cells, and "
                f"line {rows[0].number} has {width}"
            )
        else:
            _refuse_gap(line, rows[0])
            if not first_only:
                _refuse_more_rows(line, (lines[i] for i in found if i > index), rows)
            break
    return rows


def _first_row(lines: list[_Line], found: list[int], first_only: bool) -> int:
    """A title such as `Step 1 of 10` has a number too, but no row like it comes next."""
    plain = next((index for index in found if lines[index].is_all_numbers), None)
    for index, following in pairwise(found):
        line, width = lines[index], len(lines[index].cells)
        if index == plain:
            break
        is_pair = following == index + 1 and len(lines[following].cells) == width
        is_title = following == plain and line.starts_with_word
        may_be_meant = first_only or plain is None or len(lines[plain].cells) == width
        if is_pair and may_be_meant and not is_title:
            return index
    return found[0] if plain is None else plain


def _is_footer(line: _Line, rows: list[_Line]) -> bool:
    """Under rows of bare numbers, such a line as `Elapsed 0.3`."""
    return line.starts_with_word and bool(rows) and rows[0].is_all_numbers


def _refuse_gap(neighbour: _Line, row: _Line) -> None:
    """A row with a missing value must not pass for the text around the table."""
    alike = len(neighbour.cells) == len(row.cells)
    if alike and not neighbour.has_word and any(map(NUMBER.fullmatch, neighbour.cells)):
        raise ValueError(f"{neighbour} lacks a number")


def _refuse_more_rows(interruption: _Line, later: Iterable[_Line], rows: list[_Line]) -> None:
    for line in later:
        if len(line.cells) == len(rows[0].cells) and not _is_footer(line, rows):
            raise ValueError(
                f"{interruption} interrupts the table, and more rows follow from line "
                f"{line.number}. If there are several tables, say which with `after`"
            )


def _value(row: _Line, place: int) -> float:
    if (value := read_number(row.cells[place])) is None:
        cell = row.cells[place][:_QUOTED_CHARACTERS]
        raise ValueError(f"line {row.number}, column {place + 1}: {cell!r} is not a number")
    return value
