"""What the adaptive estimator's model learns from a batch."""

from dataclasses import replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle import convexity
from hjprox.models.bundle.belief import EPSILON, Batch, Belief
from hjprox.models.bundle.secants import learn_curvature
from hjprox.models.bundle.surrogate import Surrogate, cut_capacity
from hjprox.sampling import curvature as bend
from hjprox.sampling.curvature import diagonal, dots, times
from hjprox.sampling.stencils import Cut
from hjprox.sampling.weights import effective_size

# The share of a noise estimate that each batch's repeats replace.
_NOISE_RATE = 0.15
# One measurement of roughness lowers the estimate at most this far, as it rests on few values.
_NOISE_FALL = 0.1
_VAST_FALL = 1e-4
# A failed step is shortened by this factor.
_RETREAT = 3.0
# A bad step is ruled out if its cut raises the model there by this share of the curvature's term.
_TURNED = 0.1
# A cut that doesn't add up costs extra evaluations, so only one batch in this many follows it up.
_FOLLOW_UP = 3
# Warm steps whose directions agree by more than this many standard deviations are real progress.
_DRIFT = 0.7
_DRIFT_RATE = 0.2


def effective_samples(belief: Belief, batch: Batch) -> float:
    """The effective size of the batch's weights, `exp(-(term - model) / delta)`."""
    if not (batch.measured and batch.delta):
        return np.nan
    model, measured = belief.surrogate, batch.measured[0]
    slope = model.slope + times(model.curvature, measured.cut.point - model.anchor)
    directions = measured.directions
    missed = measured.odd - times(directions if directions.ndim == 2 else directions.mT, slope)
    if measured.even is None:
        residuals = np.hstack([missed, 0 * missed[:, :1]])
    else:
        residuals = np.hstack([measured.even + missed, measured.even - missed])
    return float(np.mean(effective_size(-residuals.T / batch.delta)))


def learn(belief: Belief, batch: Batch, accepted: bool, smooth: bool) -> Belief:
    """Correct the model by the batch, and move its anchor there if the step was accepted.

    A `smooth` model keeps one cut, so that a splitting can take its gradient.
    """
    belief = replace(
        belief,
        noise=_noise(belief, batch),
        suspect=None,
        troubled=False,
        failing=not len(batch.values),
    )
    if batch.chords and batch.witnesses is not None:
        proved = batch.chords.broken(batch.witnesses, belief.error())
        belief = replace(belief, nonconvex=belief.nonconvex or proved)
    if not (batch.measured and len(batch.values)):
        return replace(belief, surrogate=_retreat(belief.surrogate, batch))
    warm = batch.measured[0].even is not None
    learned = (
        _learn_warm(belief, batch, accepted)
        if warm
        else _learn_cold(belief, batch, accepted, smooth)
    )
    if accepted and not belief.random:
        # Rounding shrinks with the values, so after a vast fall the noise is measured anew.
        before, after = np.abs(belief.surrogate.level), np.abs(batch.value)
        fallen = after < _VAST_FALL * before
        if fallen.all():
            learned, warm = (
                replace(learned, noise=learned.noise * after / before, troubled=True),
                False,
            )
    varied = belief.varied or bool(batch.measured[0].cut.slope.any())
    return replace(learned, warm=warm, varied=varied, lessons=belief.lessons + 1)


def _noise(belief: Belief, batch: Batch) -> Array:
    if belief.random and len(batch.values) > 1:
        return np.sqrt((1 - _NOISE_RATE) * belief.noise**2 + _NOISE_RATE * batch.spread**2)
    if batch.noise is None:
        return belief.noise
    measured = np.where(batch.noise > 0, batch.noise, belief.noise)
    if not belief.warm:
        return np.maximum(measured, _NOISE_FALL * belief.noise)
    # A warm line is as wide as the noise makes it, so kinks on it would feed back.
    mixed = np.sqrt((belief.noise**2 + np.minimum(measured, belief.noise * 1.5) ** 2) / 2)
    return np.where(measured < _NOISE_FALL * belief.noise, _NOISE_FALL * belief.noise, mixed)


def _retreat(model: Surrogate, batch: Batch) -> Surrogate:
    """The step failed. Shorten it in the entries that are to blame, or else in all."""
    step = batch.point - model.anchor
    # Other terms may be what pulls. Then only a curvature that outweighs them shortens the step.
    planned = dots(step, times(model.curvature, step))
    factors = _RETREAT * np.clip(batch.energy / np.maximum(planned, 1e-300), 1, 1e12)
    factors = np.where(step.any(axis=1), factors, 1.0)
    if batch.walls is not None and 0 < batch.walls.sum() < batch.walls.size:
        blamed = factors[:, None] * batch.walls * diagonal(model.curvature)
        return replace(model, curvature=bend.plus_diagonal(model.curvature, blamed))
    return replace(model, curvature=bend.scaled(model.curvature, factors))


