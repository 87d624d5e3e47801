"""Arrays from files: tables, workbooks, NumPy's formats and MATLAB's."""

import zipfile
import zlib
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import scipy.sparse as sp
from pydantic import Field, StrictInt, ValidationError, model_validator

from hjprox.base.schema import Model, field_error, unknown
from hjprox_client.files.cells import find_delimiter, split
from hjprox_client.files.decoding import decode
from hjprox_client.files.errors import FileError, blaming, explain
from hjprox_client.files.layout import find_header, refuse_gaps, with_gaps
from hjprox_client.files.numerals import Mark
from hjprox_client.files.rows import Row
from hjprox_client.files.tables import Table
from hjprox_client.files.times import Times, TimeUnit
from hjprox_client.files.workbooks import read_sheet

_TABLE_FIELDS = {"column", "columns", "decimal", "header", "time_unit", "since", "day_first"}
_TEXT_FIELDS = {*_TABLE_FIELDS, "delimiter", "encoding"}
_WORKBOOKS = (".xlsx", ".xlsm")
_BINARY = (".npy", ".npz", ".mat")
_FIELDS = {
    **{suffix: {*_TABLE_FIELDS, "sheet"} for suffix in _WORKBOOKS},
    **{".npy": set(), ".npz": {"variable"}, ".mat": {"variable"}},
}
ARRAY_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", *_WORKBOOKS, *_BINARY)
"""The usual ones. A file of any other name is read as a text table, unless it is `_UNREAD`."""
_UNREAD = (
    *(".xls", ".xlsb", ".ods", ".numbers", ".parquet", ".feather", ".h5", ".hdf5", ".nc", ".pkl"),
    *(".json", ".yaml", ".yml", ".toml", ".xml", ".html", ".py", ".zip", ".gz"),
)
_MATLAB_CLASSES = {"double": "float64", "single": "float32", "logical": "bool", "sparse": "float64"}
# What NumPy and SciPy raise for a file that is cut short or isn't what its name says.
_DAMAGE = (ValueError, EOFError, IndexError, KeyError, TypeError, zipfile.BadZipFile, zlib.error)


class ArraySource(Model):
    """Where an array is, and whatever its file leaves in doubt."""

    file: str
    column: str | StrictInt | None = None
    columns: Annotated[list[str | StrictInt], Field(min_length=1)] | None = None
    variable: str | None = None
    delimiter: Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None = None
    decimal: Mark | None = None
    header: bool | None = None
    encoding: str | None = None
    sheet: str | StrictInt | None = None
    time_unit: TimeUnit | None = None
    since: str | None = None
    day_first: bool | None = None

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        if self.column is not None and self.columns is not None:
            raise field_error(("columns",), "give column or columns, not both")
        suffix = Path(self.file).suffix.lower()
        if suffix in _UNREAD:
            formats = ", ".join(ARRAY_SUFFIXES)
            raise field_error(("file",), f"can't read {self.file!r}; save it as one of {formats}")
        for name, value in self:
            if value is not None and name not in ("file", *_FIELDS.get(suffix, _TEXT_FIELDS)):
                raise field_error((name,), f"doesn't apply to a {suffix or 'text'} file")
        return self

    @property
    def is_binary(self) -> bool:
        return Path(self.file).suffix.lower() in _BINARY

    @property
    def is_workbook(self) -> bool:
        return Path(self.file).suffix.lower() in _WORKBOOKS

    def read(
        self,
        path: Path,
        *,
        matrix: bool = False,
        length_is_checked: bool = False,
        missing: bool = False,
    ) -> Any:
        """The array. Unless a `matrix` is expected, a lone row or column is a vector.

        In a lone column an empty cell looks like a blank row. So there a blank row is skipped
        only if the caller would notice a value too few. With `missing`, empty cells are NaN.
        """
        suffix = path.suffix.lower()
        with blaming(path):
            if self.is_binary:
                array = self._read_binary(path, suffix)
            else:
                array = self._read_table(path, matrix, length_is_checked, missing)
        # Tables and MATLAB have no vectors of their own; NumPy's files do, and keep their shape.
        if matrix or self.columns or suffix in (".npy", ".npz") or sp.issparse(array):
            return array
        if suffix == ".mat" and array.size == 1:
            return array.reshape(())
        return array.ravel() if array.ndim == 2 and 1 in array.shape else array

    def rows(self, path: Path, *, matrix: bool = False) -> tuple[list[Row], Mark | None]:
        """A table's cells, and the decimal mark that goes without saying there."""
        if self.is_workbook:
            return read_sheet(path.read_bytes(), self.sheet, self._names, self.decimal), None
        text = decode(path.read_bytes(), self.encoding, self._names)
        wide = matrix or len(self._chosen) > 1 or self.column == 2
        delimiter = self.delimiter or find_delimiter(text, self._names, self.decimal, wide)
        # Spreadsheets turn to semicolons where 1.234 is a thousand and more.
        return split(text, delimiter), None if delimiter == ";" else "."

    @property
    def _chosen(self) -> list[str | int]:
        return self.columns or ([] if self.column is None else [self.column])

    @property
    def _names(self) -> list[str]:
        return [column for column in self._chosen if isinstance(column, str)]

    def _read_table(self, path: Path, matrix: bool, length_is_checked: bool, missing: bool) -> Any:
        lines, usual = self.rows(path, matrix=matrix)
        header, rows = find_header(lines, self._names, self.header)
        if missing:
            rows = with_gaps(lines, rows)
        elif not length_is_checked:
            refuse_gaps(lines, rows)
        times = Times(self.time_unit, self.since, self.day_first)
        return Table(header, rows, self.decimal, usual, times, missing).read(self._chosen)

    def _read_binary(self, path: Path, suffix: str) -> Any:
        try:
            array = _read_matlab(path, self.variable) if suffix == ".mat" else self._numpy(path)
        except FileError:
            raise
        except _DAMAGE as error:
            if "pickle" in str(error):
                raise FileError(f"not a {suffix} file of plain numbers") from None
            raise FileError(f"not a readable {suffix} file: {error}") from None
        if array.dtype.kind not in "biuf":
            raise FileError(f"expected real numbers, not an array of type {array.dtype}")
        return array

    def _numpy(self, path: Path) -> Any:
        with path.open("rb") as stream:
            content = np.load(stream, allow_pickle=False)
            if isinstance(content, np.ndarray):
                return content
            if self.variable is None and {"format", "shape", "data"} <= set(content):
                return sp.load_npz(path)
            return np.asarray(_choose(content, self.variable))


