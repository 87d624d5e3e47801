"""Arrays from files: tables, NumPy's formats and MATLAB's."""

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
from hjprox_client.files.layout import find_header, refuse_gaps
from hjprox_client.files.numerals import Mark
from hjprox_client.files.tables import Table

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
ARRAY_SUFFIXES = (*_TABLE_SUFFIXES, ".npy", ".npz", ".mat")
_TABLE_FIELDS = {"column", "columns", "delimiter", "decimal", "header", "encoding"}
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

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        if self.column is not None and self.columns is not None:
            raise field_error(("columns",), "give column or columns, not both")
        suffix = Path(self.file).suffix.lower()
        if suffix not in ARRAY_SUFFIXES:
            formats = ", ".join(ARRAY_SUFFIXES)
            raise field_error(("file",), f"can't read {self.file!r}; save it as one of {formats}")
        fitting = _TABLE_FIELDS if suffix in _TABLE_SUFFIXES else {"variable"}
        for name, value in self:
            if value is not None and name != "file" and (name not in fitting or suffix == ".npy"):
                raise field_error((name,), f"doesn't apply to a {suffix} file")
        return self

    def read(self, path: Path, *, matrix: bool = False, length_is_checked: bool = False) -> Any:
        """The array. Unless a `matrix` is expected, a lone row or column is a vector.

        In a lone column an empty cell looks like a blank row. So there a blank row is skipped
        only if the caller would notice a value too few.
        """
        suffix = path.suffix.lower()
        with blaming(path):
            if suffix in _TABLE_SUFFIXES:
                array = self._read_table(path.read_bytes(), matrix, length_is_checked)
            else:
                array = self._read_binary(path, suffix)
        # Tables and MATLAB have no vectors of their own; NumPy's files do, and keep their shape.
        if matrix or self.columns or suffix in (".npy", ".npz") or sp.issparse(array):
            return array
        if suffix == ".mat" and array.size == 1:
            return array.reshape(())
        return array.ravel() if array.ndim == 2 and 1 in array.shape else array

    def _read_table(self, data: bytes, matrix: bool, length_is_checked: bool) -> Any:
        columns = self.columns if self.column is None else [self.column]
        names = [column for column in columns or () if isinstance(column, str)]
        text = decode(data, self.encoding, names)
        wide = matrix or len(columns or ()) > 1 or self.column == 2
        delimiter = self.delimiter or find_delimiter(text, names, self.decimal, wide)
        lines = split(text, delimiter)
        header, rows = find_header(lines, names, self.header)
        if not length_is_checked:
            refuse_gaps(lines, rows)
        # Spreadsheets turn to semicolons where 1.234 is a thousand and more.
        return Table(header, rows, self.decimal, None if delimiter == ";" else ".").read(columns)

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
    from scipy.io.matlab import MatReadError, loadmat

    try:
        with path.open("rb") as stream:
            content = loadmat(stream)
    except NotImplementedError:
        raise FileError("MATLAB's format 7.3 can't be read; save with the flag -v7") from None
    except MatReadError as error:
        raise ValueError(error) from None
    return _choose({k: v for k, v in content.items() if not k.startswith("__")}, variable)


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
) -> Any:
    """Read a `.csv`, `.tsv`, `.txt`, `.npy`, `.npz` or `.mat` file as a job file would.

    Returns a NumPy array, or a SciPy sparse matrix if the file holds one. Columns are chosen by
    name, or by number from 1. `variable` chooses among the arrays of a `.npz` or `.mat` file.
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
        )
    except ValidationError as error:
        raise FileError(explain(error)) from None
    return source.read(Path(path))
