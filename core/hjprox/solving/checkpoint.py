"""A run's state as a flat table of plain arrays, with no pickle in it.

State is a tree of dataclasses, lists, arrays, numbers and text. Field names are the stored keys,
so renaming one changes the format. A new field needs a default, which old checkpoints then get.
"""

import dataclasses
import types
from collections.abc import Mapping
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

FORMAT = 1
Checkpoint = dict[str, NDArray[Any]]
_T = TypeVar("_T")


class CheckpointError(ValueError):
    """A checkpoint is damaged, belongs to another problem, or is newer than this code."""


def flatten(state: Any) -> Checkpoint:
    table: Checkpoint = {"format": np.array(FORMAT)}
    _write(state, "state", table)
    return table


def _write(node: Any, key: str, table: Checkpoint) -> None:
    if dataclasses.is_dataclass(node):
        table[key] = np.array(True)
        for field in dataclasses.fields(node):
            _write(getattr(node, field.name), f"{key}.{field.name}", table)
    elif isinstance(node, list):
        table[key] = np.array(len(node))
        for place, item in enumerate(node):
            _write(item, f"{key}.{place}", table)
    elif node is not None:
        table[key] = np.array(node)


def restore(kind: type[_T], table: Mapping[str, NDArray[Any]]) -> _T:
    try:
        if (version := int(table["format"])) > FORMAT:
            raise CheckpointError(f"it has format {version}, and this hjprox reads up to {FORMAT}")
        state: _T = _read(kind, "state", table)
    except (KeyError, TypeError, ValueError) as error:
        raise CheckpointError(f"the checkpoint can't be read: {error}") from None
    return state


def _read(kind: Any, key: str, table: Mapping[str, NDArray[Any]]) -> Any:
    if isinstance(kind, types.UnionType):
        return _read(get_args(kind)[0], key, table) if key in table else None
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = get_type_hints(kind).items()
        return kind(**{n: _read(h, f"{key}.{n}", table) for n, h in hints if f"{key}.{n}" in table})
    if get_origin(kind) is list:
        return [_read(get_args(kind)[0], f"{key}.{i}", table) for i in range(int(table[key]))]
    return kind(table[key].item()) if kind in (bool, int, float, str) else np.array(table[key])
