"""The model of a sampled term, whose HJ-Prox costs no evaluation.

For each block, with `s = u - anchor`:

    model(u) = level + max_j(slopes_j . s - gaps_j) + s' curvature s / 2

Each slope is a cut: for a convex term it stays a lower bound wherever the anchor goes.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle.mixing import Mixer
from hjprox.planning.sampled import BlockIndex
from hjprox.sampling.curvature import diagonal, dots, energies, inverse, plus_diagonal, times
from hjprox.sampling.stencils import Cut
from hjprox.splitting.functions import Function
from hjprox.terms.base import Step

# A minimum at a kink needs up to size + 1 cuts. The rest of the room keeps recent ones.
_MOST_CUTS = 300
_FEWEST_CUTS_FOR_ONE_BLOCK = 40


def cut_capacity(blocks: int, size: int) -> int:
    return min(max(2 * size + 2, _FEWEST_CUTS_FOR_ONE_BLOCK if blocks == 1 else 0), _MOST_CUTS)


@stored(
    "anchor",
    "level",
    "curvature",
    "points",
    "values",
    "slopes",
    "fuzz",
    "owed",
    "weights",
    "idle",
    "doubt",
)
@dataclass(frozen=True)
class Surrogate:
    anchor: Array
    level: Array
    curvature: Array
    points: Array
    """Where each cut was taken: `(blocks, cuts, size)`. The next four go with it."""
    values: Array
    slopes: Array
    fuzz: Array
    owed: Array
    weights: Array
    """The mix of cuts at the model's latest prox."""
    idle: NDArray[np.int64]
    """Batches since each cut last had weight."""
    doubt: Array
    """Above zero in a block whose cuts were seen to fail. Distant ones are then lowered."""

    @classmethod
    def first(cls, anchor: Array, level: Array, curvature: Array, cut: Cut) -> "Surrogate":
        ones = np.ones((len(anchor), 1))
        points, values, slopes = cut.point[:, None], cut.value[:, None], cut.slope[:, None]
        idle, doubt = 0 * ones.astype(int), np.zeros(len(anchor))
        fuzz, owed = (np.full_like(cut.slope, each)[:, None] for each in (cut.fuzz, cut.owed))
        return cls(anchor, level, curvature, points, values, slopes, fuzz, owed, ones, idle, doubt)

    @property
    def slope(self) -> Array:
        """The mixed slope."""
        return times(self.slopes.swapaxes(1, 2), self.weights)

    def heights(self, u: Array) -> Array:
        """Each cut's value at `u`."""
        result: Array = self.values + np.einsum(
            "bki,bki->bk", self.slopes, u[:, None] - self.points
        )
        return result

    def errors(self, u: Array) -> Array:
        """How far noise in its slope may have moved each cut's value at `u`."""
        result: Array = np.linalg.norm(self.fuzz * (u[:, None] - self.points), axis=2)
        return result

    def gaps(self) -> Array:
        """How far below the term each cut is taken to pass at the anchor."""
        gaps: Array = np.abs(self.level[:, None] - self.heights(self.anchor))
        gaps += self.errors(self.anchor)
        if self.doubt.any():
            distances = energies(diagonal(self.curvature), self.points - self.anchor[:, None])
            gaps = np.maximum(gaps, self.doubt[:, None] * distances)
        return gaps

    def replacing(self, false: NDArray[np.bool], cut: Cut, doubt: float) -> "Surrogate":
        """Put `cut` in the place of each one that is marked as false, and doubt the rest."""
        new, marked = self.first(self.anchor, self.level, self.curvature, cut), false[..., None]
        return replace(
            self,
            points=np.where(marked, new.points, self.points),
            values=np.where(false, new.values, self.values),
            slopes=np.where(marked, new.slopes, self.slopes),
            fuzz=np.where(marked, new.fuzz, self.fuzz),
            owed=np.where(marked, new.owed, self.owed),
            doubt=np.maximum(self.doubt, doubt * false.any(axis=1)),
        )

    def with_cut(self, cut: Cut, capacity: int) -> "Surrogate":
        """Add a cut. When there is no room it replaces the one that has been idle longest."""
        idle = np.where(self.weights > 0, 0, self.idle + 1)
        old = (self.points, self.values, self.slopes, self.fuzz, self.owed, self.weights, idle)
        fuzz, owed = np.full_like(cut.slope, cut.fuzz), np.full_like(cut.slope, cut.owed)
        new = (cut.point, cut.value, cut.slope, fuzz, owed, 0 * cut.value, 0 * idle[:, 0])
        if idle.shape[1] < capacity:
            parts = [np.concatenate([a, b[:, None]], 1) for a, b in zip(old, new, strict=True)]
        else:
            parts, rows = [a.copy() for a in old], np.arange(len(idle))
            spare = idle - self.weights
            spare[rows, self.gaps().argmin(axis=1)] = -2
            place, partner = np.argsort(-spare, axis=1, kind="stable")[:, :2].T
            self._merge(parts, place, partner)
            for part, entry in zip(parts, new, strict=True):
                part[rows, place] = entry
        points, values, slopes, fuzz, owed, weights, idle = parts
        cuts = replace(self, points=points, values=values, slopes=slopes, fuzz=fuzz, owed=owed)
        return replace(cuts, weights=weights, idle=idle)

    def _merge(
        self, parts: list[Array], place: NDArray[np.intp], partner: NDArray[np.intp]
    ) -> None:
        """Fold a cut that still has weight into its partner, so that the mix survives."""
        points, values, slopes, _, owed, weights, _ = parts
        rows = np.flatnonzero(weights[np.arange(len(place)), place] > 0)
        if not len(rows):
            return
        going, staying = (rows, place[rows]), (rows, partner[rows])
        heights, total = self.level[:, None] - self.gaps(), weights[going] + weights[staying]
        share = weights[going] / total
        values[staying] = heights[staying] + share * (heights[going] - heights[staying])
        slopes[staying] += share[:, None] * (slopes[going] - slopes[staying])
        points[staying], weights[staying] = self.anchor[rows], total
        owed[staying] = np.where((owed[staying] == 0) & (owed[going] == 0), 0.0, np.nan)


