"""Turning a black box's description into something to call."""

import base64
import functools
import importlib
import inspect
import pickle
import sys
import traceback
from collections.abc import Callable
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from hjprox.errors import BlackBoxError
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


def load_functions(box: Costly, objectives: Path | None) -> tuple[Any, Callable[..., Any] | None]:
    """The function (none for a command) and the gradient, set up so that each takes a point."""
    if mismatch := python_mismatch(box):
        raise BlackBoxError(mismatch)
    try:
        params = {key: _unpickled(value) for key, value in box.params.items()}
        source = _resolve(box.function, objectives)
        function = _bind(source, params)
        gradient = _resolve(box.gradient, objectives)
        if _is_method_of(source, gradient):
            return function, getattr(function, gradient.__name__)
        return function, _bind(gradient, params)
    except BlackBoxError:
        raise
    except (Exception, SystemExit) as error:
        raise load_failure(error) from error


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


def _unpickled(thing: Any) -> Any:
    return pickle.loads(base64.b64decode(thing.pickle)) if isinstance(thing, Pickled) else thing


def _resolve(function: Any, objectives: Path | None) -> Any:
    if not isinstance(function, str):
        return _unpickled(function)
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
