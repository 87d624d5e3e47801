"""HJ-Prox that carries a quadratic model of the term from call to call: one batch a call.

For each block the model has an anchor `m`, a slope `g` there, and a curvature `H`. Its own HJ-Prox
at `x`, with the step `t`, needs no evaluation:

    P = H + 1 / t,    c = m + P^-1 ((x - m) / t - g),

and its density is `N(c, delta P^-1)`. With `r = f - model`, exactly,

    HJ-Prox(x) = E[y exp(-r(y) / delta)] / E[exp(-r(y) / delta)],    y ~ N(c, delta P^-1).

A zero model gives the published formula. One call draws mirrored pairs from that Gaussian, and
`gaussian.py` turns them into a step to the mean and an error in `P`. Then:

1. The mean is the call's answer, and the next anchor. Integration by parts shows that the mean of
   the gradient of `f` is `(x - mean) / t`, so that is the next slope.
2. `P` follows its error by a natural-gradient step, `P^(1/2) exp(rate * excess) P^(1/2)`. Along a
   kink it grows as `1 / delta`, and the samples narrow to match.
3. The block cools while the model keeps up, which is while the mean moves by less than the
   samples' width from call to call, and is heated when it does not. Samples that are narrower
   than the moves would pass over kinks.
"""

from dataclasses import dataclass

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.sampling.curvature import diagonal, dots, plus_diagonal, times
from hjprox.sampling.gaussian import Scores, excess_curvature, mean_shift, score
from hjprox.sampling.residuals import Batch, Proposal

FULL_LIMIT = 500
"""Past this block size only the diagonal is kept. The rest would take the paper's whole budget to
learn: `2 size^2` pairs."""
# A batch replaces at most this share of the curvature, so that one unlucky batch is outvoted.
_FASTEST_LEARNING = 0.5
# The logarithm of the temperature falls by this share of the learning rate in a call. The
# curvature at a kink then lags by the same share, which leaves its Newton step stable.
_COOLING = 0.3
# A call may double the width of a block that missed its mean.
_FASTEST_HEATING = 4.0
# The mean moves by at most this many widths for each unknown: about as far as the samples reach.
_TRUST = 1.5
# The regression's gain rises while successive steps agree, and falls while they oppose each other
# (Kesten, 1958). Steps that are only noise have a cosine near minus half the gain, so it settles
# where their jitter is a fraction of a width. The floor lets it follow a cooling mean.
_GAIN_RATE, _GAIN_BIAS, _LEAST_GAIN = 0.5, 0.1, 0.1
# The batches must have shown this share of the model's curvature, in every direction.
_CONFIRMED = 0.25
ROUNDING = 100 * float(np.finfo(float).eps)
"""A relative change of this size still has two digits."""


@stored("anchor", "slope", "curvature", "delta", "gain", "heading", "shown")
@dataclass(frozen=True)
class Quadratic:
    """The model of one term. Arrays lead with the block axis."""

    anchor: Array
    slope: Array
    curvature: Array
    delta: Array
    """The temperature at which each block is next sampled."""
    gain: Array
    heading: Array
    """The direction of the last step to the mean, whitened."""
    shown: Array
    """The whitened curvature that recent batches measured, as a running mean that starts at zero.
    It is the identity where the model is right."""

    @classmethod
    def zero(cls, anchor: Array, delta: float) -> "Quadratic":
        blocks, size = anchor.shape
        flat = np.zeros((blocks, size, size) if 1 < size <= FULL_LIMIT else anchor.shape)
        nothing, ones = np.zeros_like(anchor), np.ones(blocks)
        return cls(anchor, nothing, flat, delta * ones, ones, nothing, flat)


@dataclass(frozen=True)
class Estimate:
    """One call. `model.anchor` is its answer."""

    model: Quadratic
    proposal: Proposal
    batch: Batch
    scores: Scores
    missed: Array
    """For each block: the mean square of the whitened step from the centre to the mean."""


