"""Pickling a user's objects so that they load where the user's own files are missing."""

import functools
import importlib.machinery
import io
import marshal
import pickle
import site
import sys
import sysconfig
import threading
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

# An editable install keeps these outside site-packages, yet every worker has them.
_ALWAYS_PRESENT = {"hjprox", "hjprox_client", "hjprox_service", "hjprox_workers"}
_COMPILED = tuple(importlib.machinery.EXTENSION_SUFFIXES)
_REGISTRY_LOCK = threading.RLock()


def dumps(thing: object) -> bytes:
    """Pickle `thing`: the user's own modules by value, installed ones by name."""
    with _REGISTRY_LOCK:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [module for module in _own_modules() if module.__name__ not in registered]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return _pickled(thing)
        except (pickle.PicklingError, TypeError, ValueError, RecursionError):
            # Such a module may hold a lock or an open file. By name it still works wherever
            # it can be imported, and elsewhere the error says which import is missing.
            pass
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
        return _pickled(thing)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        # cloudpickle drops a function's file name, which a traceback from a worker needs.
        if isinstance(thing, CodeType):
            return marshal.loads, (marshal.dumps(thing),)
        return super().reducer_override(thing)


def _pickled(thing: object) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(thing)
    return file.getvalue()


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
