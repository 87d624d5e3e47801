"""Tests of convexity, which is what makes a distant cut a lower bound.

A convex `f` meets three inequalities, each tested with a margin for the noise:

    chord   f(a + t (b - a)) <= f(a) + t (f(b) - f(a))
    pair    f(a + d) + f(a - d) >= 2 f(a)
    cut     f(b) >= f(a) + g_a . (b - a)

The first two use values only, so a breach proves that `f` is not convex. The third also fails if
a slope is wrong, from noise or from a kink between its samples. So it only raises the bundle's
downshift, and names a chord whose value would settle the matter.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle.batch import Batch, Chords
from hjprox.models.bundle.bundle import Bundle
from hjprox.sampling.curvature import diagonal, squared_norms
from hjprox.sampling.stencils import Cut

# A chord is tested this share of the way along: near its start, where a false cut does its harm.
_ALONG = 0.25
# Values may miss a bound by this many times their error, which may itself be ten times too low.
_MARGIN = 20.0
# They may also miss it by this share of their size, which sums of many terms can lose.
_CANCELLATION = 1e-9
# A slope is trusted to this share of its size, as `drawing` sets the spacing for.
_SLOPE_ERROR = 1e-3
# The downshift is at most this. A parabola of half the curvature falls so far from its tangent.
_MOST_DOWNSHIFT = 0.25
# With no proof, it fades by this factor a batch, and so is gone after about ten.
_FADE = 0.8
# Following up a breach costs six evaluations, so only one batch in this many does.
_FOLLOW_UP = 3


@stored("known", "disproved", "suspect", "next_follow_up", "breaches")
@dataclass(frozen=True)
class Convexity:
    known: bool = False
    """The term is from the catalogue, and so is convex."""
    disproved: bool = False
    suspect: Chords | None = None
    """A chord for the next batch to test."""
    next_follow_up: int = 0
    """The count of updates before which no further suspect is named."""
    breaches: int = 0
    """Batches whose cut broke the cut inequality."""

    def tested(self, batch: Batch, error: Array) -> "Convexity":
        """Take in the batch's values on chords."""
        return replace(self, disproved=self.disproved or above_chord(batch, error), suspect=None)

    def following_up(self, suspect: Chords | None, updates: int) -> "Convexity":
        counted = replace(self, breaches=self.breaches + bool(suspect))
        if not suspect or self.disproved or updates < self.next_follow_up:
            return counted
        return replace(counted, suspect=suspect, next_follow_up=updates + _FOLLOW_UP)


def _chords(start: Array, level: Array, ends: Array, values: Array) -> Chords:
    return Chords(start + _ALONG * (ends - start), level + _ALONG * (values - level))


def above_chord(batch: Batch, error: Array) -> bool:
    if not batch.chords or batch.chord_values is None:
        return False
    margin = _MARGIN * error + _CANCELLATION * np.abs(batch.chords.ceilings)
    return bool((batch.chord_values > batch.chords.ceilings + margin).any())


def below_centre(even: Array, level: Array, error: Array) -> bool:
    """A mirrored pair's mean lies below the value between them."""
    return bool((even < -(_MARGIN / 2 * error + _CANCELLATION * np.abs(level))[:, None]).any())


def audit(bundle: Bundle, most: int) -> Chords | None:
    """Chords from the centre to the furthest of the cuts in the aggregate.

    A distant cut of a term that is not convex can pass above it, and then bars a good step.
    """
    count = int((bundle.weights > 0).sum(axis=1).max())
    if count < 2 or not most:
        return None
    distances = squared_norms(diagonal(bundle.curvature), bundle.points - bundle.centre[:, None])
    order = np.argsort(-np.sqrt(distances) * bundle.weights, axis=1)
    rows, heaviest = np.arange(len(order)), order[:, : min(count, most)].T
    ends, values = bundle.points[rows, heaviest], bundle.values[rows, heaviest]
    return _chords(bundle.centre, bundle.level, ends, values)


def false_cuts(
    bundle: Bundle, samples: list[tuple[Array, Array]], allowance: float, error: Array
) -> NDArray[np.bool]:
    """The cuts that have weight, and pass above a sample's value by more than `allowance`."""
    false = np.zeros(bundle.weights.shape, bool)
    for point, value in samples:
        ceiling = (value + allowance + _MARGIN * error)[:, None] + 2 * bundle.height_errors(point)
        false |= bundle.heights(point) > ceiling
    return false & (bundle.weights > 0)


def cross_check(
    bundle: Bundle, cut: Cut, error: Array, disproved: bool
) -> tuple[Bundle, Chords | None]:
    """Test the cut inequality both ways between a new cut and each old one.

    Returns the bundle with the downshift that would mend the worst breach, and that one's chord.
    """
    away = cut.point[:, None] - bundle.points
    rise = cut.value[:, None] - bundle.values
    old = np.einsum("bki,bki->bk", bundle.slopes, away) - rise
    new = rise - np.einsum("bi,bki->bk", cut.slope, away)
    over = np.maximum(old, new) - _MARGIN * error[:, None]
    guessed = (bundle.deferred != 0) | (np.full_like(cut.slope, cut.deferred)[:, None] != 0)
    sizes = np.abs(bundle.slopes) + np.abs(cut.slope[:, None])
    over -= np.einsum("bki,bki->bk", sizes * np.maximum(guessed, _SLOPE_ERROR), np.abs(away))
    over -= bundle.height_errors(cut.point) + np.linalg.norm(
        np.asarray(cut.slope_error)[..., None, :] * away, axis=2
    )
    concavity = over / np.maximum(squared_norms(diagonal(bundle.curvature), away), 1e-300)
    seen = np.clip(concavity, 0, _MOST_DOWNSHIFT / 2).max(axis=1)
    downshift = np.maximum((1 if disproved else _FADE) * bundle.downshift, 2 * seen)
    bundle = replace(bundle, downshift=downshift)
    if not seen.any():
        return bundle, None
    worst = np.arange(len(over)), over.argmax(axis=1)
    points = np.stack([bundle.points[worst], cut.point])
    values = np.stack([bundle.values[worst], cut.value])
    # The chord starts at the cut that overshot, since the term leaves it above the chord.
    turned = new[worst] > old[worst]
    points[:, turned], values[:, turned] = points[::-1, turned], values[::-1, turned]
    return bundle, _chords(points[0], values[0], points[1:], values[1:])