def propose(model: Quadratic, x: Array, t: Array) -> Proposal:
    """The model's density. Its roots are symmetric, so that whitened axes turn only slowly."""
    pull, delta = (x - model.anchor) / t - model.slope, model.delta[:, None]
    if model.curvature.ndim == 2:
        P = model.curvature + 1 / t
        return Proposal(model.anchor + pull / P, np.sqrt(delta / P), model.delta, np.sqrt(P), x, t)
    unit = np.sqrt(t)[:, :, None]
    bends, axes = np.linalg.eigh(unit * model.curvature * unit.mT)
    factors = np.sqrt(1 + np.maximum(bends, 0))[:, None]
    root, stiffness = unit * (axes / factors) @ axes.mT, (axes * factors) @ axes.mT / unit
    centre = model.anchor + times(root, times(root.mT, pull))
    return Proposal(centre, root * np.sqrt(delta[:, None]), model.delta, stiffness, x, t)


def learn(model: Quadratic, proposal: Proposal, batch: Batch, hold: bool) -> Estimate:
    """Correct the model by a batch from its proposal.

    `hold` says that the run is cold enough, and only waits for a full curvature to be confirmed.
    The block then cools no further, and its curvature changes slowly.
    """
    hold = hold and model.curvature.ndim == 3
    scores = score(batch.residuals, model.anchor.shape[1])
    step = mean_shift(batch.z, scores.odd)
    heading = step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1e-300)
    gain = model.gain * np.exp(_GAIN_RATE * (dots(heading, model.heading) + _GAIN_BIAS))
    gain = np.where(scores.healthy, 1.0, np.clip(gain, _LEAST_GAIN, 1))
    missed = np.mean(step**2, axis=1) * gain**2
    step *= (gain / np.maximum(1, np.sqrt(missed) / _TRUST))[:, None]

    # A block with no sample that works stays where it was, and looks further afield.
    lost = np.asarray(batch.failed.all(axis=1))
    anchor = np.where(lost[:, None], model.anchor, proposal.centre + times(proposal.root, step))
    missed = np.where(lost, _FASTEST_HEATING, missed)
    slope = (proposal.x - anchor) / proposal.t
    curvature, shown = _learn_curvature(model, proposal, batch.z, scores, hold)
    floor = np.maximum(_coldest(proposal, batch), hold * model.delta)
    delta = np.maximum(_cooled(model, proposal, missed, len(batch.z)), floor)
    learned = Quadratic(anchor, slope, curvature, delta, gain, heading, shown)
    return Estimate(learned, proposal, batch, scores, missed)


def _rate(pairs: int, numbers: int) -> float:
    """The share of a batch's estimate to take, when its pairs must teach this many numbers.

    Each number's estimate has a variance of up to `2 numbers / pairs`, from the errors in all the
    others. This rate shrinks those errors fastest, as in normalised least mean squares.
    """
    return min(_FASTEST_LEARNING, pairs / (pairs + 2 * numbers))


def _learn_curvature(
    model: Quadratic, proposal: Proposal, z: Array, scores: Scores, hold: bool
) -> tuple[Array, Array]:
    """The next `curvature` and `shown`. The diagonal has fewer numbers, so it learns faster."""
    (pairs, size), full = z.shape, model.curvature.ndim == 3
    across = _rate(pairs, size**2 if full else size)
    along = across if hold else _rate(pairs, size)
    excess = excess_curvature(z, scores.even, full)
    per_block = (-1, *[1] * (excess.ndim - 1))
    seen = plus_diagonal(excess * scores.shrunk.reshape(per_block), np.ones_like(model.anchor))
    shown = model.shown + across / 2 * (seen - model.shown)
    # The record starts afresh if the proposal was far too wide, or if nothing is left of it.
    shown[(scores.shrunk > 1 / _CONFIRMED) | (diagonal(shown).mean(axis=1) < 0)] = 0

    excess = excess / np.maximum(1, scores.even.std(axis=1) / np.sqrt(size)).reshape(per_block)
    if not full:
        P = proposal.stiffness**2 * np.exp(np.clip(along * excess, -1, 1))
        return np.maximum(P - 1 / proposal.t, 0), shown
    half = plus_diagonal(across * excess, (along - across) * diagonal(excess)) / 2
    half /= np.maximum(1, 2 * np.abs(half).max(axis=(1, 2), keepdims=True))
    # The exponential's series, cut where it is still positive definite for any change.
    square = half @ half
    stiffness = proposal.stiffness + proposal.stiffness @ (half + square / 2)
    # The change turns each whitened direction by an angle whose square is at most `square`. A
    # valley would take over that share of its neighbours' record, so it is taken off.
    return plus_diagonal(stiffness @ stiffness.mT, -1 / proposal.t), shown - square


