"""Where a batch's samples lie, and the slope and curvature that their values reveal.

Samples lie along `n` independent directions `d_i` from a base `b`, so the regression of values on
samples is a set of differences:

    one-sided   odd_i = f(b + d_i) - f(b)                       = g . d_i + d_i'H d_i / 2
    mirrored    odd_i = (f(b + d_i) - f(b - d_i)) / 2           = g . d_i
                even_i = (f(b + d_i) + f(b - d_i)) / 2 - f(b)   = d_i'H d_i / 2

The right-hand sides are exact for a quadratic with the slope `g` and the curvature `H`. An error
of `e` in each value leaves up to `2 e / |d_i|` in a one-sided slope.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.planning.costs import LINE_POINTS
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling.curvature import diagonal
from hjprox.sampling.gate import Order
from hjprox.sampling.rounds import Sampling, together, values_at

# A sample that fails is tried again this often, at another place. If a tenth fail at random,
# one direction in 10,000 is then lost.
_RETRIES = 3
# A pair that fails is drawn in by this factor, so that the last try is a sixteenth as wide.
_RETRY_SHRINK = 0.4


@dataclass(frozen=True)
class Cut:
    """A value and a slope at a point, for each block."""

    point: Array
    value: Array
    slope: Array
    slope_error: Array | float = 0.0
    """The error that noise leaves in each entry of the slope."""
    deferred: Array | float = 0.0
    """Where the slope is a guess: the move that would measure it, or NaN if none can."""


@dataclass(frozen=True)
class Differences:
    cut: Cut
    odd: Array
    """The change of value along each direction: `(blocks, size)`."""
    directions: Array
    """One column a direction, or their lengths if they lie along the axes."""
    even: Array | None = None
    """For mirrored samples: the mean of each pair, less the value at the centre."""

    def cut_with_error(self, error: Array) -> Cut:
        """A cold batch's cut, with what this error in the values does to its slope."""
        lengths = np.where(self.directions == 0, np.inf, np.abs(self.directions))
        return replace(self.cut, slope_error=2 * error[:, None] / lengths)


_Maker = Callable[[NDArray[np.intp], Array], Array]
"""Makes the samples that lie the given multiples of the given directions from a centre."""


def _order(site: SampledTerm, make: _Maker, which: NDArray[np.intp], lengths: Array) -> Order:
    return Order(site, len(which), lambda a, b: make(which[a:b], lengths[a:b]))


def _fill(
    site: SampledTerm,
    count: int,
    make: _Maker,
    shrink: float,
    width: int,
) -> Sampling[tuple[Array, Array]]:
    """Evaluate `width` samples for each of `count` directions, moving those that fail.

    Returns the values, `(width, blocks, count)`, and the factor that each direction ended with.
    """
    values, factors = np.empty((width, len(site.lower), count)), np.ones(count)
    missing = np.arange(count)
    for attempt in range(_RETRIES + 1 if count else 0):
        factors[missing] = shrink**attempt
        which = np.repeat(missing, width)
        lengths = factors[which] * np.tile([1, -1][:width], len(missing))
        (answer,) = yield [_order(site, make, which, lengths)]
        values[:, :, missing] = answer.values.reshape(len(missing), width, -1).transpose(1, 2, 0)
        missing = np.flatnonzero(np.isnan(values).any(axis=(0, 1)))
        if not len(missing) or len(missing) == count > 1:
            break
    return values, factors


def _along(site: SampledTerm, centre: Array, directions: Array) -> _Maker:
    def make(which: NDArray[np.intp], factors: Array) -> Array:
        points = np.repeat(centre[None], len(which), axis=0)
        if directions.ndim == 2:
            points[np.arange(len(which)), :, which] += factors[:, None] * directions[:, which].T
        else:
            points += factors[:, None, None] * directions[:, :, which].transpose(2, 0, 1)
        return np.clip(points, site.lower, site.upper, out=points)

    return make


def room(site: SampledTerm) -> Array:
    """The width of the domain along each axis: zero for an entry that is fixed or is padding."""
    return np.where(site.index.present, site.upper - site.lower, 0.0)


def inward(site: SampledTerm, point: Array, move: Array) -> Array:
    """`move`, turned round and shortened where it would leave the domain."""
    move = np.clip(move, -room(site) / 2, room(site) / 2)
    return np.where((point + move < site.lower) | (point + move > site.upper), -move, move)


def one_sided(
    site: SampledTerm, base: Array, spacing: Array, skipped: NDArray[np.bool] | bool = False
) -> Sampling[Differences | None]:
    """A cold batch: `size + 1` samples, so close together that the term is flat between them.

    Entries that are fixed get no sample. Those that are `skipped` get none yet.
    """
    spacing = inward(site, base, spacing)
    deferred, spacing = spacing * skipped, np.where(skipped, 0.0, spacing)
    axes, along = np.flatnonzero(spacing.any(axis=0)), _along(site, base, spacing)
    level, (values, shares) = yield from together(
        values_at(site, base[None]),
        _fill(site, len(axes), lambda which, lengths: along(axes[which], lengths), -0.9, 1),
    )
    odd, factors = np.zeros_like(base) * level[0][:, None], np.ones(base.shape[1])
    odd[:, axes], factors[axes] = values[0] - level[0][:, None], shares
    taken = np.clip(base + factors * spacing, site.lower, site.upper) - base
    if np.isnan(odd).any() or ((taken == 0) & (spacing != 0) & (factors < 0)).any():
        return None
    slope = np.divide(odd, taken, out=np.zeros_like(odd), where=taken != 0)
    return Differences(Cut(base, level[0], slope, deferred=deferred), odd, taken)


