"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from typing import Literal

Mark = Literal[".", ","]
Readings = dict[Mark, float]

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_INFINITY = re.compile(r"[+-]?(inf|infinity|\u221e)", re.IGNORECASE)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_MISSING = re.compile(
    r"|[-\u2013\u2014?.]+|[+-]?nan|n\.?/?a\.?|n\.?d\.?|<na>|null|none|nil|missing"
    r"|#+|#(n/a|nv|[\w/]+[!?])",
    re.IGNORECASE,
)
# A damaged number, such as 1.2.3, $5 or 12kg, has a digit before any letter, and no word.
_DAMAGED = re.compile(r"[\W_]*\d(?!.*[^\W\d]{3})", re.DOTALL)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    digits = rf"(?:(?:\d+|{thousands})(?:[{mark}]\d*)?|[{mark}]\d+)"
    return re.compile(rf"[+-]?{digits}{_EXPONENT}", re.ASCII)


_PATTERNS: dict[Mark, re.Pattern[str]] = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {m: re.compile(rf"[+-]?\d+(?:[{m}]\d*)?(?:[eE][+-]?\d+)?", re.ASCII) for m in _PATTERNS}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}


def readings(cell: str) -> Readings:
    """The cell's value under each decimal mark that makes a number of it.

    `1.5` has one reading, `12` has two that agree, and `1,234` has two that don't.
    """
    if not cell.isascii():
        cell = "".join(map(_ascii_form, cell)).translate(_LOOKALIKES)
    found = {
        mark: float(cell.translate(_TO_PYTHON[mark]))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(cell)
    }
    if not found and _INFINITY.fullmatch(cell):
        return dict.fromkeys(_PATTERNS, float(cell.replace("\u221e", "inf")))
    return found


def read_plain(cells: list[str], mark: Mark) -> list[float] | None:
    """The values, if all are written as a program writes them. This is the quick way."""
    if not all(map(_PLAIN[mark].fullmatch, cells)):
        return None
    return [float(cell.replace(",", ".")) for cell in cells]


def _ascii_form(character: str) -> str:
    # Only wide forms and spaces: folding a superscript too would turn ten cubed into 103.
    harmless = character.isspace() or unicodedata.east_asian_width(character) == "F"
    return unicodedata.normalize("NFKC", character) if harmless else character


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Whether the cell says that nothing was measured, and not that a formula or a format broke."""
    return is_missing(cell) and (cell[:1] != "#" or cell.lower() in ("#n/a", "#nv"))


def is_label(cell: str) -> bool:
    """Whether the cell is a name or a title: not a value, nor a missing or a damaged one."""
    return not (is_missing(cell) or _DAMAGED.match(cell) or readings(cell))
