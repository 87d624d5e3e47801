"""Turning a black box's description into something to call."""

import base64
import functools
import importlib
import inspect
import sys
import traceback
from collections.abc import Callable
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, NamedTuple

from hjprox.errors import BlackBoxError
from hjprox.evaluation.definitions import loads
from hjprox.evaluation.forks import in_this_process
from hjprox.terms.code import PYTHON_VERSION, Pickled
from hjprox.terms.simulator import Costly

# Enough for any traceback worth reading, and small enough to store for every failed point.
REPORT_CHARACTERS = 4000


def python_mismatch(box: Costly) -> str | None:
    """Why this Python can't load what `box` holds pickled, if it can't. Unpickles nothing."""
    for part in (box.function, box.gradient, *box.params.values()):
        if isinstance(part, Pickled) and part.python != PYTHON_VERSION:
            return (
                f"{part.name or 'the function'} was pickled by Python {part.python}, but the "
                f"workers run Python {PYTHON_VERSION}. Submit from Python {PYTHON_VERSION}, or "
                "put it in the objectives folder and give its name as 'module:function', or run "
                "it as a program with command=[...]"
            )
    return None


class Loaded(NamedTuple):
    """The functions each take a point alone. A command has no `function`."""

    function: Callable[..., Any] | None
    gradient: Callable[..., Any] | None
    params: dict[str, Any]


def load_functions(box: Costly, objectives: Path | None) -> Loaded:
    if mismatch := python_mismatch(box):
        raise BlackBoxError(mismatch)
    try:
        return in_this_process(_load, box, objectives)
    except BlackBoxError:
        raise
    except (Exception, SystemExit) as error:
        raise load_failure(error) from error


def _load(box: Costly, objectives: Path | None) -> Loaded:
    first, second, *values = _unpickled([box.function, box.gradient, *box.params.values()])
    params = dict(zip(box.params, values, strict=True))
    source, gradient = _resolve(first, objectives), _resolve(second, objectives)
    function = _bind(source, params)
    if _is_method_of(source, gradient):
        return Loaded(function, getattr(function, gradient.__name__), params)
    return Loaded(function, _bind(gradient, params), params)


def load_failure(error: BaseException) -> BlackBoxError:
    if isinstance(error, ModuleNotFoundError) and error.name:
        return BlackBoxError(
            f"the black box needs the module '{error.name}', which can't be imported where it "
            "runs. Install it there, or put it in the objectives folder"
        )
    return BlackBoxError(f"the black box failed to load:\n{describe_exception(error)}")


def describe_exception(error: BaseException) -> str:
    """The traceback from the user's first frame on."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__package__") == __package__:
        frames = frames.tb_next
    text = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
    if len(text) > REPORT_CHARACTERS:
        half = REPORT_CHARACTERS // 2
        text = f"{text[:half]}\n[...]\n{text[-half:]}"
    # A file name that isn't UTF-8 leaves surrogates, which neither JSON nor SQLite can hold.
    return text.encode(errors="replace").decode()


def _unpickled(things: list[Any]) -> list[Any]:
    """Those that were pickled together are loaded together."""
    parts = [thing for thing in things if isinstance(thing, Pickled) and thing.part is not None]
    wholes = {part.digest: loads(base64.b64decode(part.pickle)) for part in parts if part.pickle}

    def load(thing: Pickled) -> Any:
        if thing.part is None:
            return loads(base64.b64decode(thing.pickle))
        if thing.digest not in wholes:
            raise BlackBoxError(
                f"{thing.name} was pickled together with a function that is no longer beside it: "
                "build the black box again from the original objects"
            )
        return wholes[thing.digest][thing.part]

    return [load(thing) if isinstance(thing, Pickled) else thing for thing in things]


def _resolve(function: Any, objectives: Path | None) -> Any:
    if not isinstance(function, str):
        return function
    module_name, _, path = function.partition(":")
    if objectives:
        _refuse_shadowed(module_name.partition(".")[0], objectives)
    module = importlib.import_module(module_name)
    try:
        return functools.reduce(getattr, path.split("."), module)
    except AttributeError:
        raise BlackBoxError(f"the module '{module_name}' has no '{path}'") from None


def _refuse_shadowed(package: str, objectives: Path) -> None:
    """An objective in `signal.py` must not turn into a function of the standard library."""
    spec = PathFinder.find_spec(package, [str(objectives)])
    taken = package in sys.modules or package in sys.builtin_module_names
    if spec and taken and getattr(sys.modules.get(package), "__file__", "") != spec.origin:
        raise BlackBoxError(
            f"'{package}' in the objectives folder has the name of a module that Python has "
            "already loaded: rename it"
        )


def _is_method_of(cls: Any, function: Any) -> bool:
    # By name, since a class and its method that were pickled apart are no longer related.
    if not (inspect.isclass(cls) and inspect.isfunction(function)):
        return False
    method = getattr(cls, function.__name__, None)
    return getattr(method, "__qualname__", None) == function.__qualname__


def _bind(source: Any, params: dict[str, Any]) -> Callable[..., Any] | None:
    if source is None:
        return None
    is_class = inspect.isclass(source)
    function: Callable[..., Any] = source(**params) if is_class else source
    if not callable(function):
        raise BlackBoxError(f"the black box, of type {type(function).__name__}, can't be called")
    return functools.partial(function, **params) if params and not is_class else function
