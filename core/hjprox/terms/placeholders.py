"""`{{ name }}` and `{{ name:10.3E }}` in a program's input. They are filled in, never evaluated."""

import codecs
import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hjprox.base.schema import unknown

# With no brace inside, so `{{1, 2}, {3, 4}}` is plain text, and `{{{ r }}}` keeps SPICE's braces.
_PLACEHOLDER = re.compile(r"\{\{([^{}\r\n]{0,250})\}\}")
_FORMAT = re.compile(
    r"(?P<flags>[<>]?[-+]?)(?P<width>0?[1-9]\d?)?(?P<notation>(?:\.\d\d?)?[eEfFgG])?", re.ASCII
)
_FORMATS = "a width such as 10, or a format such as .4f or 12.5E"
# Enough significant digits to give back any double.
_ALL_DIGITS = 17

Value = float | int | str


class Placeholder(NamedTuple):
    name: str
    format: str = ""

    def __str__(self) -> str:
        return f"{{{{ {self.name}{':' * bool(self.format)}{self.format} }}}}"

    def write(self, value: Value) -> str:
        """Raises `ValueError` if the text would overflow its field, and so shift its neighbours."""
        if not self.format:
            return str(value)
        parts = _FORMAT.fullmatch(self.format)
        assert parts is not None
        flags, width, notation = parts["flags"], parts["width"] or "", parts["notation"]
        if isinstance(value, str) and notation:
            raise ValueError(f"{self} is for a number, and {self.name} is text")
        if notation:
            # Fortran puts an implied decimal point into a field that has none.
            point = "#" * bool(width and notation[-1] in "gG")
            text = format(value, f"{flags}{point}{width}{notation}")
        else:
            text = _closest_text(value, int(width)) if isinstance(value, float) else str(value)
            text = text.ljust(int(width)) if "<" in flags else text.rjust(int(width))
        if width and len(text) > int(width):
            raise ValueError(f"{self.name} = {value!r} is too wide for {self}")
        return text

    def rounded(self, value: float) -> float:
        """What a program reads. A value that can't be written stays, and fails its run."""
        try:
            return float(self.write(value))
        except ValueError:
            return value


def _closest_text(value: float, width: int) -> str:
    """The most digits that fit, always with a decimal point."""
    for digits in range(_ALL_DIGITS, 0, -1):
        for text in _spellings(float(f"{value:.{digits}g}")):
            if len(text) <= width:
                return text
    return repr(value)


def _spellings(value: float) -> Iterator[str]:
    plain = np.format_float_positional(value)
    yield plain
    yield re.sub(r"^(-?)0(?=\.\d)", r"\1", plain)
    yield np.format_float_scientific(value, exp_digits=1).replace("e+", "e").upper()


def _parse(inside: str, names: Collection[str]) -> Placeholder:
    if inside.strip() in names:
        return Placeholder(inside.strip())
    name, colon, form = (part.strip() for part in inside.rpartition(":"))
    if colon and name in names:
        parts = _FORMAT.fullmatch(form)
        if not (parts and (parts["width"] or parts["notation"])):
            raise ValueError(f"{form[:20]!r} after {name} is not a format: give {_FORMATS}")
        return Placeholder(name, form)
    if not names:
        raise ValueError("a placeholder stands for one of the problem's parameters: name them")
    typed = name if colon else inside.strip()
    by_case = [f"did you mean {n!r}?" for n in names if n.casefold() == typed.casefold()]
    complaint = unknown("placeholder", typed, names)
    if by_case:
        complaint = f"unknown placeholder {typed!r}; {by_case[0]}"
    if re.search(r"[-+*/^(|]", typed):
        complaint += " (placeholders are only filled in, never evaluated)"
    raise ValueError(complaint)


def _encoding(content: bytes) -> str:
    """One in which the braces can be found, and which gives every other byte back as it was."""
    if len(content) % 2 == 0:
        # Some programs, as LTspice, save UTF-16 with no mark.
        if content.startswith(codecs.BOM_UTF16_LE) or content[1:4:2] == b"\0\0":
            return "utf-16-le"
        if content.startswith(codecs.BOM_UTF16_BE):
            return "utf-16-be"
    return "utf-8"


class Template:
    """A file's content, or a word of a command. `names` are those that may be filled in."""

    def __init__(self, source: bytes | str, names: Collection[str]) -> None:
        self._encoding = _encoding(source) if isinstance(source, bytes) else "utf-8"
        self._errors = "surrogateescape" if self._encoding == "utf-8" else "surrogatepass"
        is_file = isinstance(source, bytes)
        text = source.decode(self._encoding, self._errors) if isinstance(source, bytes) else source
        self._pieces = _PLACEHOLDER.split(text)
        self._found: dict[str, Placeholder] = {}
        for inside in dict.fromkeys(self._pieces[1::2]):
            try:
                self._found[inside] = _parse(inside, names)
            except ValueError as error:
                line = text.count("\n", 0, text.index(f"{{{{{inside}}}}}")) + 1
                raise ValueError(f"line {line}: " * is_file + str(error)) from None

    @property
    def placeholders(self) -> list[Placeholder]:
        return list(self._found.values())

    def text(self, values: Mapping[str, Value]) -> str:
        written = {inside: each.write(values[each.name]) for inside, each in self._found.items()}
        pieces = self._pieces.copy()
        pieces[1::2] = [written[inside] for inside in pieces[1::2]]
        return "".join(pieces)

    def content(self, values: Mapping[str, Value]) -> bytes:
        return self.text(values).encode(self._encoding, self._errors)
