"""Spares the samples along unknowns that another term holds still, at a bound or at zero.

A cut's slope along such an unknown is guessed, and the sample that would measure it is owed until
the slope matters. Most cuts lose their weight first. Evidence that rests on a guess never counts.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.models.bundle.belief import Batch, Belief, Settled
from hjprox.models.bundle.surrogate import Surrogate
from hjprox.planning.sampled import SampledTerm
from hjprox.sampling.gate import Order
from hjprox.sampling.rounds import Sampling
from hjprox.sampling.stencils import Cut

# An unknown may be held only by a wrong guess. So all are sampled once the decrease at stake has
# fallen to this share, or once that adds no more than the second share to the samples taken since.
_FALL = 0.01
_SURCHARGE = 1 / 6
# With more cuts than this in the mix, the run follows a kink. Old cuts then keep their weight, and
# what they owe is paid anyway.
_MOST_MIXED = 3
# Until this many steps have sized the curvature, the decrease at stake is itself a guess.
_FIRST_LESSONS = 2


def choose(belief: Belief, point: Array, energy: float) -> NDArray[np.bool]:
    """The entries that need no sample at `point`: those that have a slope and yet don't move."""
    model = belief.surrogate
    held: NDArray[np.bool] = (point == model.anchor) & (model.slope != 0)
    due = energy < _FALL * belief.stake or held.sum() <= _SURCHARGE * belief.spent
    due = due or (model.weights > 0).sum() > _MOST_MIXED
    # One evaluation serves every block, so only a single block can spare any.
    return held & (len(point) == 1 and not (due or held.all()))


def guessing(model: Surrogate) -> bool:
    """The model's minimum rests on a slope that was not measured."""
    return bool(model.owed[model.weights > 0].any())


def settle(
    site: SampledTerm, model: Surrogate, wanted: NDArray[np.bool]
) -> Sampling[Settled | None]:
    """Take the samples that the cuts with weight owe along the `wanted` entries."""
    owed = np.nan_to_num(model.owed[0]) * (model.weights[0, :, None] > 0) * wanted[0]
    cuts, entries = np.nonzero(owed)
    if not len(cuts):
        return None
    starts = model.points[0, cuts, entries]
    ends = starts + owed[cuts, entries]

    def make(first: int, last: int) -> Array:
        points = model.points[0, cuts[first:last]]
        points[np.arange(len(points)), entries[first:last]] = ends[first:last]
        return np.asarray(np.clip(points[:, None], site.lower, site.upper))

    (answer,) = yield [Order(site, len(cuts), make)]
    return Settled(cuts, entries, answer.values[:, 0] - model.values[0, cuts], ends - starts)


def reconcile(belief: Belief, batch: Batch) -> tuple[Belief, Batch]:
    """Guess the slopes that the batch left out, and correct earlier guesses by what it measured."""
    model = belief.surrogate
    if batch.settled:
        model = _settled(model, batch.settled, belief.error())
    if not batch.measured or batch.measured[0].even is not None:
        return replace(belief, surrogate=model), batch
    measured = batch.measured[0]
    owed = np.broadcast_to(measured.cut.owed, batch.point.shape) != 0
    if owed.any():
        measured = replace(measured, cut=_guessed(model, measured.cut, owed[0]))
        spent = belief.spent + int(np.sum(~owed))
        stake = belief.stake or batch.energy * (belief.lessons >= _FIRST_LESSONS)
    else:
        spent, stake = 0, batch.energy
        lost = np.asarray(np.isnan(model.owed).any(axis=2))
        model = model.replacing(lost, measured.fuzzy(belief.error()), 0.0)
    model = _guessed_anew(model, measured.cut, ~owed)
    return (
        replace(belief, surrogate=model, spent=spent, stake=stake),
        replace(batch, measured=[measured, *batch.measured[1:]]),
    )


def _settled(model: Surrogate, found: Settled, error: Array) -> Surrogate:
    """After a sample that failed, the cut stays a guess until a whole one takes its place."""
    slopes, fuzz, owed = model.slopes.copy(), model.fuzz.copy(), model.owed.copy()
    good = ~np.isnan(found.rises) & (found.runs != 0)
    owed[0, found.cuts, found.entries] = np.where(good, 0.0, np.nan)
    where, runs = (0, found.cuts[good], found.entries[good]), found.runs[good]
    slopes[where], fuzz[where] = found.rises[good] / runs, 2 * error / np.abs(runs)
    return replace(model, slopes=slopes, fuzz=fuzz, owed=owed)


def _guessed(model: Surrogate, cut: Cut, owed: NDArray[np.bool]) -> Cut:
    """The owed entries change as the curvature would have them, given how the others changed."""
    curvature, slope = model.curvature[0], np.where(owed, model.slope, cut.slope)
    if curvature.ndim == 2:
        cause = np.linalg.solve(curvature[np.ix_(~owed, ~owed)], (slope - model.slope)[0, ~owed])
        slope[0, owed] += curvature[np.ix_(owed, ~owed)] @ cause
    return replace(cut, slope=slope)


def _guessed_anew(model: Surrogate, cut: Cut, measured: NDArray[np.bool]) -> Surrogate:
    """Base the old guesses on the new cut. One that was too steep would stand as a false wall."""
    stale = (model.owed != 0) & measured[:, None]
    if not stale.any():
        return model
    away, curvature = model.points - cut.point, model.curvature
    turns = away @ curvature if curvature.ndim == 3 else away * curvature
    return replace(model, slopes=np.where(stale, cut.slope + turns, model.slopes))
