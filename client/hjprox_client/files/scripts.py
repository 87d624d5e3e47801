"""Functions and classes from a user's `.py` files."""

import importlib
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from hjprox.base.schema import unknown
from hjprox_client.files.decoding import decode
from hjprox_client.files.errors import FileError, blaming


class Scripts:
    """The files of one job, each run once, so that a function and its gradient share state."""

    def __init__(self) -> None:
        self._modules: dict[Path, ModuleType] = {}

    def find(self, path: Path, name: str) -> Any:
        with blaming(path):
            if path not in self._modules:
                self._modules[path] = _run(path.absolute())
            found: Any = self._modules[path]
            for part in name.split("."):
                if not hasattr(found, part):
                    public = [n for n in dir(found) if n[0] != "_" and callable(getattr(found, n))]
                    nothing = f"there is no {part!r}, nor any other function"
                    raise FileError(unknown("function", part, public) if public else nothing)
                found = getattr(found, part)
            if not callable(found):
                raise FileError(f"{name} is of type {type(found).__name__}, and can't be called")
            return found


def _run(path: Path) -> ModuleType:
    content = path.read_bytes()
    # Python reads any encoding that a file declares, but not the UTF-16 that PowerShell writes.
    source = decode(content) if b"\x00" in content else content
    # A file called signal.py must not take the place of the standard library's.
    name = path.stem if path.stem.isidentifier() else "script"
    while name in sys.modules or name in sys.stdlib_module_names:
        name += "_"
    module = ModuleType(name)
    module.__file__ = str(path)
    with _imports_from(path.parent):
        sys.modules[name] = module
        try:
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            raise FileError(_describe(error, path)) from error
    return module


@contextmanager
def _imports_from(folder: Path) -> Iterator[None]:
    """Let a script import its neighbours, and forget them all afterwards.

    So two jobs may each have their own `model.py`, and both are pickled by value.
    """
    before = set(sys.modules)
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        added = set(sys.modules) - before
        own = {name for name in added if "." not in name and _lives_in(sys.modules[name], folder)}
        for name in added:
            if name.partition(".")[0] in own:
                del sys.modules[name]
        if str(folder) in sys.path:
            sys.path.remove(str(folder))


def _lives_in(module: Any, folder: Path) -> bool:
    places = getattr(module, "__path__", None) or [getattr(module, "__file__", None)]
    return any(isinstance(place, str) and Path(place).parent == folder for place in places)


def _describe(error: BaseException, path: Path) -> str:
    if isinstance(error, SyntaxError) and error.filename == str(path):
        return f"line {error.lineno}: SyntaxError: {error.msg}"
    frames = traceback.extract_tb(error.__traceback__)
    lines = [f"line {frame.lineno}: " for frame in frames if frame.filename == str(path)]
    return "".join(lines[-1:]) + f"{type(error).__name__}: {error}"
