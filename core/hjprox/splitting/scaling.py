"""Natural units for the unknowns and for operators' outputs, and the steps that they allow."""

from collections.abc import Callable, Sequence

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.linear import largest_eigenvalue
from hjprox.splitting.functions import Piece
from hjprox.terms.base import Step

# A unit is at most this many times the median, so that an empty column or row gets a finite one.
_WIDEST_SPREAD = 1e12


def _filled(sizes: Array) -> Array:
    present = sizes[sizes > 0]
    typical = float(np.median(present)) if present.size else 1.0
    return np.where(sizes > 0, np.maximum(sizes, typical / _WIDEST_SPREAD), typical)


def natural_metric(pieces: Sequence[Piece], scale: Array) -> Array:
    """The squared unit of each unknown: Jacobi scaling where there is curvature.

    Otherwise the operators' columns are equilibrated, or else the user's `scale` is taken.
    """
    curvature, columns = np.zeros(len(scale)), np.zeros(len(scale))
    for piece in pieces:
        if piece.function.curved:
            curvature += piece.map.column_squares(piece.function.bends(piece.map.rows))
        elif not piece.direct:
            squares = piece.map.column_squares(np.ones(piece.map.rows)) * scale**2
            columns += squares / max(squares.mean(), np.finfo(float).tiny)
    return 1 / _filled(curvature) if curvature.any() else scale**2 / _filled(columns)


def output_metric(piece: Piece, metric: Array) -> Step:
    """The squared unit of a piece's argument: one for each entry if its prox allows that."""
    squares = _filled(piece.map.row_squares(metric))
    return squares if piece.function.entrywise else float(np.exp(np.log(squares).mean()))


def shared_metric(pieces: Sequence[Piece], metric: Array) -> Array:
    """`metric`, made uniform if one of these pieces can't take a step for each entry."""
    if all(piece.function.entrywise for piece in pieces):
        return metric
    return np.full_like(metric, np.exp(np.log(metric).mean()))


def scaled_norm(gram: Callable[[Array], Array], metric: Array) -> float:
    """The largest eigenvalue of a symmetric map, measured in the units of `metric`."""
    unit = np.sqrt(metric)
    return largest_eigenvalue(lambda v: unit * gram(unit * v), len(unit))


def smoothness(pieces: Sequence[Piece], metric: Array) -> float:
    """A Lipschitz constant of the pieces' summed gradient, in the units of `metric`."""

    def gram(v: Array) -> Array:
        images = [p.map.adjoint(p.function.bend(p.map.forward(v))) for p in pieces]
        return sum(images, np.zeros_like(v))

    return scaled_norm(gram, metric)
