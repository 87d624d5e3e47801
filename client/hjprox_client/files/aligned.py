"""Tables whose columns are parted by spaces.

A space may also stand inside a cell, as in `Flow (L/s)` or between a date and its time, and an
empty cell is only more spaces. So cells go by their order where every row has as many as the header
has names, and otherwise by what they stand under. Where that fails too, the row is marked doubtful.
"""

import re
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

from hjprox_client.files.decoding import visible
from hjprox_client.files.numerals import is_missing
from hjprox_client.files.rows import (
    COMMENT_SIGN,
    Row,
    is_name,
    is_value,
    mark_comments,
    without_late_comment,
)
from hjprox_client.files.times import is_time
from hjprox_client.files.units import BRACKETED, is_unit

_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|\([^()]*\)(?!\S)|\[[^\[\]]*\](?!\S)|[^\s]+')
_ONLY_NUMBERS = re.compile(r"[-+.,\d\sEeDd]*")
# As in `Mar 1, 2024 3:00 PM +01:00`.
_MOST_WORDS_OF_A_TIME = 6
# Names, units and one more row about the columns.
_MOST_HEADER_ROWS = 3


class _Word(NamedTuple):
    start: int
    end: int
    text: str


_Line = list[_Word]
_Span = tuple[int, int]


def split_words(text: str) -> list[Row]:
    """Each word as a cell, which is enough to tell whether spaces part the columns."""
    return _as_rows(_lines(text))


def split_aligned(text: str) -> list[Row]:
    lines = _lines(text)
    rows = _as_rows(lines)
    start = _first_data(rows, lines)
    data = [row for row in rows[start:] if not (row.is_comment or row.is_rule or row.is_text)]
    if not data:
        return rows
    head = [row for row in rows[:start] if not row.is_rule][::-1]
    nearest = sorted(
        head[:_MOST_HEADER_ROWS], key=lambda r: (all(map(is_unit, r.cells)), r.is_comment)
    )
    columns = _find_columns([lines[row.number] for row in nearest], [lines[r.number] for r in data])
    placed = {row.number: columns.place_names(row, lines[row.number]) for row in head}
    placed |= {r.number: columns.place(r, line) for r, line in zip(data, columns.body, strict=True)}
    return [placed.get(row.number, row) for row in rows]


def _lines(text: str) -> dict[int, _Line]:
    lines = (without_late_comment(line.expandtabs(), " ") for line in text.split("\n"))
    words = ([*map(_word, _WORD.finditer(line))] for line in lines)
    return {number: line for number, line in enumerate(words, 1) if line}


def _word(found: re.Match[str]) -> _Word:
    text = found[0] if found[1] is None else found[1].replace('""', '"')
    return _Word(*found.span(), visible(text))


def _as_rows(lines: dict[int, _Line]) -> list[Row]:
    return mark_comments([Row(n, _texts(line)) for n, line in lines.items()], spaced=True)


def _texts(line: _Line) -> list[str]:
    return [word.text for word in line]


def _first_data(rows: list[Row], lines: dict[int, _Line]) -> int:
    """The position below the last line of words that comes before the numbers."""
    start = 0
    for position, row in enumerate(rows):
        if row.is_comment or row.is_rule or not _holds_value(lines[row.number]):
            start = position + 1
        elif not any(map(is_name, row.cells)):
            return start
    # Every row has a label, so the header is the last line of words that has numbers below it.
    holds = [not row.is_comment and _holds_value(lines[row.number]) for row in rows]
    heads = [n + 1 for n, (a, b) in enumerate(pairwise(holds)) if b and not a]
    return next((n for n in reversed(heads) if not rows[n - 1].is_comment), min(heads, default=0))


def _holds_value(line: _Line) -> bool:
    """Whether there is a number in the line that isn't part of a name such as `Sensor 2`."""
    phrases = _phrases(line)
    if len(phrases) == 1:
        return any(is_value(word.text) for word in line)
    return any(is_value(phrase.text) or is_value(phrase.text.split(" ")[0]) for phrase in phrases)


def _joined(line: _Line, belong: Callable[[_Word, _Word], object]) -> _Line:
    cells = line[:1]
    for word in line[1:]:
        if belong(cells[-1], word):
            cells[-1] = _join([cells[-1], word])
        else:
            cells.append(word)
    return cells


def _join(words: _Line) -> _Word:
    return _Word(words[0].start, words[-1].end, " ".join(_texts(words)))


def _adjoin(left: _Word, right: _Word) -> bool:
    return right.start - left.end == 1


def _phrases(line: _Line) -> _Line:
    return _joined(line, _adjoin)


def _whole_cells(line: _Line) -> _Line:
    """A row of data with each date and its time in one cell, and each run of words in one."""
    if _ONLY_NUMBERS.fullmatch("".join(_texts(line))):
        return line
    cells, at = [], 0
    while at < len(line):
        runs = (line[at:end] for end in range(at + _MOST_WORDS_OF_A_TIME, at + 1, -1))
        run = next((run for run in runs if is_time(_join(run).text)), line[at : at + 1])
        cells.append(_join(run))
        at += len(run)
    return _joined(cells, lambda a, b: _adjoin(a, b) and is_name(a.text) and is_name(b.text))


