"""Saves the samples along active unknowns: those that another term holds at a bound or at zero.

Split a new cut's entries into the measured ones `M` and the active ones `A`. If the slope changed
by `y_M`, the curvature `H` puts the change of the rest at

    y_A = H_AM H_MM^-1 y_M.

The cut takes that guess, and defers each sample until its entry moves while the cut has weight.
Most cuts lose their weight first. Evidence that rests on a guess never counts.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle.batch import Batch, LateSamples
from hjprox.models.bundle.bundle import Bundle
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling.gate import Order
from hjprox.sampling.rounds import Sampling
from hjprox.sampling.stencils import Cut

# An unknown may be active only by a wrong guess. So all are sampled once the predicted decrease has
# fallen to this share, or once that adds no more than the second share to the samples taken since.
_FALL = 0.01
_SURCHARGE = 1 / 6
# With more cuts than this in the aggregate, the run follows a kink. Old cuts then keep their
# weight, and their deferred samples are taken anyway.
_MOST_AGGREGATED = 3
# Until this many steps have sized the curvature, the predicted decrease is itself a guess.
_FIRST_UPDATES = 2


@stored("samples", "decrease")
@dataclass(frozen=True)
class ActiveSet:
    """What has happened since the last complete stencil."""

    samples: int = 0
    """The samples taken since."""
    decrease: float = 0.0
    """The decrease that was predicted then."""

    def skipped(self, bundle: Bundle, point: Array, decrease: float) -> NDArray[np.bool]:
        """The entries that need no sample at `point`: those with a slope that yet don't move."""
        active: NDArray[np.bool] = (point == bundle.centre) & (bundle.slope != 0)
        due = decrease < _FALL * self.decrease or active.sum() <= _SURCHARGE * self.samples
        due = due or (bundle.weights > 0).sum() > _MOST_AGGREGATED
        # One evaluation serves every block, so only a single block can skip any.
        return active & (len(point) == 1 and not (due or active.all()))


def guessing(bundle: Bundle) -> bool:
    """The aggregate rests on a slope that was not measured."""
    return bool(bundle.deferred[bundle.weights > 0].any())


def late_samples(
    site: SampledTerm, bundle: Bundle, wanted: NDArray[np.bool]
) -> Sampling[LateSamples | None]:
    """Take the samples that the cuts with weight deferred along the `wanted` entries."""
    moves = np.nan_to_num(bundle.deferred[0]) * (bundle.weights[0, :, None] > 0) * wanted[0]
    cuts, entries = np.nonzero(moves)
    if not len(cuts):
        return None
    starts = bundle.points[0, cuts, entries]
    ends = starts + moves[cuts, entries]

    def make(first: int, last: int) -> Array:
        points = bundle.points[0, cuts[first:last]]
        points[np.arange(len(points)), entries[first:last]] = ends[first:last]
        return np.asarray(np.clip(points[:, None], site.lower, site.upper))

    (answer,) = yield [Order(site, len(cuts), make)]
    return LateSamples(cuts, entries, answer.values[:, 0] - bundle.values[0, cuts], ends - starts)


def reconcile(
    state: ActiveSet, bundle: Bundle, batch: Batch, error: Array, updates: int
) -> tuple[ActiveSet, Bundle, Batch]:
    """Guess the slopes that the batch left out, and correct earlier guesses by what it measured."""
    if batch.late:
        bundle = _completed(bundle, batch.late, error)
    if not batch.stencils or batch.warm:
        return state, bundle, batch
    stencil = batch.stencils[0]
    skipped = np.broadcast_to(stencil.cut.deferred, batch.point.shape) != 0
    if skipped.any():
        stencil = replace(stencil, cut=_guessed(bundle, stencil.cut, skipped[0]))
        decrease = state.decrease or batch.decrease * (updates >= _FIRST_UPDATES)
        state = ActiveSet(state.samples + int(np.sum(~skipped)), decrease)
    else:
        state = ActiveSet(0, batch.decrease)
        lost = np.asarray(np.isnan(bundle.deferred).any(axis=2))
        bundle = bundle.replacing(lost, stencil.cut_with_error(error), 0.0)
    bundle = _guessed_anew(bundle, stencil.cut, ~skipped)
    return state, bundle, replace(batch, stencils=[stencil, *batch.stencils[1:]])


def _completed(bundle: Bundle, late: LateSamples, error: Array) -> Bundle:
    """After a sample that failed, the cut stays a guess until a whole one takes its place."""
    slopes, errors = bundle.slopes.copy(), bundle.slope_error.copy()
    deferred, good = bundle.deferred.copy(), ~np.isnan(late.rises) & (late.runs != 0)
    deferred[0, late.cuts, late.entries] = np.where(good, 0.0, np.nan)
    where, runs = (0, late.cuts[good], late.entries[good]), late.runs[good]
    slopes[where], errors[where] = late.rises[good] / runs, 2 * error / np.abs(runs)
    return replace(bundle, slopes=slopes, slope_error=errors, deferred=deferred)


def _guessed(bundle: Bundle, cut: Cut, active: NDArray[np.bool]) -> Cut:
    H, slope = bundle.curvature[0], np.where(active, bundle.slope, cut.slope)
    if H.ndim == 2:
        cause = np.linalg.solve(H[np.ix_(~active, ~active)], (slope - bundle.slope)[0, ~active])
        slope[0, active] += H[np.ix_(active, ~active)] @ cause
    return replace(cut, slope=slope)


def _guessed_anew(bundle: Bundle, cut: Cut, measured: NDArray[np.bool]) -> Bundle:
    """Base the old guesses on the new cut. One that was too steep would bar a good step."""
    stale = (bundle.deferred != 0) & measured[:, None]
    if not stale.any():
        return bundle
    away, curvature = bundle.points - cut.point, bundle.curvature
    turns = away @ curvature if curvature.ndim == 3 else away * curvature
    return replace(bundle, slopes=np.where(stale, cut.slope + turns, bundle.slopes))