def _learn_cold(belief: Belief, batch: Batch, accepted: bool, smooth: bool) -> Belief:
    error = np.maximum(belief.error(), EPSILON * np.abs(batch.value))
    model, cut = belief.surrogate, batch.measured[0].fuzzy(error)
    curvature = learn_curvature(
        model, cut, batch.point, batch.slight, accepted=accepted, first=not belief.lessons
    )
    model, suspect = replace(model, curvature=curvature), None
    if not belief.convex:
        model, suspect = convexity.cross_check(model, cut, belief.error(), belief.nonconvex)
    if batch.coarse and not belief.nonconvex:
        model = replace(model, doubt=np.minimum(model.doubt, belief.surrogate.doubt))
    if accepted:
        model = replace(model, anchor=batch.point, level=batch.value)
    if accepted and (smooth or belief.warm):
        model = Surrogate.first(model.anchor, model.level, curvature, cut)
    elif not smooth:
        for measured in batch.measured:
            model = model.with_cut(measured.fuzzy(error), cut_capacity(*cut.point.shape))
    if not (accepted or smooth) and model.doubt.any():
        model = _turned_aside(belief.surrogate, model, batch.point - model.anchor)
    troubled = bool(suspect) and not belief.nonconvex and belief.lessons >= belief.quiet_until
    return replace(
        belief,
        surrogate=model,
        averaged=1.0,
        blur=0.0,
        troubled=troubled,
        quiet_until=belief.lessons + _FOLLOW_UP if troubled else belief.quiet_until,
        suspect=suspect if troubled else None,
    )


def _turned_aside(before: Surrogate, after: Surrogate, step: Array) -> Surrogate:
    """A doubted cut may be lowered so far that the bad step would be taken again. Shorten it."""
    old, new = ((times(m.slopes, step) - m.gaps()).max(axis=1) for m in (before, after))
    planned = dots(step, times(before.curvature, step))
    stuck = (after.doubt > 0) & (new - old < _TURNED * planned)
    return replace(after, curvature=bend.scaled(after.curvature, np.where(stuck, _RETREAT, 1.0)))


def _learn_warm(belief: Belief, batch: Batch, accepted: bool) -> Belief:
    model, error = belief.surrogate, belief.error()
    curvature, step = model.curvature, batch.point - model.anchor
    for measured in batch.measured:
        assert measured.even is not None
        if convexity.sags(measured.even, measured.cut.value, error):
            belief = replace(belief, nonconvex=True)
        curvature = bend.learn_pairs(
            curvature, measured.directions, measured.even, 0.5 / belief.averaged**0.5
        )
    slopes = [m.cut.slope + times(curvature, batch.point - m.cut.point) for m in batch.measured]
    slope, pushed = np.mean(slopes, axis=0), times(model.curvature, step)
    surprise = slope - model.slope - pushed
    length = float(dots(step, pushed).sum())
    if length > 10 * batch.delta * len(step):  # So long a step stands clear of the noise.
        curvature = bend.learn_secants(curvature, [(step, slope - model.slope, 0.2, 3.0)])
    if not accepted:
        return replace(belief, surrogate=replace(model, curvature=1.5 * curvature))

    # Steps that keep their direction are progress. Steps that don't are noise, to be averaged.
    drift = 0.0
    if belief.last_step is not None and length > 0:
        before = float(dots(belief.last_step, times(model.curvature, belief.last_step)).sum())
        cosine = float(dots(belief.last_step, pushed).sum()) / np.sqrt(max(before * length, 1e-300))
        drift = (1 - _DRIFT_RATE) * belief.drift + _DRIFT_RATE * cosine * np.sqrt(step.size)
    averaged = max(0.7 * belief.averaged, 1.0) if drift > _DRIFT else belief.averaged + 1
    if not belief.warm or dots(surprise, times(bend.inverse(curvature), surprise)).sum() < length:
        averaged = 1.0
    cut = Cut(batch.point, batch.value, slope - surprise * (averaged - 1) / (averaged + 1))
    blur = step.shape[1] * float(np.sum(batch.delta + error**2 / (batch.delta * averaged)))
    surrogate = Surrogate.first(batch.point, batch.value, curvature, cut)
    return replace(
        belief, surrogate=surrogate, averaged=averaged, drift=drift, last_step=step, blur=blur
    )
