"""Linear maps between flat vectors: what an operator becomes once its input's shape is known."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp

from hjprox.base.arrays import Array, Shape

Matrix = Any
"""A 2-D NumPy array or a SciPy sparse array."""

# Lanczos approaches the norm from below, and a step size needs a bound from above.
_NORM_MARGIN = 1.03
_LANCZOS_STEPS = 20
# A kernel with more taps than this makes a sparse matrix that is slower than the FFT.
_SPARSE_TAPS = 32


class LinearMap(ABC):
    rows: int
    columns: int

    @abstractmethod
    def forward(self, x: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, y: Array) -> Array: ...

    @property
    def matrix(self) -> Matrix | None:
        """The entries, if they take about as little room as the map itself."""
        return None

    def column_squares(self, weights: Array) -> Array:
        """Each column's squared norm, with a weight for each row. Typical if it has no matrix."""
        if self.matrix is None:
            return np.full(self.columns, self._energy * weights.mean() / self.columns)
        result: Array = weights @ self._squares
        return result

    def row_squares(self, weights: Array) -> Array:
        """Each row's squared norm, with a weight for each column."""
        if self.matrix is None:
            return np.full(self.rows, self._energy * weights.mean() / self.rows)
        result: Array = self._squares @ weights
        return result

    @cached_property
    def _squares(self) -> Matrix:
        matrix: Matrix = self.matrix
        return matrix * matrix

    @cached_property
    def _energy(self) -> float:
        """An estimate of the sum of the squared entries."""
        return float(np.sum(self.forward(_probe(self.columns)) ** 2))


def _probe(size: int) -> Array:
    return np.random.default_rng(0).standard_normal(size)


def largest_eigenvalue(apply: Callable[[Array], Array], size: int) -> float:
    """A bound on the top of a positive semidefinite map's spectrum, by Lanczos's method."""
    vector = _probe(size)
    vector /= np.linalg.norm(vector)
    before, coupling, diagonal, beside = np.zeros(size), 0.0, [], []
    for _ in range(min(_LANCZOS_STEPS, size)):
        image = apply(vector) - coupling * before
        diagonal.append(float(vector @ image))
        image -= diagonal[-1] * vector
        coupling = float(np.linalg.norm(image))
        if not coupling > 1e-10 * max(diagonal):
            break
        beside.append(coupling)
        before, vector = vector, image / coupling
    tridiagonal = np.diag(diagonal) + np.diag(beside[: len(diagonal) - 1], -1)
    return _NORM_MARGIN * max(float(np.linalg.eigvalsh(tridiagonal)[-1]), 0.0)


class Identity(LinearMap):
    def __init__(self, size: int) -> None:
        self.rows = self.columns = size

    def forward(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y

    @cached_property
    def matrix(self) -> Matrix:
        return sp.eye_array(self.rows, format="csr")

    def column_squares(self, weights: Array) -> Array:
        return weights

    def row_squares(self, weights: Array) -> Array:
        return weights


class MatrixMap(LinearMap):
    """A matrix that acts on each of `width` interleaved columns of the input."""

    def __init__(self, entries: Matrix, width: int = 1) -> None:
        self._entries, self._width = entries, width
        self._transpose = entries.T.tocsr() if sp.issparse(entries) else entries.T
        self.rows, self.columns = entries.shape[0] * width, entries.shape[1] * width

    def forward(self, x: Array) -> Array:
        return self._apply(self._entries, x)

    def adjoint(self, y: Array) -> Array:
        return self._apply(self._transpose, y)

    def _apply(self, entries: Matrix, vector: Array) -> Array:
        image: Array = entries @ (vector if self._width == 1 else vector.reshape(-1, self._width))
        return image.ravel()

    @cached_property
    def matrix(self) -> Matrix:
        if self._width == 1:
            return self._entries
        return sp.kron(sp.csr_array(self._entries), sp.eye_array(self._width), format="csr")

    def column_squares(self, weights: Array) -> Array:
        return self._apply(self._squares.T, weights)

    def row_squares(self, weights: Array) -> Array:
        return self._apply(self._squares, weights)

    @cached_property
    def _squares(self) -> Matrix:
        return self._entries * self._entries


class Circulant(LinearMap):
    """Periodic convolution with a kernel whose centre is at `side // 2` on each axis."""

    def __init__(self, kernel: Array, shape: Shape) -> None:
        self.shape = shape
        self.rows = self.columns = int(np.prod(shape))
        self._taps = kernel[kernel != 0]
        self._shifts = np.argwhere(kernel != 0) - np.array(kernel.shape) // 2
        impulse = np.zeros(shape)
        np.add.at(impulse, tuple((self._shifts % shape).T), self._taps)
        self.spectrum = scipy.fft.rfftn(impulse)

    def filter(self, x: Array, gain: Any) -> Array:
        spectrum = scipy.fft.rfftn(x.reshape(self.shape))
        image: Array = scipy.fft.irfftn(spectrum * gain, self.shape)
        return image.ravel()

    def forward(self, x: Array) -> Array:
        return self.filter(x, self.spectrum)

    def adjoint(self, y: Array) -> Array:
        return self.filter(y, self.spectrum.conj())

    @cached_property
    def matrix(self) -> Matrix | None:
        if not 0 < len(self._taps) <= _SPARSE_TAPS:
            return None
        index, axes = np.arange(self.rows).reshape(self.shape), tuple(range(len(self.shape)))
        sources = np.concatenate([np.roll(index, shift, axes).ravel() for shift in self._shifts])
        places = (np.tile(index.ravel(), len(self._taps)), sources)
        return sp.csr_array((np.repeat(self._taps, self.rows), places), (self.rows, self.rows))

    def column_squares(self, weights: Array) -> Array:
        return np.full(self.columns, np.sum(self._taps**2) * weights.mean())

    row_squares = column_squares


class Chain(LinearMap):
    """`outer` after `inner`."""

    def __init__(self, outer: LinearMap, inner: LinearMap) -> None:
        self._outer, self._inner = outer, inner
        self.rows, self.columns = outer.rows, inner.columns

    def forward(self, x: Array) -> Array:
        return self._outer.forward(self._inner.forward(x))

    def adjoint(self, y: Array) -> Array:
        return self._inner.adjoint(self._outer.adjoint(y))

    @cached_property
    def matrix(self) -> Matrix | None:
        outer, inner = self._outer.matrix, self._inner.matrix
        return None if outer is None or inner is None else outer @ inner


def chain(outer: LinearMap, inner: LinearMap) -> LinearMap:
    if isinstance(inner, Identity):
        return outer
    return inner if isinstance(outer, Identity) else Chain(outer, inner)


def selection(indices: Any, columns: int) -> MatrixMap:
    """The map that reads the input at `indices`, and gives zero where an index is negative."""
    flat = np.ravel(indices)
    rows = np.flatnonzero(flat >= 0)
    return MatrixMap(sp.csr_array((np.ones(len(rows)), (rows, flat[rows])), (len(flat), columns)))
