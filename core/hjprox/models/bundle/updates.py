"""What a batch teaches one term.

After a *serious* step the centre moves to the batch's point. After a *null* step it stays, and the
new cut, or else a stiffer curvature, must keep the same step from being taken again.
"""

from dataclasses import replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle import active_set, convexity, noise, widening
from hjprox.models.bundle.averaging import learn_warm
from hjprox.models.bundle.batch import Batch
from hjprox.models.bundle.bundle import Bundle, cut_capacity
from hjprox.models.bundle.secants import learn_curvature, smooth_step
from hjprox.models.bundle.term import TermState
from hjprox.sampling import curvature as bend
from hjprox.sampling.curvature import diagonal, dots, times
from hjprox.sampling.weights import effective_size

# A step that taught no usable cut is shortened by this factor, as in a backtracking line search.
_BACKTRACK = 3.0
# A null step is ruled out if its cut raises the model there by this share of `s'Hs`.
_RULED_OUT = 0.1
# The downshift after a false cut: a little under half of the most that there can be.
_DOWNSHIFT = 0.1
# At a kink, a model that predicts little and yet proves nothing doubles its steps.
_SOFTEN = 0.5


def effective_samples(bundle: Bundle, batch: Batch) -> float:
    """The effective size of the batch's weights, `exp(-(term - model) / delta)`."""
    if not (batch.stencils and batch.delta):
        return np.nan
    stencil = batch.stencils[0]
    slope = bundle.slope + times(bundle.curvature, stencil.cut.point - bundle.centre)
    directions = stencil.directions
    missed = stencil.odd - times(directions if directions.ndim == 2 else directions.mT, slope)
    if stencil.even is None:
        residuals = np.hstack([missed, 0 * missed[:, :1]])
    else:
        residuals = np.hstack([stencil.even + missed, stencil.even - missed])
    return float(np.mean(effective_size(-residuals.T / batch.delta)))


def reconciled(term: TermState, batch: Batch) -> tuple[TermState, Batch]:
    """The term and the batch, once guessed slopes are filled in or corrected."""
    state, bundle, batch = active_set.reconcile(
        term.active_set, term.bundle, batch, term.error, term.updates
    )
    return replace(term, active_set=state, bundle=bundle), batch


def without_false_cuts(
    term: TermState, batch: Batch, probed: list[tuple[Array, Array]], allowance: float, late: bool
) -> TermState | None:
    """The term without the cuts that pass above a chord's value or a probe's, if any do."""
    if not (batch.chords and batch.stencils and batch.chord_values is not None):
        return None
    samples = [*zip(batch.chords.points, batch.chord_values, strict=True), *probed]
    false = convexity.false_cuts(term.bundle, samples, allowance / term.penalty.weight, term.error)
    if not false.any():
        return None
    # Near the end, samples are so close that a kink can fall between them. A cut that is false
    # for that reason discredits no other.
    concave = term.convexity.tested(batch, term.error).disproved
    downshift = _DOWNSHIFT if (concave or not late) and not term.convexity.known else 0.0
    cut = batch.stencils[0].cut_with_error(term.error)
    return replace(term, bundle=term.bundle.replacing(false, cut, downshift))


def learn(term: TermState, batch: Batch, serious: bool, smooth: bool) -> TermState:
    """Correct the model by the batch. A `smooth` one keeps one cut, so that it has a gradient."""
    level = noise.measured(term.noise, batch, term.bundle.level, term.warm)
    tested = term.convexity.tested(batch, level.error(term.bundle))
    term = replace(term, noise=level, convexity=tested, failing=not len(batch.values))
    if not batch.usable:
        return term.with_curvature(_backtracked(term.bundle, batch))
    warm = batch.warm
    new = _learn_warm(term, batch, serious) if warm else _learn_cold(term, batch, serious, smooth)
    varied = term.varied or bool(batch.stencils[0].cut.slope.any())
    return replace(new, warm=warm, varied=varied, updates=term.updates + 1)


