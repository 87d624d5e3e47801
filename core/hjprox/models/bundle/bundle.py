"""The model of a sampled term, whose prox costs no evaluation.

For each block, with `c` the centre, `f(c)` its level, `s = u - c` and `H` the curvature:

    model(u) = f(c) + max_j(g_j . s - e_j) + s'Hs / 2

Cut `j` is the plane through a sampled point `u_j` with the slope `g_j`. Its linearisation error is

    e_j = max(|f(c) - f(u_j) - g_j . (c - u_j)| + noise, downshift * |u_j - c|^2)

with the norm taken in the diagonal of `H`. For a convex term the downshift is zero, and each cut
is a lower bound wherever the centre goes. Otherwise the absolute value and the downshift keep
distant cuts from passing above the centre (Kiwiel's subgradient locality measure, 1985).

With `C = (H + I/t)^-1` and the slopes as the rows of `G`, the prox at `v` is

    s = C ((v - c)/t - G'w),   where w minimises  w'GCG'w / 2 - w . (GC (v - c)/t - e)

over the simplex. `G'w` is the aggregate slope, and `w . e` its linearisation error.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle.aggregation import SimplexProgram
from hjprox.planning.sampled import BlockIndex
from hjprox.sampling.curvature import diagonal, dots, inverse, plus_diagonal, squared_norms, times
from hjprox.sampling.stencils import Cut
from hjprox.splitting.functions import Function
from hjprox.terms.base import Step

# A minimum at a kink needs up to size + 1 cuts, and as many again keep the recent ones. Past this
# count the dual problem, which is cubic in it, takes seconds.
_MOST_CUTS = 300
# One small block's cuts cost next to nothing to keep, and each was paid for with a batch.
_FEWEST_CUTS_FOR_ONE_BLOCK = 40
# Steps shrink about tenfold in this many wide batches, and older cuts are then far away.
_BATCHES_KEPT = 4


def cut_capacity(blocks: int, size: int, per_batch: int = 1) -> int:
    """A batch of several cuts gets room for those of its last few, too."""
    usual = max(2 * size + 2, _FEWEST_CUTS_FOR_ONE_BLOCK if blocks == 1 else 0)
    return min(usual + _BATCHES_KEPT * (per_batch - 1), _MOST_CUTS)


@stored(
    "centre",
    "level",
    "curvature",
    "points",
    "values",
    "slopes",
    "slope_error",
    "deferred",
    "weights",
    "idle",
    "downshift",
)
@dataclass(frozen=True)
class Bundle:
    centre: Array
    level: Array
    curvature: Array
    points: Array
    """Where each cut was taken: `(blocks, cuts, size)`. The next six go with it."""
    values: Array
    slopes: Array
    slope_error: Array
    deferred: Array
    """Where a slope is a guess, the move that would measure it. See `active_set`."""
    weights: Array
    """Each cut's weight in the aggregate, at the model's latest prox."""
    idle: NDArray[np.int64]
    """Batches since each cut last had weight."""
    downshift: Array
    """Above zero in a block whose cuts were seen to fail. Distant ones are then lowered."""

    @classmethod
    def first(cls, centre: Array, level: Array, curvature: Array, cut: Cut) -> "Bundle":
        ones = np.ones((len(centre), 1))
        points, values, slopes = cut.point[:, None], cut.value[:, None], cut.slope[:, None]
        idle, downshift = 0 * ones.astype(int), np.zeros(len(centre))
        slope_error, deferred = (
            np.full_like(cut.slope, each)[:, None] for each in (cut.slope_error, cut.deferred)
        )
        return cls(
            centre,
            level,
            curvature,
            points,
            values,
            slopes,
            slope_error,
            deferred,
            ones,
            idle,
            downshift,
        )

    @property
    def slope(self) -> Array:
        """The aggregate slope."""
        return times(self.slopes.swapaxes(1, 2), self.weights)

    def nearest_slope(self) -> Array:
        """That of the cut which was taken nearest to the centre."""
        distances = squared_norms(diagonal(self.curvature), self.points - self.centre[:, None])
        return np.asarray(self.slopes[np.arange(len(distances)), distances.argmin(axis=1)])

    def heights(self, u: Array) -> Array:
        """Each cut's value at `u`."""
        result: Array = self.values + np.einsum(
            "bki,bki->bk", self.slopes, u[:, None] - self.points
        )
        return result

    def height_errors(self, u: Array) -> Array:
        """How far noise in its slope may have moved each cut's value at `u`."""
        result: Array = np.linalg.norm(self.slope_error * (u[:, None] - self.points), axis=2)
        return result

    def linearisation_errors(self) -> Array:
        """How far below the term each cut is taken to pass at the centre."""
        errors: Array = np.abs(self.level[:, None] - self.heights(self.centre))
        errors += self.height_errors(self.centre)
        if self.downshift.any():
            distances = squared_norms(diagonal(self.curvature), self.points - self.centre[:, None])
            errors = np.maximum(errors, self.downshift[:, None] * distances)
        return errors

    def replacing(self, false: NDArray[np.bool], cut: Cut, downshift: float) -> "Bundle":
        """Put `cut` in the place of each one that is marked as false, and lower the rest."""
        new, marked = self.first(self.centre, self.level, self.curvature, cut), false[..., None]
        return replace(
            self,
            points=np.where(marked, new.points, self.points),
            values=np.where(false, new.values, self.values),
            slopes=np.where(marked, new.slopes, self.slopes),
            slope_error=np.where(marked, new.slope_error, self.slope_error),
            deferred=np.where(marked, new.deferred, self.deferred),
            downshift=np.maximum(self.downshift, downshift * false.any(axis=1)),
        )

    def with_cut(self, cut: Cut, capacity: int) -> "Bundle":
        """Add a cut. When there is no room it replaces the one that has been idle longest."""
        idle = np.where(self.weights > 0, 0, self.idle + 1)
        old = (
            self.points,
            self.values,
            self.slopes,
            self.slope_error,
            self.deferred,
            self.weights,
            idle,
        )
        slope_error, deferred = (
            np.full_like(cut.slope, cut.slope_error),
            np.full_like(cut.slope, cut.deferred),
        )
        new = (
            cut.point,
            cut.value,
            cut.slope,
            slope_error,
            deferred,
            0 * cut.value,
            0 * idle[:, 0],
        )
        if idle.shape[1] < capacity:
            parts = [np.concatenate([a, b[:, None]], 1) for a, b in zip(old, new, strict=True)]
        else:
            parts, rows = [a.copy() for a in old], np.arange(len(idle))
            spare = idle - self.weights
            spare[rows, self.linearisation_errors().argmin(axis=1)] = -2
            place, partner = np.argsort(-spare, axis=1, kind="stable")[:, :2].T
            self._merge(parts, place, partner)
            for part, entry in zip(parts, new, strict=True):
                part[rows, place] = entry
        points, values, slopes, slope_error, deferred, weights, idle = parts
        cuts = replace(
            self,
            points=points,
            values=values,
            slopes=slopes,
            slope_error=slope_error,
            deferred=deferred,
        )
        return replace(cuts, weights=weights, idle=idle)

    def _merge(
        self, parts: list[Array], place: NDArray[np.intp], partner: NDArray[np.intp]
    ) -> None:
        """Fold a cut that still has weight into its partner, so that the aggregate survives."""
        points, values, slopes, _, deferred, weights, _ = parts
        rows = np.flatnonzero(weights[np.arange(len(place)), place] > 0)
        if not len(rows):
            return
        going, staying = (rows, place[rows]), (rows, partner[rows])
        heights, total = (
            self.level[:, None] - self.linearisation_errors(),
            weights[going] + weights[staying],
        )
        share = weights[going] / total
        values[staying] = heights[staying] + share * (heights[going] - heights[staying])
        slopes[staying] += share[:, None] * (slopes[going] - slopes[staying])
        points[staying], weights[staying] = self.centre[rows], total
        deferred[staying] = np.where((deferred[staying] == 0) & (deferred[going] == 0), 0.0, np.nan)


