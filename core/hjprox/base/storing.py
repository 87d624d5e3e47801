"""State as a flat table of plain arrays, with no pickle in it.

State is a tree of dataclasses, lists, arrays, numbers and text. Each dataclass names the keys of
its fields with `stored`, so renaming a field leaves the table as it is. A new field needs a
default, which older tables then get.
"""

import dataclasses
import types
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

Table = dict[str, NDArray[Any]]
_C = TypeVar("_C", bound=type)
_KEYS: dict[type, dict[str, str]] = {}


def stored(*same: str, **renamed: str) -> Callable[[_C], _C]:
    """Fix the keys of a dataclass: `same` are named as their fields, and `renamed` is field=key."""
    keys = {name: name for name in same} | renamed

    def register(cls: _C) -> _C:
        if differing := {field.name for field in dataclasses.fields(cls)} ^ keys.keys():
            raise TypeError(f"{cls.__name__} and its stored keys differ in {sorted(differing)}")
        _KEYS[cls] = keys
        return cls

    return register


def flatten(node: Any, key: str) -> Table:
    if dataclasses.is_dataclass(node):
        table = {key: np.array(True)}
        for name, own in _KEYS[type(node)].items():
            table |= flatten(getattr(node, name), f"{key}.{own}")
        return table
    if isinstance(node, list):
        table = {key: np.array(len(node))}
        for place, item in enumerate(node):
            table |= flatten(item, f"{key}.{place}")
        return table
    return {} if node is None else {key: np.array(node)}


def restore(kind: Any, key: str, table: Mapping[str, NDArray[Any]]) -> Any:
    """What `flatten` wrote under `key`, as the type `kind`."""
    if isinstance(kind, types.UnionType):
        return restore(get_args(kind)[0], key, table) if key in table else None
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = get_type_hints(kind)
        keys = {name: f"{key}.{own}" for name, own in _KEYS[kind].items()}
        return kind(**{n: restore(hints[n], at, table) for n, at in keys.items() if at in table})
    if get_origin(kind) is list:
        return [restore(get_args(kind)[0], f"{key}.{i}", table) for i in range(int(table[key]))]
    return kind(table[key].item()) if kind in (bool, int, float, str) else np.array(table[key])
