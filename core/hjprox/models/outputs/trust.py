"""How far the model is trusted: the radius, and whether a step may go with no stencil."""

from dataclasses import replace

import numpy as np

from hjprox.models.outputs.drawing import Trial
from hjprox.models.outputs.state import LONE, BatchPlan, Trust

ALLOWANCE = 3.0
"""A difference of two merits within this many of their errors may be noise."""
SUSPICIOUS = 2
"""After this many poor steps on a fresh Jacobian, noise is as likely a cause as curvature."""
# The usual rules of a trust region (Conn, Gould and Toint, 2000): a step that gains this share of
# its prediction is poor or good, and the radius becomes these multiples of its length.
_POOR, _GOOD = 0.1, 0.7
_AFTER_NULL, _AFTER_POOR, _AFTER_GOOD = 1 / 3, 0.5, 2.5
# A radius beyond one size must leave the residuals within this share of linear.
_NONLINEAR = 0.2
# Over a step this short, smooth residuals are nearly linear.
_SHORT = 0.03


def gain(trial: Trial) -> float:
    local, point = trial.local, trial.point
    return -np.inf if point is None else local.level - local.merit(point.x, point.residuals)


def blurred(trial: Trial, goal: float) -> float:
    """How much worse the trial may be and still be taken: none, unless its prediction is noise."""
    allowance = max(ALLOWANCE * trial.local.blur, goal)
    return allowance if trial.decrease <= allowance else 0.0


def _nonlinearity(trial: Trial) -> float:
    """What the residuals' change holds beyond its linear part, as a share of that part."""
    centre = trial.local.centre
    if trial.point is None or not (linear := centre.jacobian @ trial.step).any():
        return 0.0
    beyond = trial.point.residuals - centre.residuals - linear
    return float(np.linalg.norm(beyond) / np.linalg.norm(linear))


def _is_sharp(trial: Trial) -> bool:
    """The Jacobian turns within a short step, as it does in a ripple."""
    local, centre = trial.local, trial.local.centre
    if trial.point is None or not (local.frame.fitted and local.narrowest):
        return False
    beyond = np.linalg.norm(trial.point.residuals - centre.residuals - centre.jacobian @ trial.step)
    # A slope is off by the curvature over its stencil, and by the known errors.
    width = float(np.linalg.norm(centre.moves / local.size, axis=1).max())
    bend = np.linalg.norm(local.jacobian) * trial.length * (trial.length + width) / _SHORT
    errors = np.linalg.norm(local.errors) * (1 + trial.length / local.narrowest)
    return bool(beyond > bend + ALLOWANCE * errors)


def _radius(radius: float, trial: Trial, accepted: bool, goal: float) -> float:
    if not trial.length or (accepted and blurred(trial, goal)):
        return max(radius, _AFTER_GOOD * trial.length)
    length = trial.length if trial.others else min(trial.length, radius)
    if gain(trial) > _GOOD * trial.decrease:
        return max(_AFTER_GOOD * length, _AFTER_POOR * radius)
    if trial.local.centre.age and trial.point:  # The Jacobian may be to blame, not the radius.
        return length if accepted else _AFTER_POOR * length
    if gain(trial) > _POOR * trial.decrease:
        return length
    return length * (_AFTER_POOR if accepted else _AFTER_NULL)


def revised(trust: Trust, plan: BatchPlan, trial: Trial, accepted: bool, goal: float) -> Trust:
    local, bent = trial.local, _nonlinearity(trial)
    # A move of more than a size can change an unknown's sign.
    reach = max(1.0, _NONLINEAR * trial.length / bent) if bent else np.inf
    poor, carried = gain(trial) < _POOR * trial.decrease, bool(local.centre.age and trial.length)
    unmeasured = trial.point is not None and bool(trial.point.age) and plan.stencil
    telling = not (carried or local.noise.measured.size)
    jumpy = telling and ((bent > 0.5 and trial.length < _SHORT) or _is_sharp(trial))
    doubts = SUSPICIOUS if unmeasured or jumpy else poor and not carried
    rest, pause = max(trust.rest - plan.stencil, 0), trust.pause
    if carried and trust.lone and not blurred(trial, goal):
        rest = pause = max(1, 2 * pause) * poor
    return replace(
        trust,
        radius=min(_radius(trust.radius, trial, accepted, goal), reach),
        rejections=0 if plan.listen else trust.rejections + doubts,
        lone=trust.lone + 1 if plan.kind == LONE else 0,
        rest=rest,
        pause=pause,
    )
