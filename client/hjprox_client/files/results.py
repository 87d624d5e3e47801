"""Saving a result for people, spreadsheets and later runs."""

import io
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from hjprox.result import Progress, Result
from hjprox_client.files.errors import FileError, blaming

_NESTED = {"history", "plan", "failures", "learned", "parameters", "estimates", "outputs"}
_NESTED |= {"comparisons", "uncertainty", "minima"}


def _as_json(result: Result) -> bytes:
    return result.model_dump_json().encode() + b"\n"


def _as_csv(result: Result) -> bytes:
    x = np.atleast_1d(result.x)
    lines = [",".join(map(repr, row)) for row in x.reshape(len(x), -1).tolist()]
    return "\n".join(["x", *lines, ""] if x.ndim == 1 else [*lines, ""]).encode()


def _as_npz(result: Result) -> bytes:
    arrays: dict[str, Any] = result.model_dump(exclude=_NESTED)
    arrays["status"] = result.status.value
    arrays["warnings"] = np.array(result.warnings, dtype=str)
    arrays["plan"] = result.plan.model_dump_json()
    for name in Progress.model_fields:
        arrays[f"history_{name}"] = [getattr(row, name) for row in result.history]
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


_FORMATS: dict[str, Callable[[Result], bytes]] = {
    ".json": _as_json,
    ".csv": _as_csv,
    ".npz": _as_npz,
}


def check_destination(path: Path, formats: Collection[str] = _FORMATS.keys()) -> None:
    """Raise now if a file couldn't be saved there, before a run is spent on it."""
    with blaming(path):
        if path.suffix.lower() not in formats:
            raise FileError(f"the name must end in one of {', '.join(formats)}")
        if path.is_dir():
            raise FileError("this is a folder")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise FileError(f"the folder {path.parent} doesn't exist, or can't be written to")


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    """Write `result` as `.json` (all of it), `.npz` (arrays for NumPy) or `.csv` (just `x`).

    An earlier file of that name is replaced only by a whole new one.
    """
    path = Path(path)
    check_destination(path)
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    with blaming(path):
        try:
            draft.write_bytes(_FORMATS[path.suffix.lower()](result))
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