def softened(term: TermState, before: TermState) -> TermState:
    """At a kink, only longer steps bring the cuts that prove a minimum.

    What the last step taught there is dropped, since a step across a kink only stiffens the model.
    """
    kinked = (term.bundle.weights > 0).sum(axis=1) > 1
    soft = bend.scaled(before.bundle.curvature, np.where(kinked, _SOFTEN, 1.0))
    kinked = kinked.reshape(-1, *[1] * (soft.ndim - 1))
    return term.with_curvature(np.where(kinked, soft, term.bundle.curvature))


def _backtracked(bundle: Bundle, batch: Batch) -> Array:
    """The curvature after a failure: stiffer in the entries that are to blame, or else in all."""
    step, blamed = batch.point - bundle.centre, batch.failing_entries
    # Other terms may be what pulls. Then only a curvature that outweighs them shortens the step.
    planned = dots(step, times(bundle.curvature, step))
    factors = _BACKTRACK * np.clip(batch.decrease / np.maximum(planned, 1e-300), 1, 1e12)
    factors = np.where(step.any(axis=1), factors, 1.0)
    if blamed is not None and 0 < blamed.sum() < blamed.size:
        added = factors[:, None] * blamed * diagonal(bundle.curvature)
        return bend.plus_diagonal(bundle.curvature, added)
    return bend.scaled(bundle.curvature, factors)


def _learn_cold(term: TermState, batch: Batch, serious: bool, smooth: bool) -> TermState:
    error = np.maximum(term.error, noise.EPSILON * np.abs(batch.value))
    old, cut, shape = term.bundle, batch.stencils[0].cut_with_error(error), term.convexity
    curvature = learn_curvature(
        old, cut, batch.point, batch.least_slope, serious=serious, first=not term.updates
    )
    bundle, suspect = replace(old, curvature=curvature), None
    if not shape.known:
        bundle, suspect = convexity.cross_check(bundle, cut, term.error, shape.disproved)
    if batch.coarse and not shape.disproved:
        bundle = replace(bundle, downshift=np.minimum(bundle.downshift, old.downshift))
    if serious:
        bundle = replace(bundle, centre=batch.point, level=batch.value)
    if serious and (smooth or term.warm):
        bundle = Bundle.first(bundle.centre, bundle.level, curvature, cut)
    elif not smooth:
        cuts = [stencil.cut_with_error(error) for stencil in batch.stencils]
        blocks, size = cut.point.shape
        capacity = max(cut_capacity(blocks, size, len(cuts)), bundle.weights.shape[1])
        bundle = replace(bundle, curvature=widening.with_secants(bundle.curvature, cuts))
        for each in cuts:
            bundle = bundle.with_cut(each, capacity)
    if not (serious or smooth) and bundle.downshift.any():
        bundle = _ruling_out(old, bundle, batch.point - bundle.centre)
    shape = shape.following_up(suspect, term.updates)
    return replace(
        term,
        bundle=bundle,
        convexity=shape,
        smooth_steps=(term.smooth_steps + 1) * smooth_step(old, cut, batch.point, batch.value),
        noise=replace(term.noise, stale=bool(shape.suspect)),
        averaging=replace(term.averaging, count=1.0, error=0.0),
    )


def _ruling_out(before: Bundle, after: Bundle, step: Array) -> Bundle:
    """The downshift may lower a new cut so far that the null step would be repeated. Shorten it."""
    old, new = (
        (times(each.slopes, step) - each.linearisation_errors()).max(axis=1)
        for each in (before, after)
    )
    planned = dots(step, times(before.curvature, step))
    stuck = (after.downshift > 0) & (new - old < _RULED_OUT * planned)
    return replace(after, curvature=bend.scaled(after.curvature, np.where(stuck, _BACKTRACK, 1.0)))


def _learn_warm(term: TermState, batch: Batch, serious: bool) -> TermState:
    pairs = [(s.even, s.cut.value) for s in batch.stencils if s.even is not None]
    if any(convexity.below_centre(even, level, term.error) for even, level in pairs):
        term = replace(term, convexity=replace(term.convexity, disproved=True))
    averaging, bundle = learn_warm(
        term.averaging, term.bundle, batch, term.error, serious=serious, first=not term.warm
    )
    return replace(term, averaging=averaging, bundle=bundle)
