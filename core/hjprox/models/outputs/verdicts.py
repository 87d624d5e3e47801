"""When a fit is over.

The *gap* is what the model has left to gain within a whole size of the centre, with a fresh
Jacobian and only a hundredth of the curvature that secants gave, since that may be too great. A
fit has converged when a check has found no lower probe, the limits hold, and

    gap <= tolerance * unit

or the gap is within its own error. Noise in the residuals changes the merit by an odd part `b`
and an even part `e`. With `c` the step written in the stencil's moves, the gap's error is
`e + b |c|`, where the second term comes from the noise in the Jacobian.
"""

from dataclasses import dataclass

import numpy as np

from hjprox.models.interface import Verdict
from hjprox.models.outputs.local import Local
from hjprox.models.outputs.state import OutputState
from hjprox.models.outputs.stepping import Step, propose
from hjprox.models.outputs.trust import ALLOWANCE
from hjprox.result import Status
from hjprox.splitting.ball import singular_axes

_CURVATURE_SHARE = 1e-2
# A gap within this many of its errors is no evidence of a better point.
_SIGNIFICANT = 2.0
# An objective that vanishes has no size, and its error is measured against this share of its range.
_ZERO_SHARE = 1e-4
# An objective within this many times its own rounding has nothing left to lose.
_NOISE_ALONE = 5.0
# While the gap falls this much in an iteration, the next is worth its cost even near zero.
_FAST = 1e-3
MOST_STRIKES = 4
# Enough null steps to take the radius from one size to rounding, each with its watchdog's step.
_MOST_IDLE = 60
# Noise in the Jacobian that hides this share of the objective leaves a whole valley unseen.
_BLIND = 1e-2
# An error above this share of the objective stands only once checks, which average, stop gaining.
_COARSE = 0.1
# Noise alone changes the residuals by up to about half of this many times its norm.
_AUDIBLE = 3.0
# This many sizes away, a move of one is lost in rounding.
_RUNAWAY = 1e15
_LAST_LOG = 700.0


@dataclass(frozen=True)
class Scale:
    """What errors in the objective are measured against."""

    unit: float
    """The objective's size, or its range if that is smaller, so that an offset loosens nothing."""
    size: float
    span: float
    nearby: float
    """Its change over one size from the centre."""
    goal: float


def scale_of(local: Local, first: float) -> Scale:
    here, count = local.point(local.centre.x, local.centre.residuals), len(local.size)
    move = np.sign(np.sin(np.arange(1, count + 1) ** 2.0))  # Signs with no pattern.
    bend = float(not local.frame.fitted)
    changes = [local.modelled(d, local.predict(d, bend)[0]) - local.level for d in (move, -move)]
    nearby = float(np.abs(changes).max())
    span = max(abs(first - here.objective), nearby)
    size = abs(here.objective) + here.penalty
    unit = min(size, span)
    return Scale(unit, size, span, nearby, local.observer.setup.options.tolerance * unit)


@dataclass(frozen=True)
class Gap:
    value: float
    error: float
    step: Step


def measure_gap(local: Local, state: OutputState, scale: Scale) -> Gap:
    accuracy = 1e-2 * max(scale.goal, local.blur)
    step = propose(local, 1.0, state.trust.multipliers, accuracy, _CURVATURE_SHARE)
    spread = 0.0
    if (moves := local.centre.moves).size:
        lengths = np.linalg.norm(moves / local.size, axis=1)
        weights = np.linalg.lstsq((moves / local.size).T / lengths, step.d)[0] / lengths
        spread = float(np.linalg.norm(weights))
    odd, even = local.blurs
    # Once checks stop gaining, a gap that no single value could confirm is let go too.
    spread += state.evidence.strikes > 0
    return Gap(max(step.decrease, 0.0) + step.slack, even + odd * spread, step)


def vanishing(gap: float, step: Step, state: OutputState, scale: Scale, tolerance: float) -> bool:
    """The objective tends to zero, but slowly, and both it and the step are negligible."""
    negligible = step.length <= tolerance and scale.size <= tolerance**2 * scale.span
    return negligible and gap >= _FAST * state.evidence.gap


def _is_drowned(local: Local) -> bool:
    """Whether along some direction the stencil changed the residuals by little more than noise."""
    moves = local.centre.moves
    if not (local.frame.fitted and moves.size):
        return False
    weakest = singular_axes(local.centre.jacobian @ moves.T)[0][len(local.size) - 1]
    return bool(weakest < _AUDIBLE * np.linalg.norm(local.errors))


