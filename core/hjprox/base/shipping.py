"""Pickling a user's objects so that they load where the user's own files are missing."""

import functools
import importlib.machinery
import io
import marshal
import operator
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import cloudpickle

from hjprox.base.fingerprints import fingerprint

# An editable install keeps these outside site-packages, yet every worker has them.
_ALWAYS_PRESENT = {"hjprox", "hjprox_client", "hjprox_service", "hjprox_workers"}
_COMPILED = tuple(importlib.machinery.EXTENSION_SUFFIXES)
_REGISTRY_LOCK = threading.RLock()
_CACHED = type(functools.cache(len))

_T = TypeVar("_T")


def dumps(thing: object) -> bytes:
    """Pickle `thing`: the user's own modules by value, installed ones by name."""
    return _shipping(lambda: _pickled(thing)[0])


def dumps_with_digest(thing: object) -> tuple[bytes, str]:
    """The pickle, and a digest that is the same whenever `thing` is made in the same way."""
    return _shipping(lambda: (_pickled(thing)[0], fingerprint(thing, _Pickler)))


def reached(thing: object, others: Mapping[str, object]) -> list[str]:
    """The names of those `others` that the pickle of `thing` would hold a copy of."""
    memo = _shipping(lambda: _pickled(thing)[1].memo.copy())
    return [name for name, other in others.items() if id(other) in memo]


def _shipping(work: Callable[[], _T]) -> _T:
    with _REGISTRY_LOCK:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [module for module in _own_modules() if module.__name__ not in registered]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return work()
        except (pickle.PicklingError, TypeError, ValueError, RecursionError):
            # Such a module may hold a lock or an open file. By name it still works wherever
            # it can be imported, and elsewhere the error says which import is missing.
            pass
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
        return work()


class _Call:
    """Is unpickled as `function(*arguments)`, once however often it is met."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._reduced = function, arguments

    def __reduce__(self) -> Any:
        return self._reduced


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Keeps one copy of each variable.

    cloudpickle gives each closure cells of its own, and a module other globals than its functions.
    A value that one function assigns would then never reach the other.
    """

    def __init__(self, file: Any, modules: Iterable[ModuleType] = ()) -> None:
        """`modules` are those that the pickle is known to hold by value."""
        super().__init__(file)
        self._cells: dict[int, tuple[CellType, CellType]] = {}
        self._shells = {id(vars(m)): _Call(ModuleType, m.__name__) for m in modules}
        self.modules: list[ModuleType] = []

    def reducer_override(self, thing: Any) -> Any:
        # cloudpickle drops a function's file name, which a traceback from a worker needs.
        if isinstance(thing, CodeType):
            return marshal.loads, (marshal.dumps(thing),)
        # It would refer to a cached function by name, even one whose module stays behind.
        if isinstance(thing, _CACHED) and _travels_by_value(thing.__module__):
            return _make_cached, (thing.__wrapped__, thing.cache_parameters())
        if type(thing) is functools.cached_property:  # Up to Python 3.11 it holds a lock.
            return functools.cached_property, (thing.func,), {"attrname": thing.attrname}
        if type(thing) is ModuleType and thing.__name__ != "__main__":
            return self._module(thing) if _travels_by_value(thing.__name__) else NotImplemented
        reduced = super().reducer_override(thing)
        if isinstance(thing, FunctionType) and isinstance(reduced, tuple):
            return reduced[0], self._sharing(thing, *reduced[1]), *reduced[2:]
        return reduced

    def _module(self, module: ModuleType) -> Any:
        self.modules.append(module)
        shell = self._shells.get(id(vars(module))) or _Call(ModuleType, module.__name__)
        state = {name: value for name, value in vars(module).items() if name != "__builtins__"}
        return operator.getitem, ([shell], 0), state

    def _sharing(self, function: FunctionType, code: CodeType, scope: Any, *rest: Any) -> Any:
        """The arguments from which cloudpickle makes a function, of which the cells come last."""
        if shell := self._shells.get(id(function.__globals__)):
            scope = _Call(vars, shell)
        pairs = zip(function.__closure__ or (), rest[-1] or (), strict=True)
        cells = tuple(self._cells.setdefault(id(cell), (cell, copy))[1] for cell, copy in pairs)
        return code, scope, *rest[:-1], cells or None


def _make_cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """Stored pickles call this by name."""
    return functools.lru_cache(**parameters)(function)


def _travels_by_value(module: str) -> bool:
    registered = cloudpickle.list_registry_pickle_by_value()
    return module == "__main__" or module in registered or module not in sys.modules


def _pickled(thing: object, modules: Sequence[ModuleType] = ()) -> tuple[bytes, _Pickler]:
    file = io.BytesIO()
    pickler = _Pickler(file, modules)
    pickler.dump(thing)
    if pickler.modules and not modules:  # Some of their functions may have been written first.
        return _pickled(thing, pickler.modules)
    return file.getvalue(), pickler


def _own_modules() -> list[ModuleType]:
    own = []
    by_name = set(_ALWAYS_PRESENT)
    for name, module in list(sys.modules.items()):
        # The exact type, since touching a lazy module's attributes would import it.
        if type(module) is not ModuleType or vars(module).get("__name__") != name:
            continue
        file = vars(module).get("__file__")
        place = file or next(iter(vars(module).get("__path__") or ()), None)
        if not isinstance(place, str) or _is_installed(place):
            continue
        if place.endswith(_COMPILED):
            by_name.add(name.partition(".")[0])
        own.append(module)
    return [module for module in own if module.__name__.partition(".")[0] not in by_name]


@functools.cache
def _is_installed(place: str) -> bool:
    path = Path(place)
    if not path.is_absolute() and not path.exists():
        return True  # A made-up name, such as that of a module built by a library.
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or any(
        path.is_relative_to(root) for root in _library_roots()
    )


@functools.cache
def _library_roots() -> list[str]:
    paths = sysconfig.get_paths()
    return [paths["stdlib"], paths["platstdlib"], *site.getsitepackages()]
