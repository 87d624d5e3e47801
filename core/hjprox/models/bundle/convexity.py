"""Checks on the belief that a term is convex, which is what makes distant cuts valid."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle.surrogate import Surrogate
from hjprox.sampling.curvature import diagonal, energies
from hjprox.sampling.stencils import Cut

# A witness lies this share of the way along its chord.
_ALONG = 0.25
# Values may miss a bound by this many times their error before it counts.
_MARGIN = 20.0
# A slope is trusted to this share of its size, unless it was guessed.
_SLOPE_ERROR = 1e-3
# Distant cuts are lowered by at most this share of the model's curvature term at their distance.
# That is what a parabola of half the curvature falls below its tangent.
_MOST_DOUBT = 0.25
_DOUBT_FADE = 0.8


@stored("points", "ceilings")
@dataclass(frozen=True)
class Chords:
    """Points between two known ones, `(count, blocks, size)`, and the chords' heights there."""

    points: Array
    ceilings: Array

    @classmethod
    def between(cls, start: Array, level: Array, ends: Array, values: Array) -> "Chords":
        return cls(start + _ALONG * (ends - start), level + _ALONG * (values - level))

    def broken(self, values: Array, error: Array) -> bool:
        """A value lies above its chord, which proves that the term is not convex."""
        margin = _MARGIN * error + 1e-9 * np.abs(self.ceilings)
        return bool((values > self.ceilings + margin).any())


def sags(even: Array, level: Array, error: Array) -> bool:
    """A mirrored pair's mean lies below its centre, which proves that the term is not convex."""
    return bool((even < -(_MARGIN / 2 * error + 1e-9 * np.abs(level))[:, None]).any())


def audit(model: Surrogate, most: int) -> Chords | None:
    """Chords from the anchor to the furthest of the cuts that the model's minimum rests on.

    A distant cut of a term that is not convex can stand as a false wall, which no step crosses.
    """
    count = int((model.weights > 0).sum(axis=1).max())
    if count < 2 or not most:
        return None
    distances = energies(diagonal(model.curvature), model.points - model.anchor[:, None])
    order = np.argsort(-np.sqrt(distances) * model.weights, axis=1)
    rows, heaviest = np.arange(len(order)), order[:, : min(count, most)].T
    ends, values = model.points[rows, heaviest], model.values[rows, heaviest]
    return Chords.between(model.anchor, model.level, ends, values)


def refuted(
    model: Surrogate, witnesses: list[tuple[Array, Array]], allowance: float, error: Array
) -> NDArray[np.bool]:
    """The cuts that have weight, and pass above a point's value by more than `allowance`."""
    false = np.zeros(model.weights.shape, bool)
    for point, value in witnesses:
        ceiling = (value + allowance + _MARGIN * error)[:, None] + 2 * model.errors(point)
        false |= model.heights(point) > ceiling
    return false & (model.weights > 0)


def cross_check(
    model: Surrogate, cut: Cut, error: Array, proved: bool
) -> tuple[Surrogate, Chords | None]:
    """Compare a new cut with the old ones: for a convex term none passes above another's value.

    One that does shows noise, a kink between samples, or a concave stretch. The model then
    doubts distant cuts for a while, and the chord is returned on which a value would settle it.
    """
    away = cut.point[:, None] - model.points
    rise = cut.value[:, None] - model.values
    old = np.einsum("bki,bki->bk", model.slopes, away) - rise
    new = rise - np.einsum("bi,bki->bk", cut.slope, away)
    guessed = (model.owed != 0) | (np.full_like(cut.slope, cut.owed)[:, None] != 0)
    unsure = (np.abs(model.slopes) + np.abs(cut.slope[:, None])) * np.maximum(guessed, _SLOPE_ERROR)
    over = np.maximum(old, new) - _MARGIN * error[:, None]
    over -= np.einsum("bki,bki->bk", unsure, np.abs(away))
    over -= model.errors(cut.point) + np.linalg.norm(
        np.asarray(cut.fuzz)[..., None, :] * away, axis=2
    )
    concavity = over / np.maximum(energies(diagonal(model.curvature), away), 1e-300)
    seen = np.clip(concavity, 0, _MOST_DOUBT / 2).max(axis=1)
    model = replace(model, doubt=np.maximum((1 if proved else _DOUBT_FADE) * model.doubt, 2 * seen))
    if not seen.any():
        return model, None
    worst = np.arange(len(over)), over.argmax(axis=1)
    points, values = (
        np.stack([model.points[worst], cut.point]),
        np.stack([model.values[worst], cut.value]),
    )
    # The chord starts at the cut that overshot, since the term leaves it above the chord.
    turned = new[worst] > old[worst]
    points[:, turned], values[:, turned] = points[::-1, turned], values[::-1, turned]
    return model, Chords.between(points[0], values[0], points[1:], values[1:])