def _cuts_of_names(line: _Line) -> Iterator[_Line]:
    """The ways to cut a header into names, the likeliest first."""
    has_sign = len(line) > 1 and COMMENT_SIGN.fullmatch(line[0].text)
    # The sign may open a comment, or head a column of row numbers or percentages.
    for words in [line[1:], line] if has_sign else [line]:
        yield _joined(_phrases(words), _is_own_unit)
        yield _joined(words, lambda a, b: _adjoin(a, b) and _is_own_unit(a, b))
    yield line


def _is_own_unit(name: _Word, unit: _Word) -> bool:
    return bool(BRACKETED.fullmatch(unit.text)) and not name.text.endswith((")", "]", "}"))


def _spans(lines: list[_Line]) -> list[_Span] | None:
    """The stretches that the lines' cells cover, if no line has two cells in one of them."""
    spans: list[_Span] = []
    for start, end in sorted({(word.start, word.end) for line in lines for word in line}):
        if spans and start < spans[-1][1]:
            spans[-1] = (spans[-1][0], max(end, spans[-1][1]))
        else:
            spans.append((start, end))
    return spans if all(_under(line, spans) for line in lines) else None


def _under(line: _Line, spans: list[_Span]) -> dict[int, _Word] | None:
    """Each cell by the one column that it stands in, if each has one to itself."""
    found = {}
    for word in line:
        met = [n for n, (start, end) in enumerate(spans) if word.start < end and start < word.end]
        if len(met) != 1 or met[0] in found:
            return None
        found[met[0]] = word
    return found


def _anchors(word: _Word) -> set[tuple[str, int]]:
    point = {("point", word.start + word.text.index("."))} if "." in word.text else set()
    return {("left", word.start), ("right", word.end), *point}


class _Columns:
    """The columns of `body`. With `spans`, they are known by where they stand."""

    def __init__(self, body: list[_Line], names: _Line, spans: list[_Span] | None = None) -> None:
        self.body = body
        self.count = len(spans) if spans else max(map(len, body))
        full = [line for line in body if len(line) == self.count]
        models = [names, *body] if spans else full
        is_ragged = len(full) < len(body)
        self._spans = spans or _spans(full if is_ragged else full[:1]) or []
        self._anchors: dict[tuple[int, str, int], int] = {}
        for line in [*models, *([] if spans else [names])] if is_ragged else []:
            for index, word in (_under(line, self._spans) or {}).items():
                for anchor in _anchors(word):
                    self._anchors[index, *anchor] = self._anchors.get((index, *anchor), 0) + 1
        # Where a short row is among the models, it must line up with more than itself.
        self._least_anchors = 2 if spans else 1
        self._is_roomy = is_ragged and any(len(_phrases(line)) > 1 for line in [names, *full])
        self._indent = max((line[0].start for line in full), default=0)
        holding = (
            i for line in full if is_ragged for i, w in enumerate(line) if not is_name(w.text)
        )
        self._valued = max(holding, default=self.count - 1) + 1

    def place(self, row: Row, line: _Line) -> Row:
        if len(line) == self.count:
            return row._replace(cells=_texts(line))
        if (found := _under(line, self._spans)) and self._lines_up(found):
            return row._replace(cells=self._cells(found))
        # Only notes are missing, if the row goes as far as the last column of numbers.
        last = line[min(self._valued, len(line)) - 1].text
        is_whole = len(line) >= self._valued and (is_value(last) or is_missing(last))
        doubt = None if is_whole else int(line[0].start <= self._indent)
        return row._replace(cells=_texts(line), doubt=doubt)

    def _lines_up(self, found: dict[int, _Word]) -> bool:
        # Between single spaces, a cell that was left out leaves at most one more.
        has_hole = any(b.start - a.end > 2 for a, b in pairwise(found.values()))
        return (self._is_roomy or has_hole) and all(
            any(self._anchors.get((index, *at), 0) >= self._least_anchors for at in _anchors(word))
            for index, word in found.items()
        )

    def place_names(self, row: Row, line: _Line) -> Row:
        phrases, words, *others = _cuts_of_names(line)
        # As pandas prints a table, with no name above the labels of its rows.
        under = _under(phrases, self._spans) or {}
        is_past_labels = sorted(under) == list(range(1, self.count)) and not row.is_comment
        if under and is_past_labels and (len(phrases) > 1 or len(words) != self.count):
            return row._replace(cells=self._cells(under))
        for names in (phrases, words, *others):
            if len(names) == self.count:
                return row._replace(cells=_texts(names))
        return row._replace(cells=_texts(words), doubt=0 if len(words) > self.count else None)

    def _cells(self, found: dict[int, _Word]) -> list[str]:
        return [found[index].text if index in found else "" for index in range(self.count)]


def _find_columns(heads: list[_Line], words: list[_Line]) -> _Columns:
    """The columns that the nearest header names. With none, each word is a column."""
    cells = [_whole_cells(line) for line in words]
    for names in (cut for head in heads for cut in _cuts_of_names(head)):
        if len(names) == max(map(len, cells)):
            return _Columns(cells, names)
        may_be_blank = len(_phrases(names)) > max(map(len, cells))
        spans = _spans([names, *cells]) if may_be_blank else None
        if spans and len(spans) == len(names):
            return _Columns(cells, names, spans)
        if len(names) == max(map(len, words)):
            return _Columns(words, names)
    is_even = len({len(line) for line in words}) == 1
    return _Columns(words if is_even and not heads else cells, [])
