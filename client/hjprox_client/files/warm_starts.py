"""A saved result as the start of another job. Named parameters go by name, in any order."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hjprox_client.files.arrays import ArraySource
from hjprox_client.files.documents import read_document
from hjprox_client.files.errors import FileError, blaming
from hjprox_client.files.sheets import unguarded
from hjprox_client.files.tables import Table


def read_warm_start(path: Path, problem: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `WarmStart`, for the problem as its job file states it."""
    readers = {".json": _from_json, ".npz": _from_npz}
    start, names = readers.get(path.suffix.lower(), _from_table)(path)
    parameters = problem.get("parameters")
    if not (names and isinstance(parameters, dict)):
        if path.suffix.lower() not in readers:  # A table has lost the point's shape.
            with suppress(TypeError, ValueError):
                start["x"] = start["x"].reshape(problem.get("shape", -1))
        return start
    if names == list(parameters):
        return start
    saved = dict(zip(names, start["x"], strict=False))
    if not saved.keys() & parameters.keys():
        raise FileError(f"{path}: it has none of this job's parameters, but {', '.join(names)}")
    return {"x": [saved.get(name, _start_of(given)) for name, given in parameters.items()]}


def _start_of(parameter: Any) -> Any:
    return parameter.get("start") if isinstance(parameter, dict) else parameter


def _from_json(path: Path) -> tuple[dict[str, Any], list[str]]:
    with blaming(path):
        saved = read_document(path)
        if not (isinstance(saved, dict) and "x" in saved):
            raise FileError("expected a saved result, with the field x")
    start = {name: saved[name] for name in ("x", "learned") if name in saved}
    return start, list(saved.get("parameters") or ())


def _from_npz(path: Path) -> tuple[dict[str, Any], list[str]]:
    x = ArraySource(file=str(path), variable="x").read(path)
    with np.load(path, allow_pickle=False) as saved:
        return {"x": x}, saved["names"].tolist() if "names" in saved else []


def _from_table(path: Path) -> tuple[dict[str, Any], list[str]]:
    source = ArraySource(file=str(path))
    if source.is_binary:
        return {"x": source.read(path)}, []
    if source.is_workbook:
        source = ArraySource(file=str(path), sheet=1)
    with blaming(path):
        rows, _ = source.rows(path)
        header = rows[0].cells if rows else []
        if header[:2] == ["name", "value"]:
            rows = [row for row in rows[1:] if row.width]
            values = Table(header, rows, None, ".").read_column(1)
            return {"x": np.array(values)}, [unguarded(row.cell(0)) for row in rows]
    column = "x" if header[:2] == ["x", "standard_error"] else None
    return {"x": source.model_copy(update={"column": column}).read(path)}, []
