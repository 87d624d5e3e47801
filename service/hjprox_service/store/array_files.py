"""Reading `.npy` and sparse `.npz` files that a stranger may have made.

A header can claim any size, and a small archive can unpack to a huge one. So `measure` checks
every claim from the headers alone, before `load` reads any data.
"""

import io
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

_FLOAT_BYTES = 8
_SPARSE_FORMATS = ("csr", "csc", "coo")
_DESCRIPTIONS = {"format.npy", "shape.npy", "_is_array.npy"}
_SPARSE_MEMBERS = _DESCRIPTIONS | {f"{n}.npy" for n in ("data", "indices", "indptr", "row", "col")}
_LARGEST_DESCRIPTION = 1024
_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
# Room for any header of real numbers. NumPy would read all that a header claims to hold.
_LONGEST_HEADER = 4096
# zipfile reads an archive's directory at one go, and makes an object of each entry in it.
_LONGEST_READ = 2**17
_NOT_SPARSE = "an .npz must hold one CSR, CSC or COO matrix, as scipy.sparse.save_npz writes it"


class ArrayFileError(ValueError):
    pass


@contextmanager
def _blaming_the_file() -> Iterator[None]:
    try:
        yield
    except (ArrayFileError, MemoryError):
        raise
    except Exception as error:
        # Between them NumPy, SciPy, zipfile and zlib raise a dozen kinds for a malformed file.
        reason = str(error)[:200]
        raise ArrayFileError(f"not a sound .npy or sparse .npz file: {reason}") from error


def _is_archive(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"PK"


def _measure_npy(file: IO[bytes], size: int, kinds: str = "biuf") -> int:
    head = io.BytesIO(file.read(_LONGEST_HEADER))
    shape, _, dtype = _HEADER_READERS[npy.read_magic(head)](head)
    if dtype.kind not in kinds:
        what = "Python objects" if dtype.hasobject else f"values of type {dtype.name}"
        raise ArrayFileError(f"the array holds {what}; only real numbers are taken")
    count = math.prod(shape)
    if min(shape, default=0) < 0 or count * dtype.itemsize != size - head.tell():
        raise ArrayFileError(f"the file's length doesn't fit the shape {shape} in its header")
    return count * max(dtype.itemsize, _FLOAT_BYTES)


class _ShortReads(io.BufferedReader):
    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > _LONGEST_READ:
            raise ArrayFileError(_NOT_SPARSE)
        return super().read(size)


def _measure_sparse(archive: zipfile.ZipFile) -> int:
    names = archive.namelist()
    if (
        len(set(names)) < len(names)
        or not {"format.npy", "shape.npy"} <= {*names} <= _SPARSE_MEMBERS
    ):
        raise ArrayFileError(_NOT_SPARSE)
    total, described = 0, {}
    for member in archive.infolist():
        # zipfile bounds what it inflates for these two methods only.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ArrayFileError(_NOT_SPARSE)
        describes = member.filename in _DESCRIPTIONS
        with archive.open(member) as file:
            total += _measure_npy(file, member.file_size, "biuSU" if describes else "biuf")
        if describes and member.file_size <= _LARGEST_DESCRIPTION:
            with archive.open(member) as file:
                described[member.filename] = npy.read_array(file, allow_pickle=False)
        elif describes:
            raise ArrayFileError(_NOT_SPARSE)
    shape = [int(side) for side in described["shape.npy"]]
    if described["format.npy"].astype(str).item() not in _SPARSE_FORMATS:
        raise ArrayFileError(_NOT_SPARSE)
    if len(shape) != 2 or min(shape) < 1:
        raise ArrayFileError("a sparse matrix must have two sides, of 1 or more")
    # However few its entries, it takes a pointer for each row, and its transpose for each column.
    return total + _FLOAT_BYTES * sum(shape)


def measure(path: Path) -> int:
    """The bytes that the array takes in memory, once it is unpacked and made of floats."""
    with _blaming_the_file(), _ShortReads(io.FileIO(path)) as file:
        if not _is_archive(path):
            return _measure_npy(file, path.stat().st_size)
        with zipfile.ZipFile(file) as archive:
            return _measure_sparse(archive)


def load(path: Path) -> Any:
    """The dense or sparse array in a file that `measure` has passed."""
    with _blaming_the_file():
        if not _is_archive(path):
            # Mapped, since whoever validates it makes a copy.
            return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
        matrix = sp.load_npz(path)
        # SciPy's kernels trust the indices, so a wild one would read outside the arrays.
        if matrix.format != "coo":
            if (np.diff(matrix.indptr) < 0).any():
                raise ArrayFileError("the matrix's index pointers don't rise")
            matrix.check_format(full_check=True)
        return matrix