def converged(local: Local, state: OutputState, scale: Scale, gap: Gap) -> Verdict | None:
    options = local.observer.setup.options
    tolerance, floor = options.tolerance, _SIGNIFICANT * gap.error
    only_noise = scale.size <= _SIGNIFICANT * local.blurs[1]
    rounded_away = (
        scale.size <= _NOISE_ALONE * local.blur and scale.size <= tolerance**3 * scale.span
    )
    at_zero = rounded_away or vanishing(gap.value, gap.step, state, scale, tolerance)
    at_zero = at_zero or (only_noise and not options.adapt_tolerance)
    unit = max(scale.unit, at_zero * _ZERO_SHARE * min(scale.nearby, scale.span)) or 1.0
    if gap.value > max(scale.goal, floor, at_zero * tolerance**2 * unit):
        return None
    error = max(gap.value, floor, local.blur) / unit
    found = f"the objective's relative error is put at {error:.1e}"
    if error <= tolerance:
        within = f"{found}, within the tolerance of {tolerance:g}"
        return Verdict(Status.CONVERGED, within, tolerance)
    if not only_noise and floor > _BLIND * unit and _is_drowned(local):
        hint = "the outputs' noise hides the slope along a direction that they hardly depend on"
        blind = Verdict(
            Status.STALLED, f"{found}, as {hint}. Give them more digits, or more `samples`"
        )
        # Under random noise, each further check averages over more stencils.
        return blind if state.evidence.strikes > 2 * local.is_random else None
    falling = state.evidence.level - local.level > ALLOWANCE * local.blur
    if local.is_random and falling and not only_noise and error > _COARSE:
        return None
    if not options.adapt_tolerance:
        hint = f"noise in the outputs hides the tolerance of {tolerance:g}"
        return Verdict(Status.STALLED, f"{found}, as {hint}")
    why = "since nothing but noise is left" if only_noise else "which is as fine as the noise"
    return Verdict(Status.CONVERGED, f"{found}, {why} in the outputs", error)


def objected(local: Local, state: OutputState, scale: Scale) -> Verdict | None:
    """A stationary point that is no answer."""
    tolerance = local.observer.setup.options.tolerance
    if (excess := local.point(local.centre.x, local.centre.residuals).excess) > tolerance:
        return Verdict(
            Status.INFEASIBLE,
            f"no point near this one misses the limits by less than a relative {excess:.1e}, "
            f"against a tolerance of {tolerance:g}",
        )
    if scale.size <= max(tolerance**2 * scale.span, 10 * local.blur) and local.frame.fitted:
        return None  # No loss can fall further.
    curved = local.curvature and local.curvature.along(np.ones(len(local.size))).any()
    if not (local.jacobian.any() or curved or local.known or state.evidence.objection):
        return Verdict(Status.STALLED, "no unknown changes the outputs, here or at any probe")
    return Verdict(Status.STALLED, state.evidence.objection) if state.evidence.objection else None


def _stall(local: Local, state: OutputState, scale: Scale, gap: float, wait: str) -> Verdict:
    tolerance = local.observer.setup.options.tolerance
    return Verdict(
        Status.STALLED,
        state.evidence.objection
        or f"no progress in {wait}, and the relative error may still be "
        f"{gap / (scale.unit or 1.0):.1e}, against a tolerance of {tolerance:g}. The outputs may "
        "have a kink or a jump here, or fail beyond it",
    )


def stalled(local: Local, state: OutputState, scale: Scale, gap: float) -> Verdict | None:
    if state.evidence.strikes < MOST_STRIKES:
        return None
    return _stall(local, state, scale, gap, f"{MOST_STRIKES} checks")


def idle(local: Local, state: OutputState, scale: Scale, gap: float) -> Verdict | None:
    if state.evidence.idle < _MOST_IDLE:
        return None
    return _stall(local, state, scale, gap, f"{_MOST_IDLE} iterations")


def diverged(local: Local, state: OutputState) -> Verdict | None:
    assert state.origin is not None
    far = float(np.max(np.abs(local.centre.z - state.origin) / state.typical))
    unknowns = local.observer.unknowns
    logs = np.abs(np.log(local.centre.x[unknowns.free][unknowns.logged]))
    if not local.frame.fitted and np.any(logs > _LAST_LOG):
        return Verdict(Status.DIVERGED, "an unknown with `log` has left the range of doubles")
    if far < _RUNAWAY ** (1 + local.frame.fitted) and local.level > -1e90:
        return None
    return Verdict(Status.DIVERGED, f"the unknowns went {far:.1e} times their size from the start")
