"""Finding a black box's values in what its program prints."""

import re
from collections import deque
from collections.abc import Iterable

import numpy as np

from hjprox.base.arrays import Array
from hjprox.evaluation.numerals import NUMBER, is_overflow, read_number

_MARKED = re.compile(r"\s*value\s*[:=](.*)", re.IGNORECASE)


def read_values(lines: Iterable[str], count: int, blocks: int) -> Array:
    """The values in a program's output, of shape `(count, blocks)`. Nothing is guessed."""
    marked: deque[str] = deque(maxlen=count)
    bare: deque[str] = deque(maxlen=count)
    bare_lines = bare_at_end = 0
    for line in lines:
        if match := _MARKED.match(line):
            marked.append(match[1])
        elif words := line.split():
            if all(map(NUMBER.fullmatch, words)) or (bare and all(map(is_overflow, words))):
                bare.append(line)
                bare_lines += 1
                bare_at_end += 1
            else:
                bare_at_end = 0
    if not marked and bare_lines > count and bare_at_end < count:
        raise ValueError("printed several lines of numbers: mark the right one as 'value: 1.5'")
    chosen = marked or bare
    if len(chosen) < count:
        found = f"values for {len(chosen)} of {count} points" if chosen else "no value"
        raise ValueError(f"printed {found}: expected a line such as 'value: 1.5' for each point")
    rows = [[_value(word) for word in line.split()] for line in chosen]
    for row in rows:
        if len(row) != blocks:
            raise ValueError(f"printed {len(row)} numbers for a point; expected {blocks}")
    return np.array(rows)


def _value(word: str) -> float:
    if (value := read_number(word)) is None:
        raise ValueError(f"printed {word[:40]!r} as its value, which is not a number")
    return value
