"""Problems, terms and options shown much as they were typed."""

from collections.abc import Iterator
from functools import singledispatch
from typing import Any

import numpy as np
from pydantic import BaseModel

# An array or a list with more entries than this is shown by its size.
_MOST_ENTRIES = 8
_LINE_WIDTH = 88
_INDENT = "    "
# Fields that a model sets by itself, from what else was typed or left out.
_IMPLIED = ("adapt_tolerance",)


@singledispatch
def in_words(report: BaseModel) -> str:
    """A report as text. `display` registers how, so that reports need not import it."""
    return describe_model(report)


@singledispatch
def in_html(report: BaseModel) -> str | None:
    """A report for a notebook, registered in the same way. With `None` it shows its text."""
    return None


@singledispatch
def draw(report: BaseModel) -> Any:
    """A report as a figure, registered in the same way."""
    raise TypeError(f"a {type(report).__name__} has no plot")


def describe_model(model: BaseModel) -> str:
    """A call of its class, with the fields that differ from their defaults."""
    return _show(model, _LINE_WIDTH)


def _show(value: Any, width: int) -> str:
    inner = width - len(_INDENT)
    if isinstance(value, BaseModel):
        fields = [f"{name}={_show(item, inner)}" for name, item in _given(value)]
        return _enclose(f"{type(value).__name__}(", fields, ")", width)
    if isinstance(value, dict):
        entries = [f"{key!r}: {_show(item, inner)}" for key, item in value.items()]
        return _enclose("{", entries, "}", width)
    if isinstance(value, list):
        if len(value) > _MOST_ENTRIES and not isinstance(value[0], BaseModel | str):
            return f"<list of {len(value):,}>"
        return _enclose("[", [_show(item, inner) for item in value], "]", width)
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= _MOST_ENTRIES else f"<array {value.shape}>"
    if isinstance(value, bytes):
        return f"<{len(value):,} bytes>"
    if hasattr(value, "nnz"):
        return f"<sparse {value.shape}, {value.nnz:,} stored>"
    return getattr(value, "__qualname__", None) or repr(value)


def _given(model: BaseModel) -> Iterator[tuple[str, Any]]:
    for name, field in type(model).model_fields.items():
        value, default = getattr(model, name), field.get_default(call_default_factory=True)
        is_default = type(value) is type(default) and np.array_equal(value, default)
        if not (is_default or name in _IMPLIED):
            yield name, value


def _enclose(opening: str, parts: list[str], closing: str, width: int) -> str:
    line = opening + ", ".join(parts) + closing
    if len(line) <= width and "\n" not in line:
        return line
    body = "".join(f"\n{part}," for part in parts).replace("\n", "\n" + _INDENT)
    return f"{opening}{body}\n{closing}"