def _read_matlab(path: Path, variable: str | None) -> Any:
    from scipy.io.matlab import MatReadError, loadmat, whosmat

    try:
        with path.open("rb") as stream:
            classes = {name: kind for name, _, kind in whosmat(stream)}
            stream.seek(0)
            content = loadmat(stream)
    except NotImplementedError:
        raise FileError("MATLAB's format 7.3 can't be read; save with the flag -v7") from None
    except MatReadError as error:
        raise ValueError(error) from None
    name = _choose({name: name for name in content if not name.startswith("__")}, variable)
    array, kind = content[name], classes[name]
    # MATLAB stores whole doubles in the smallest type that holds them. SciPy's `mat_dtype` would
    # undo that too, but drops the imaginary part of a complex array.
    return array.astype(_MATLAB_CLASSES.get(kind, kind)) if array.dtype.kind in "biuf" else array


def _choose(arrays: Mapping[str, Any], variable: str | None) -> Any:
    if not arrays:
        raise FileError("the file holds no array")
    if variable is None and len(arrays) > 1:
        raise FileError(f"the file holds {', '.join(arrays)}; say which with variable")
    if variable is not None and variable not in arrays:
        raise FileError(unknown("variable", variable, arrays))
    return arrays[variable or next(iter(arrays))]


def read_array(
    path: str | PathLike[str],
    *,
    column: str | int | None = None,
    columns: Sequence[str | int] | None = None,
    variable: str | None = None,
    delimiter: str | None = None,
    decimal: Mark | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    time_unit: TimeUnit | None = None,
    since: str | None = None,
    day_first: bool | None = None,
    missing: bool = False,
) -> Any:
    """Read a text table, or an `.xlsx`, `.npy`, `.npz` or `.mat` file, as a job file would.

    Returns a NumPy array, or a SciPy sparse matrix if the file holds one. Columns are chosen by
    name, or by number from 1. `variable` chooses among the arrays of a `.npz` or `.mat` file.
    Dates become the time in `time_unit` (seconds) that has passed `since` (the column's first).
    With `missing`, an empty cell is NaN, as the target of an output may have it.
    The other arguments are needed only when a `FileError` asks for them.
    """
    try:
        source = ArraySource(
            file=str(path),
            column=column,
            columns=None if columns is None else list(columns),
            variable=variable,
            delimiter=delimiter,
            decimal=decimal,
            header=header,
            encoding=encoding,
            sheet=sheet,
            time_unit=time_unit,
            since=since,
            day_first=day_first,
        )
    except ValidationError as error:
        raise FileError(explain(error)) from None
    return source.read(Path(path), missing=missing)
