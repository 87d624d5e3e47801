"""What a warm batch teaches: a quadratic model, whose slope is averaged over batches.

The model predicts the slope `g + Hs` after a step `s`. The batch measures another, and the
difference is the innovation `v`. After `k` batches the slope becomes

    g + Hs + 2 v / (k + 1),

a mean that weighs batch `j` by `j`, so that early errors of `H` fade. `k` grows while successive
steps point in unrelated directions, as noise makes them, and falls while they agree (Kesten, 1958).

At the temperature `delta`, with the noise `e`, the model's minimum lies above the term's by about

    n (delta + e^2 / (delta k)):

the bias of smoothing, plus the variance of the slope.
"""

from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle.batch import Batch
from hjprox.models.bundle.bundle import Bundle
from hjprox.sampling import curvature as bend
from hjprox.sampling.curvature import dots, times
from hjprox.sampling.stencils import Cut

# The drift is a running mean, at this rate, of cosines scaled to unit variance.
_DRIFT_RATE = 0.2
# Its standard deviation under pure noise is then 1/3, so this much is real progress.
_DRIFT = 0.7
# While the steps drift, the count falls by this factor: to a tenth in six batches.
_FORGETTING = 0.7
# A step whose `s'Hs` is this many temperatures stands clear of the noise, and teaches a secant.
_CLEAR = 10
# That secant is still noisy, so it scales the curvature only within these limits.
_SECANT_LIMITS = 0.2, 3.0
# A null step stiffens the curvature by this factor, since it leaves no cut.
_STIFFEN = 1.5


@stored("count", "drift", "last_step", "error")
@dataclass(frozen=True)
class Averaging:
    count: float = 1.0
    """Warm batches that the slope is a mean of."""
    drift: float = 0.0
    """How steadily the latest steps kept one direction."""
    last_step: Array | None = None
    error: float = 0.0
    """How far smoothing and noise may leave the model's minimum above the term's."""


def learn_warm(
    state: Averaging, bundle: Bundle, batch: Batch, noise: Array, *, serious: bool, first: bool
) -> tuple[Averaging, Bundle]:
    """`first` says that the last batch was cold."""
    curvature, step = bundle.curvature, batch.point - bundle.centre
    for stencil in batch.stencils:
        assert stencil.even is not None
        rate = 0.5 / state.count**0.5
        curvature = bend.learn_pairs(curvature, stencil.directions, stencil.even, rate)
    slopes = [s.cut.slope + times(curvature, batch.point - s.cut.point) for s in batch.stencils]
    slope, pushed = np.mean(slopes, axis=0), times(bundle.curvature, step)
    innovation, length = slope - bundle.slope - pushed, float(dots(step, pushed).sum())
    if length > _CLEAR * batch.delta * len(step):
        curvature = bend.learn_secants(curvature, [(step, slope - bundle.slope, *_SECANT_LIMITS)])
    if not serious:
        return state, replace(bundle, curvature=_STIFFEN * curvature)

    drift = _drift(state, bundle.curvature, step)
    count = max(_FORGETTING * state.count, 1.0) if drift > _DRIFT else state.count + 1
    if first or dots(innovation, times(bend.inverse(curvature), innovation)).sum() < length:
        count = 1.0
    cut = Cut(batch.point, batch.value, slope - innovation * (count - 1) / (count + 1))
    error = step.shape[1] * float(np.sum(batch.delta + noise**2 / (batch.delta * count)))
    return Averaging(count, drift, step, error), Bundle.first(cut.point, cut.value, curvature, cut)


def _drift(state: Averaging, curvature: Array, step: Array) -> float:
    pushed = times(curvature, step)
    length = float(dots(step, pushed).sum())
    if state.last_step is None or not length > 0:
        return 0.0
    before = float(dots(state.last_step, times(curvature, state.last_step)).sum())
    cosine = float(dots(state.last_step, pushed).sum()) / np.sqrt(max(before * length, 1e-300))
    return float((1 - _DRIFT_RATE) * state.drift + _DRIFT_RATE * cosine * np.sqrt(step.size))
