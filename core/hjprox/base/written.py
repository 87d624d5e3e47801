"""Numbers in a job file's `params` that may be meant as text, such as the version 3.10.

Nothing tells that from a rate of 0.10. So both are floats, which print as they were written.
"""

import re
from typing import Any, Self

AS_WRITTEN = "as_written"
"""In JSON such a number is `{"as_written": "3.10"}`."""
_TRAILING_ZERO = re.compile(r"-?[0-9]+\.[0-9]+0")


def hides_digits(text: str) -> bool:
    """Whether `text` is a decimal whose float would print with fewer digits."""
    return bool(_TRAILING_ZERO.fullmatch(text))


class Written(float):
    text: str

    def __new__(cls, text: str | float) -> Self:
        number = super().__new__(cls, text)
        number.text = str(text)
        return number

    def __repr__(self) -> str:
        return self.text


def from_marked(value: Any) -> Any:
    """`value` with a `Written` for each mark in it. With no mark, it is the same object."""
    if type(value) is dict and set(value) == {AS_WRITTEN} and hides_digits(str(value[AS_WRITTEN])):
        return Written(value[AS_WRITTEN])
    return _within(value, from_marked)


def to_marked(value: Any) -> Any:
    return {AS_WRITTEN: value.text} if type(value) is Written else _within(value, to_marked)


def _within(value: Any, change: Any) -> Any:
    if type(value) not in (list, dict):
        return value
    items = list(value.values()) if type(value) is dict else value
    changed = [change(item) for item in items]
    if all(new is old for new, old in zip(changed, items, strict=True)):
        return value
    return dict(zip(value, changed, strict=True)) if type(value) is dict else changed
