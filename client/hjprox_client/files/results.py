"""Saving a result for people, spreadsheets and later runs."""

import io
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from hjprox.display.report import report_html
from hjprox.result import Progress, Result
from hjprox_client.files.errors import FileError, blaming
from hjprox_client.files.sheets import answer_sheet, as_csv, as_workbook, outputs_sheet

_NESTED = {"history", "plan", "failures", "learned", "parameters", "estimates", "outputs"}
_NESTED |= {"comparisons", "uncertainty", "minima"}
_OUTPUTS = ".outputs.csv"


def _as_npz(result: Result, _: str) -> bytes:
    arrays: dict[str, Any] = result.model_dump(exclude=_NESTED)
    arrays["status"] = result.status.value
    arrays["warnings"] = np.array(result.warnings, dtype=str)
    arrays["plan"] = result.plan.model_dump_json()
    for name in Progress.model_fields:
        arrays[f"history_{name}"] = [getattr(row, name) for row in result.history]
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays, **_fit_arrays(result))
    return buffer.getvalue()


def _fit_arrays(result: Result) -> dict[str, Any]:
    arrays: dict[str, Any] = {f"outputs_{name}": value for name, value in result.outputs.items()}
    if result.estimates:
        arrays["names"] = [each.name for each in result.estimates]
    for each in result.comparisons:
        arrays |= {f"term_{each.term}_{name}": value for name, value in each if name != "term"}
    if fit := result.uncertainty:
        arrays |= {name: value for name, value in fit if name != "bands"}
        arrays |= {name: np.array(arrays[name], dtype=str) for name in ("undetermined", "notes")}
        arrays |= {f"bands_{name}": band for name, band in fit.bands.items()}
    for name in ("x", "fun", "starts") if result.minima else ():
        arrays[f"minima_{name}"] = [getattr(each, name) for each in result.minima]
    return {name: value for name, value in arrays.items() if value is not None}


_FORMATS: dict[str, Callable[[Result, str], bytes]] = {
    ".html": lambda result, title: report_html(result, title).encode(errors="replace"),
    ".xlsx": as_workbook,
    ".csv": lambda result, _: as_csv(answer_sheet(result)),
    _OUTPUTS: lambda result, _: as_csv(outputs_sheet(result)),
    ".npz": _as_npz,
    ".json": lambda result, _: result.model_dump_json().encode() + b"\n",
}


def encode_result(result: Result, name: str, title: str = "") -> bytes:
    """The content of a file of this name."""
    path = Path(name.lower())
    return _FORMATS[_OUTPUTS if path.name.endswith(_OUTPUTS) else path.suffix](result, title)


def check_destination(path: Path, formats: Collection[str] = _FORMATS.keys()) -> None:
    """Raise now if a file couldn't be saved there, before a run is spent on it."""
    with blaming(path):
        if path.suffix.lower() not in formats:
            raise FileError(f"the name must end in one of {', '.join(formats)}")
        if path.is_dir():
            raise FileError("this is a folder")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise FileError(f"the folder {path.parent} doesn't exist, or can't be written to")


def save_result(result: Result, path: str | os.PathLike[str], *, title: str = "") -> None:
    """Write `result` in the format that the name ends in.

    `.html` is a report and `.xlsx` a workbook, both headed `title`. `.csv` has the parameters,
    `.outputs.csv` the fit, `.npz` arrays for NumPy, and `.json` all of it.
    An earlier file of that name is replaced only by a whole new one.
    """
    path = Path(path)
    check_destination(path)
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    with blaming(path):
        try:
            draft.write_bytes(encode_result(result, path.name, title.strip() or path.stem))
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
