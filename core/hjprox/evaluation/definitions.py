"""Letting a shipped function hand its own functions and classes to `multiprocessing`.

The standard pickler refers to a definition by its module and name, but those that came by value
are in no module. So a runner numbers them as it unpickles them, and sends its children the
numbers. A forked child has the list already. A spawned one makes it from the same pickles.
"""

import io
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

# Stored pickles call these by name, so cloudpickle can't rename them.
_MAKERS = {"_make_function", "_make_skeleton_class", "_make_skeleton_enum", "_make_cached"}


@dataclass
class _Shipped:
    file: Path
    """Where spawned children find the pickles. It is written when a child is first sent one."""
    pickles: list[bytes] = field(default_factory=list)
    definitions: list[Any] = field(default_factory=list)
    numbers: dict[int, int] = field(default_factory=dict)
    """By `id`, each definition's place in the list."""


_shipped: _Shipped | None = None


def share_with_children(file: Path) -> None:
    """From now on, in this process, which must be a runner or one of its children."""
    global _shipped
    _shipped = _Shipped(file)
    ForkingPickler.reducer_override = _reduce  # type: ignore[method-assign]


def loads(payload: bytes) -> Any:
    if _shipped is None:
        return pickle.loads(payload)
    before = len(_shipped.definitions)
    thing = _Unpickler(io.BytesIO(payload)).load()
    if made := _shipped.definitions[before:]:
        _shipped.pickles.append(payload)
    for definition in made:
        # So that a plain `pickle.dumps` finds a script's own, too.
        name = getattr(definition, "__qualname__", "")
        if definition.__module__ == "__main__" and name.isidentifier():
            setattr(sys.modules["__main__"], name, definition)
    return thing


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        ours = module.startswith(("cloudpickle", "hjprox.")) and name in _MAKERS
        return partial(_numbered, found) if ours else found


def _numbered(make: Callable[..., Any], *arguments: Any) -> Any:
    assert _shipped is not None
    definition = make(*arguments)
    _shipped.numbers[id(definition)] = len(_shipped.definitions)
    _shipped.definitions.append(definition)
    return definition


def _reduce(_: pickle.Pickler, thing: Any) -> Any:
    if _shipped is None or id(thing) not in _shipped.numbers:
        return NotImplemented
    if not _shipped.file.exists():
        with NamedTemporaryFile(dir=_shipped.file.parent, delete=False) as file:
            pickle.dump(_shipped.pickles, file)
        Path(file.name).replace(_shipped.file)
    return _definition, (str(_shipped.file), _shipped.numbers[id(thing)])


def _definition(file: str, number: int) -> Any:
    if _shipped is None:
        share_with_children(Path(file))
        for payload in pickle.loads(Path(file).read_bytes()):
            loads(payload)
    assert _shipped is not None
    return _shipped.definitions[number]