def two_sided(site: SampledTerm, base: Array, spacing: Array) -> Sampling[Differences | None]:
    """A cold batch and its mirror image, whose mean slope has no bias from the curvature."""
    sides = yield from together(one_sided(site, base, spacing), one_sided(site, base, -spacing))
    first: Differences | None = sides[0] or sides[1]
    if first and all(sides):
        slope = (sides[0].cut.slope + sides[1].cut.slope) / 2
        return replace(first, cut=replace(first.cut, slope=slope))
    return first


def failing_entries(site: SampledTerm, centre: Array, failed: Array) -> Sampling[Array]:
    """1 for each entry that makes the term fail when it alone moves from `centre` to `failed`."""
    size, make = centre.shape[1], _along(site, centre, failed - centre)
    (answer,) = yield [_order(site, make, np.arange(size), np.ones(size))]
    result: Array = 1.0 * np.isnan(answer.values.T) * (failed != centre)
    return result


def given_gradient(site: SampledTerm, point: Array) -> Sampling[Differences | None]:
    (answer,) = yield [Order.of(site, point[None], with_gradient=True)]
    if answer.gradients is None or np.isnan(answer.values).any():
        return None
    slope = site.index.gather(answer.gradients[0])
    return Differences(Cut(point, answer.values[0], slope), 0 * slope, 0 * slope)


def frame(curvature: Array, delta: float, farthest: Array, rng: np.random.Generator) -> Array:
    """Random directions, conjugate under the curvature, along which the model rises by delta.

    Each is shortened so that no entry moves by more than `farthest`.
    """
    if curvature.ndim == 2:
        result: Array = np.minimum(np.sqrt(2 * delta / curvature), farthest)
        return result
    unit = np.sqrt(diagonal(curvature))
    bends, axes = np.linalg.eigh(curvature / unit[:, :, None] / unit[:, None])
    turn = np.linalg.qr(rng.standard_normal(curvature.shape))[0]
    lengths = np.sqrt(2 * delta / np.maximum(bends, 1e-14))
    result = (axes * lengths[:, None]) @ turn / unit[:, :, None]
    result /= np.abs(result / farthest[:, :, None]).max(axis=1, keepdims=True, initial=1)
    return np.asarray(result)


def mirrored(
    site: SampledTerm, point: Array, directions: Array, repeats: int
) -> Sampling[Differences | None]:
    """A warm batch: a pair of samples along each direction, and `repeats` at their centre.

    At a bound the whole stencil moves inward, since clipping it would make a kink.
    """
    full, space = directions.ndim == 3, room(site)
    extent = np.abs(directions).max(axis=2) if full else directions
    squeeze = np.minimum(space / (2 * extent), 1)
    centre = np.clip(point, site.lower + extent * squeeze, site.upper - extent * squeeze)
    squeeze = np.where(space > 0, squeeze, 1)
    directions = directions * (squeeze[:, :, None] if full else squeeze)
    middle, (values, factors) = yield from together(
        values_at(site, np.repeat(centre[None], repeats, axis=0)),
        _fill(site, point.shape[1], _along(site, centre, directions), _RETRY_SHRINK, 2),
    )
    middle = middle[~np.isnan(middle).any(axis=1)]
    if np.isnan(values).any() or not len(middle):
        return None
    directions, level = directions * factors, middle.mean(axis=0)
    odd, even = (values[0] - values[1]) / 2, values.mean(axis=0) - level[:, None]
    if full:
        slope = np.linalg.solve(directions.swapaxes(1, 2), odd[..., None])[..., 0]
    else:
        slope = odd / directions
    return Differences(Cut(centre, level, slope * (space > 0)), odd, directions, even)


def roughness(site: SampledTerm, start: Array, spacing: Array) -> Sampling[Array]:
    """The size of the noise in each block's values, from third differences along a short line.

    After More and Wild (2011). It is zero if the values don't change at all, or fail.
    """
    spacing = inward(site, start, spacing * LINE_POINTS) / LINE_POINTS
    # Uneven steps, since rounding errors can line up along even ones.
    along = np.arange(LINE_POINTS) + np.sin(np.arange(LINE_POINTS) ** 2) / 3
    values = yield from values_at(site, start + along[:, None, None] * spacing)
    if np.isnan(values).any():
        return np.zeros(len(start))
    basis = np.linalg.qr(np.vander(along, 3), mode="complete")[0][:, 3:]
    result: Array = np.sqrt(np.mean((basis.T @ (values - values[0])) ** 2, axis=0))
    return result