def _cooled(model: Quadratic, proposal: Proposal, missed: Array, pairs: int) -> Array:
    size = model.anchor.shape[1]
    moved = proposal.energies((proposal.centre - model.anchor)[:, None])[:, 0] / size
    room = np.clip(1 - moved / model.delta - missed, -1, 1)
    cooling = np.exp(-_COOLING * _rate(pairs, size) * room)
    result: Array = model.delta * cooling * np.clip(missed, 1, _FASTEST_HEATING)
    return result


def _coldest(proposal: Proposal, batch: Batch) -> Array:
    """The temperature below which noise or rounding, of values or of points, would fill a batch."""
    centre, slope = np.abs(proposal.centre), np.abs(proposal.x - proposal.centre) / proposal.t
    least = np.nan_to_num(np.fmin.reduce(batch.values, axis=1))
    values = ROUNDING * (np.abs(least) + dots(slope, centre))
    points = proposal.delta * np.max(ROUNDING * centre / proposal.widths, axis=1) ** 2
    result: Array = batch.noise + values + points + 1e-150
    return result


def level(estimate: Estimate) -> Array:
    """For each block: the height at the mean of a plane below the term, with the model's slope.

    For convex `f`, the tangent planes averaged over the density make a plane below `f`, whose
    slope is `g = (x - mean) / t`. Integration by parts gives `E[grad F . (y - mean)] = size delta`,
    so at the mean it passes within `size delta` of `E[f - g . (y - mean)]`. The least sample
    stands in for that expectation.
    """
    model, proposal = estimate.model, estimate.proposal
    lowest = estimate.batch.tilted_minimum(model.slope)
    height = lowest + dots(model.slope, model.anchor - proposal.centre)
    result: Array = height - model.anchor.shape[1] * proposal.delta
    return result


def slope_errors(estimate: Estimate) -> tuple[Array, Array]:
    """How far each entry of the slope may be from one that the term really has.

    The second array is what that would be at most, once the curvature is confirmed.

    The odd scores put the gradient of `F` at `e` for each whitened unknown, which is an error of
    `e sqrt(delta P)` in the slope. At a kink that does not fall with delta. But if the batches have
    shown the share `a` of the curvature in every direction, the mean is within `e / a` widths, and
    its slope within `e width / (a t)`. A valley between the samples shows no curvature, so it earns
    no such credit, and neither does a block with only a diagonal.
    """
    proposal, scores, shown = estimate.proposal, estimate.scores, estimate.model.shown
    size = proposal.centre.shape[1]
    e = (scores.shrunk * np.sqrt(np.mean(scores.odd**2, axis=1) / size))[:, None]
    stiffness = proposal.stiffness
    P = np.sum(stiffness**2, axis=2) if stiffness.ndim == 3 else stiffness**2
    direct: Array = e * np.sqrt(proposal.delta[:, None] * P)
    near = e * proposal.widths / proposal.t
    confirmed = np.minimum(direct, near / _CONFIRMED)
    if shown.ndim == 2 and size > 1:
        return direct, direct
    share, likely = np.zeros_like(e), diagonal(shown).min(axis=1) > _CONFIRMED
    share[likely] = np.linalg.eigvalsh(shown[likely])[:, :1] if size > 1 else shown[likely]
    credited = np.minimum(direct, near / np.clip(share, _CONFIRMED, 1))
    return np.where(share > _CONFIRMED, credited, direct), confirmed