class Modelled(Function):
    """A surrogate as a function of the term's flat argument."""

    entrywise = True
    curved = True

    def __init__(self, surrogate: Surrogate, index: BlockIndex, price: float = 1.0) -> None:
        self.surrogate, self._index, self.price = surrogate, index, price
        self._gaps, self._mixed = surrogate.gaps(), surrogate.slope
        self._spread = surrogate.slopes - self._mixed[:, None]
        self.weights = surrogate.weights
        self._t: Step | None = None

    def step(self, u: Array) -> Array:
        return self._index.gather(u, self.surrogate.anchor) - self.surrogate.anchor

    def rise(self, step: Array) -> Array:
        """How far the cuts rise from the anchor, for each block."""
        result: Array = (times(self.surrogate.slopes, step) - self._gaps).max(axis=1)
        return result

    def energy(self, u: Array) -> float:
        """Twice the curvature's part of the value."""
        step = self.step(u)
        return self.price * float(dots(step, times(self.surrogate.curvature, step)).sum())

    def value(self, u: Array) -> float:
        cuts = float(np.sum(self.surrogate.level + self.rise(self.step(u))))
        return self.price * cuts + self.energy(u) / 2

    def mixed_cut(self) -> tuple[Array, float]:
        """The latest mix: its slope, and how far below the term it passes at the anchor."""
        slope = times(self.surrogate.slopes.swapaxes(1, 2), self.weights)
        return self.price * self._index.scatter(slope), self.price * float(
            np.sum(self.weights * self._gaps)
        )

    def turn(self) -> Array:
        """How the slope of the cut that was taken nearest to the anchor differs from the mix's."""
        model = self.surrogate
        distances = energies(diagonal(model.curvature), model.points - model.anchor[:, None])
        nearest = model.slopes[np.arange(len(distances)), distances.argmin(axis=1)]
        mixed = times(model.slopes.swapaxes(1, 2), self.weights)
        return self.price * self._index.scatter(nearest - mixed)

    def _prepare(self, t: Step) -> None:
        ones = np.ones_like(self.surrogate.anchor)
        self._t, self._rate = (
            t,
            self._index.gather(np.full(self._index.size, 1 / (self.price * t)), ones),
        )
        self._covariance = C = inverse(plus_diagonal(self.surrogate.curvature, self._rate))
        self._reach = self._spread @ C if C.ndim == 3 else self._spread * C[:, None]
        self._mixer = Mixer(self._reach @ self._spread.swapaxes(1, 2), self.weights)

    def prox(self, u: Array, t: Step) -> Array:
        if t is not self._t:
            self._prepare(t)
        step = times(self._covariance, self.step(u) * self._rate - self._mixed)
        if self._gaps.shape[1] > 1:
            self.weights = self._mixer.solve(times(self._spread, step) - self._gaps)
            step = step - times(self._reach.swapaxes(1, 2), self.weights)
        return self._index.scatter(self.surrogate.anchor + step, u)

    def gradient(self, u: Array) -> Array:
        return self._index.scatter(self._mixed + times(self.surrogate.curvature, self.step(u)))

    def bends(self, size: int) -> Array:
        return self.price * self._index.scatter(diagonal(self.surrogate.curvature))

    def bend(self, u: Array) -> Array:
        return self._index.scatter(times(self.surrogate.curvature, self._index.gather(u)))
