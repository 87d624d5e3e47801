"""How good a point is, and how far from the optimum it can be.

Each piece offers a point `u` and a subgradient `y` there, which give a plane below it. The sum of
those planes lies below the whole objective, so for convex terms

    objective(x) - optimum <= slack + |residual| . |x - optimum's x|

where `slack` is how far the planes pass below `x`, and `residual` is the slope of their sum.
Only the distance is not known. `reach` stands in for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator, cg

from hjprox.base.arrays import Array
from hjprox.base.linear import LinearMap
from hjprox.base.storing import stored
from hjprox.splitting.base import Pairs
from hjprox.splitting.functions import Piece, objective

# An answer at zero has no size of its own, and is taken to be this share of the scale.
_SMALL_ANSWER = 1e-3
# Conjugate gradients get this many steps to absorb a residual. What they leave still counts.
_ABSORBING_STEPS = 40


@stored("x", "objective", "violation", "excess", "penalty")
@dataclass(frozen=True)
class Point:
    x: Array
    objective: float
    violation: float = 0.0
    """In the constraint's own units."""
    excess: float = 0.0
    """The violation relative to the size of what is constrained."""
    penalty: float = 0.0
    """What it would cost to mend the violation, at the constraints' present prices."""

    @property
    def merit(self) -> float:
        return self.objective + self.penalty

    def rank(self, tolerance: float) -> tuple[bool, float, float]:
        """Orders points: feasible ones by their merit, ahead of the others by their excess."""
        return not np.isfinite(self.merit), max(self.excess, tolerance), self.merit


def measure(pieces: Sequence[Piece], duals: Sequence[Array], x: Array, scale: Array) -> Point:
    objective = violation = excess = penalty = 0.0
    for piece, y in zip(pieces, duals, strict=True):
        u = piece.map.forward(x)
        objective += piece.function.value(u)
        if piece.function.constrains:
            outside = np.abs(u - piece.function.project(u))
            if outside.any():
                violation = max(violation, float(outside.max()))
                excess = max(excess, relative_excess(piece.map, outside, x, scale))
                prices = np.abs(y) @ outside
                coupled = np.linalg.norm(y) * np.linalg.norm(outside)
                penalty += 2 * float(prices if piece.function.entrywise else coupled)
    return Point(x, objective, violation, excess, penalty)


def relative_excess(linear: LinearMap, outside: Array, x: Array, scale: Array) -> float:
    """The worst violation, relative to the size of the products that make up its row."""
    sizes = np.sqrt(
        linear.row_squares(x * x + np.mean((x / scale) ** 2 + _SMALL_ANSWER**2) * scale**2)
    )
    return float(np.max(outside / np.where(sizes > 0, sizes, 1)))


def inside(pieces: Sequence[Piece], x: Array) -> Array:
    """`x` projected on each plain constraint in turn. Bounds come last, so they hold exactly."""
    for piece in sorted(pieces, key=lambda piece: piece.function.entrywise):
        if piece.direct and piece.function.constrains:
            x = piece.function.project(x)
    return x


def read_point(pieces: Sequence[Piece], pairs: Pairs, scale: Array, tolerance: float) -> Point:
    """The best point that a step offers.

    The output of an exact prox has exact zeros, and projections leave those alone, so each
    output is projected on the plain constraints and the best is taken.
    """
    direct = [place for place, piece in enumerate(pieces) if piece.direct]
    outputs = [pairs.u[place] for place in direct if not pieces[place].function.curved]
    if len(outputs) > 1:
        outputs.insert(0, np.where(np.all(outputs, axis=0), outputs[0], 0.0))
    points = [measure(pieces, pairs.y, inside(pieces, x), scale) for x in outputs or [pairs.x]]
    return min(points, key=lambda point: point.rank(tolerance))


def spread(pieces: Sequence[Piece], x: Array, scale: Array) -> float:
    """How much the pieces' sum changes over one `scale` from `x`."""
    move = scale * np.where(np.sin(np.arange(len(x)) ** 2.0) < 0, -1, 1)  # Signs with no pattern.
    here = objective(pieces, x)
    return max(abs(objective(pieces, x + side * move) - here) for side in (1, -1))


def slack(piece: Piece, u: Array, y: Array, x: Array) -> float:
    """How far below the piece, at `x`, the plane through `u` with slope `y` passes."""
    here = piece.map.forward(x)
    return abs(piece.function.value(here) - piece.function.value(u) - float(y @ (here - u)))


def total_slack(pieces: Sequence[Piece], pairs: Pairs, x: Array) -> float:
    return sum(slack(*part, x) for part in zip(pieces, pairs.u, pairs.y, strict=True))


def residual(pieces: Sequence[Piece], duals: Sequence[Array]) -> Array:
    slopes = [piece.map.adjoint(y) for piece, y in zip(pieces, duals, strict=True)]
    return sum(slopes[1:], slopes[0])


def absorb(
    pieces: Sequence[Piece], pairs: Pairs, x: Array, slope: Array, goal: float
) -> tuple[float, Array]:
    """Trade the residual `slope` for slack, by moving the planes of the quadratic pieces.

    Returns the slack that this adds at `x`, and the slope that is left. The slack is of second
    order, so the bound is far tighter where the quadratics curve in every direction.
    """
    places = [place for place, piece in enumerate(pieces) if piece.function.quadratic]
    curved = [pieces[place] for place in places]
    if sum(piece.map.rows for piece in curved) < len(x):
        return 0.0, slope
    bends = sum(p.map.column_squares(p.function.bends(p.map.rows)) for p in curved)
    if not np.all(bends) or slope**2 @ (1 / bends) > 2 * goal:
        return 0.0, slope

    def hessian(d: Array) -> Array:
        return residual(curved, [p.function.bend(p.map.forward(d)) for p in curved])

    system = LinearOperator((len(x), len(x)), hessian, dtype=float)
    with np.errstate(all="ignore"):  # A singular system gives no finite answer, and no gain.
        d = cg(system, -slope, rtol=1e-6, maxiter=_ABSORBING_STEPS, M=diags_array(1 / bends))[0]
    if not np.isfinite(d).all():
        return 0.0, slope
    added = 0.0
    for place, piece in zip(places, curved, strict=True):
        # For a quadratic, the slack of the plane at u is half the curvature along the way to x.
        away = pairs.u[place] - piece.map.forward(x)
        moved = away + piece.map.forward(d)
        added += float(moved @ piece.function.bend(moved) - away @ piece.function.bend(away)) / 2
    return max(added, 0.0), slope + hessian(d)


def reach(x: Array, start: Array, scale: Array, metric: Array) -> Array:
    """How far the optimum may still lie in each unknown: the scale, or the way already come.

    An unknown on which the terms depend only weakly has a large natural unit, and may be as many
    of those away as the others are of theirs.
    """
    known, unit = np.maximum(scale, np.abs(x - start)), np.sqrt(metric)
    result: Array = np.maximum(known, unit * np.median(known / unit))
    return result
