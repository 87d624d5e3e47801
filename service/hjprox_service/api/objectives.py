"""The objectives that the operator registered, found by reading their source and not running it."""

import ast
import functools
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_DEFINITIONS = (ast.FunctionDef, ast.ClassDef)


def _is_public(name: str) -> bool:
    return name.isidentifier() and not name.startswith("_")


def _exports(tree: ast.Module) -> Iterator[str]:
    """`__all__`, or else public functions and classes. Never what the module merely imports."""
    for node in tree.body:
        match node:
            case (
                ast.Assign(targets=[ast.Name("__all__")], value=names)
                | ast.AnnAssign(target=ast.Name("__all__"), value=ast.expr() as names)
            ):
                yield from (str(name) for name in ast.literal_eval(names))
                return
    yield from (n.name for n in tree.body if isinstance(n, _DEFINITIONS) and _is_public(n.name))


@functools.lru_cache(maxsize=1024)
def _names_in(path: Path, _modified: int, _size: int) -> tuple[str, ...]:
    try:
        return tuple(_exports(ast.parse(path.read_bytes())))
    except (SyntaxError, ValueError, TypeError):
        return ()


def _modules(folder: Path, prefix: str = "") -> Iterator[tuple[str, Path]]:
    for path in folder.iterdir():
        # Python would import its own module of that name, which is nobody's objective.
        if not _is_public(path.stem) or (not prefix and path.stem in sys.stdlib_module_names):
            continue
        if path.suffix == ".py":
            yield prefix + path.stem, path
        elif not path.suffix and (path / "__init__.py").is_file():
            yield prefix + path.name, path / "__init__.py"
            yield from _modules(path, f"{prefix}{path.name}.")


def registered_objectives(folder: Path | None) -> list[str]:
    if folder is None or not folder.is_dir():
        return []
    names = []
    for module, path in _modules(folder):
        with suppress(OSError):
            file = path.stat()
            names += [
                f"{module}:{name}" for name in _names_in(path, file.st_mtime_ns, file.st_size)
            ]
    return sorted(names)
