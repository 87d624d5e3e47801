"""The linear system behind Douglas-Rachford's projection, solved in the form that suits it."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

from hjprox.base.arrays import Array
from hjprox.base.linear import LinearMap, Matrix
from hjprox.splitting.functions import Piece
from hjprox.terms.base import Step

Solver = Callable[[Array], Array]

DENSE_LIMIT = 2500
"""The most unknowns for which a dense system is factorised: it then takes under a second."""
# Below this size a dense matrix is quicker to build and apply than any sparse one.
_TINY = 128
# Conjugate gradients solve for a correction, so this is relative to a residual that vanishes.
_CG_TOLERANCE = 1e-10


def normal_solver(
    quadratics: Sequence[Piece], copies: Sequence[Piece], steps: Sequence[Step]
) -> Solver:
    """Solves with `sum(A' H A)` over the quadratics plus `sum(A' A / t)` over the copies."""
    parts = [(p.map, p.function.hessian(p.map.rows), p.direct) for p in quadratics]
    for piece, t in zip(copies, steps, strict=True):
        parts.append((piece.map, np.full(piece.map.rows, 1 / t), piece.direct))
    size = parts[0][0].columns
    matrices = [linear.matrix for linear, _, _ in parts]
    dense = any(isinstance(matrix, np.ndarray) for matrix in matrices)
    if any(matrix is None for matrix in matrices) or (dense and size > DENSE_LIMIT):
        return _iterative([(linear, middle) for linear, middle, _ in parts], size)
    grams = [middle if direct else _gram(linear.matrix, middle) for linear, middle, direct in parts]
    diagonal = sum((gram for gram in grams if gram.ndim == 1), np.zeros(size))
    grams = [gram for gram in grams if gram.ndim == 2]
    if not grams:
        return lambda right: right / diagonal
    if size <= _TINY or not all(map(sp.issparse, grams)):
        total = sum(gram.toarray() if sp.issparse(gram) else gram for gram in grams)
        return _dense(total + np.diag(diagonal))
    total = sp.csc_array(sum(grams, sp.diags_array(diagonal)))
    total.setdiag(total.diagonal() * (1 + 1e-14))
    settings = {"SymmetricMode": True}
    factors = scipy.sparse.linalg.splu(total, "MMD_AT_PLUS_A", 0.0, options=settings)
    solve: Solver = factors.solve
    return solve


def _gram(matrix: Matrix, middle: Matrix) -> Matrix:
    weighted = matrix * middle[:, None] if middle.ndim == 1 else middle @ matrix
    return matrix.T @ weighted


def _dense(matrix: Array) -> Solver:
    jitter = 1e-15
    while True:
        factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
        if not failed or jitter > 1:
            return lambda right: scipy.linalg.lapack.dpotrs(factor, right, lower=True)[0]
        # Rounding has hidden a tiny eigenvalue. The solve is a correction, so a shift is harmless.
        matrix, jitter = matrix + np.diag(jitter * np.diag(matrix)), 100 * jitter


def _iterative(parts: Sequence[tuple[LinearMap, Matrix]], size: int) -> Solver:
    def apply(x: Array) -> Array:
        total = np.zeros(size)
        for linear, middle in parts:
            u = linear.forward(x)
            total += linear.adjoint(middle * u if middle.ndim == 1 else middle @ u)
        return total

    diagonal = sum(a.column_squares(m if m.ndim == 1 else m.diagonal()) for a, m in parts)
    system = scipy.sparse.linalg.LinearOperator((size, size), apply, dtype=float)
    jacobi = sp.diags_array(1 / diagonal)
    return lambda right: scipy.sparse.linalg.cg(system, right, rtol=_CG_TOLERANCE, M=jacobi)[0]