class BundleFunction(Function):
    """`weight` times a bundle, as a function of the term's flat argument."""

    entrywise = True
    curved = True

    def __init__(self, bundle: Bundle, index: BlockIndex, weight: float = 1.0) -> None:
        self.bundle, self._index, self.weight = bundle, index, weight
        self._errors, self._aggregate = bundle.linearisation_errors(), bundle.slope
        self._deviations = bundle.slopes - self._aggregate[:, None]
        self.weights = bundle.weights
        self._t: Step | None = None

    def step(self, u: Array) -> Array:
        return self._index.gather(u, self.bundle.centre) - self.bundle.centre

    def rise(self, step: Array) -> Array:
        """How far the cuts rise from the centre, for each block."""
        result: Array = (times(self.bundle.slopes, step) - self._errors).max(axis=1)
        return result

    def squared_step(self, u: Array) -> float:
        """Twice the curvature's part of the value."""
        step = self.step(u)
        return self.weight * float(dots(step, times(self.bundle.curvature, step)).sum())

    def value(self, u: Array) -> float:
        cuts = float(np.sum(self.bundle.level + self.rise(self.step(u))))
        return self.weight * cuts + self.squared_step(u) / 2

    def aggregate(self) -> tuple[Array, float]:
        """The latest aggregate: its slope, and its linearisation error."""
        slope = times(self.bundle.slopes.swapaxes(1, 2), self.weights)
        return self.weight * self._index.scatter(slope), self.weight * float(
            np.sum(self.weights * self._errors)
        )

    def disagreement(self) -> Array:
        """How the slope of the cut nearest to the centre differs from the aggregate."""
        bundle = self.bundle
        aggregate = times(bundle.slopes.swapaxes(1, 2), self.weights)
        return self.weight * self._index.scatter(bundle.nearest_slope() - aggregate)

    def _prepare(self, t: Step) -> None:
        ones = np.ones_like(self.bundle.centre)
        self._t, self._rate = (
            t,
            self._index.gather(np.full(self._index.size, 1 / (self.weight * t)), ones),
        )
        self._covariance = C = inverse(plus_diagonal(self.bundle.curvature, self._rate))
        self._responses = self._deviations @ C if C.ndim == 3 else self._deviations * C[:, None]
        self._program = SimplexProgram(
            self._responses @ self._deviations.swapaxes(1, 2), self.weights
        )

    def prox(self, u: Array, t: Step) -> Array:
        if t is not self._t:
            self._prepare(t)
        step = times(self._covariance, self.step(u) * self._rate - self._aggregate)
        if self._errors.shape[1] > 1:
            self.weights = self._program.solve(times(self._deviations, step) - self._errors)
            step = step - times(self._responses.swapaxes(1, 2), self.weights)
        return self._index.scatter(self.bundle.centre + step, u)

    def gradient(self, u: Array) -> Array:
        return self._index.scatter(self._aggregate + times(self.bundle.curvature, self.step(u)))

    def bends(self, size: int) -> Array:
        return self.weight * self._index.scatter(diagonal(self.bundle.curvature))

    def bend(self, u: Array) -> Array:
        return self._index.scatter(times(self.bundle.curvature, self._index.gather(u)))
