"""What an evaluated batch changes: the centre, the curvature and the trust radius."""

from dataclasses import replace

import numpy as np

from hjprox.models.outputs import probing
from hjprox.models.outputs.curvature import History
from hjprox.models.outputs.drawing import Trial
from hjprox.models.outputs.local import Linearisation, Local
from hjprox.models.outputs.state import CHECK, LONE, OutputState
from hjprox.models.outputs.stencil import sampled

# A difference of two merits within this many of their errors may be noise.
ALLOWANCE = 3.0
# The usual rules of a trust region (Conn, Gould and Toint, 2000): a step that gains this share of
# its prediction is poor or good, and the radius becomes these multiples of its length.
_POOR, _GOOD = 0.1, 0.7
_AFTER_NULL, _AFTER_POOR, _AFTER_GOOD = 0.33, 0.5, 2.5
# A point at which the residuals are this many times further from linear than they are large tells
# nothing of the centre.
_FAR = 3
# A stencil is no use if noise is this share of what its strongest move changes.
_DROWNED = 0.1


def gain(trial: Trial) -> float:
    point = trial.point
    return (
        -np.inf
        if point is None
        else trial.local.level - trial.local.merit(point.x, point.residuals)
    )


def blurred(trial: Trial, goal: float) -> float:
    """How much worse the trial may be and still be taken: none, unless its prediction is noise."""
    allowance = max(ALLOWANCE * trial.local.blur, goal)
    return allowance if trial.decrease <= allowance else 0.0


def _near(local: Local, point: Linearisation) -> bool:
    if not local.frame.fitted:
        return True
    centre = local.centre
    linear = centre.jacobian @ (point.z - centre.z)
    beyond = np.linalg.norm(point.residuals - centre.residuals - linear)
    return bool(beyond <= _FAR * (np.linalg.norm(centre.residuals) + np.linalg.norm(linear)))


def _clear(local: Local, point: Linearisation) -> float:
    """The noise, as a share of the largest change on the point's stencil."""
    if not point.moves.size:
        return 0.0
    jacobian, errors = sampled(local)
    moves = point.moves / local.size
    change = (
        np.linalg.norm(moves @ jacobian.T, axis=1)
        if local.frame.fitted
        else np.linalg.norm(moves, axis=1)
    )
    return float(np.linalg.norm(errors) / (change.max() or np.inf))


def _with_secant(
    local: Local, history: History, start: Linearisation, end: Linearisation
) -> History:
    """A step no longer than the stencils shows only their errors."""
    step = end.z - start.z
    widths = [
        np.linalg.norm(p.moves / local.size, axis=1).min() for p in (start, end) if p.moves.size
    ]
    if np.linalg.norm(step / local.size) <= max(widths, default=0.0):
        return history
    return history.with_secant(step, end.jacobian - start.jacobian)


def _bend(local: Local, point: Linearisation, before: float) -> float:
    """The share of the curvature that would have foretold the point's residuals best."""
    d = (point.z - local.centre.z) / local.size
    if not (local.frame.fitted and local.curvature) or not 1:
        return 1.0
    linear = local.predict(d, 0.0)[0]
    foretold, seen = local.predict(d)[0] - linear, point.residuals - linear
    if local.centre.age or np.linalg.norm(foretold) <= 10 * np.linalg.norm(local.errors):
        return before
    return float(np.clip(foretold @ seen / (foretold @ foretold), 0, 1))


def _radius(state: OutputState, trial: Trial, accepted: bool, goal: float) -> float:
    radius, length = state.trust.radius, float(np.linalg.norm(trial.step / trial.local.size))
    if not length or (accepted and blurred(trial, goal)):
        return max(radius, _AFTER_GOOD * length)
    length, ratio = min(length, radius), gain(trial) / trial.decrease if trial.decrease > 0 else 0.0
    if ratio > _GOOD:
        return max(_AFTER_GOOD * length, 0.5 * radius)
    if trial.local.centre.age and trial.point and 1:  # The Jacobian was a guess.
        return length if accepted else _AFTER_POOR * length
    return length * (1 if ratio > _POOR else _AFTER_POOR if accepted else _AFTER_NULL)


def _after_lone(
    state: OutputState, local: Local, point: Linearisation, accepted: bool
) -> OutputState:
    """With a fresh Jacobian the surprise is curvature. With a carried one, Broyden's update."""
    centre, step = local.centre, point.z - local.centre.z
    d = step / local.size
    if not d.any() or not (accepted or _near(local, point)):
        return state
    residuals, jacobian = local.predict(d, state.trust.bend)
    surplus = point.residuals - residuals
    correction = np.outer(surplus, d / (d @ d) / local.size)
    history, trust = state.history, state.trust
    if not centre.age:
        kept = replace(local, history=History(history.secants))
        history = history.with_surplus(step, point.residuals - kept.predict(d)[0])
        trust = replace(trust, bend=1.0)
    if accepted:
        carried = np.add(jacobian / local.size, correction if centre.age else 2 * correction)
        state = replace(state, measured=state.measured or centre)
        centre = replace(point, jacobian=carried)
    elif centre.age:
        centre = replace(centre, jacobian=centre.jacobian + 1 * correction)
    return replace(state, centre=centre, history=history, trust=trust)


def _after_stencil(state: OutputState, trial: Trial, accepted: bool) -> OutputState:
    local, point, history = trial.local, trial.point, state.history
    assert point is not None
    start = state.measured or local.centre
    if _clear(local, point) > _DROWNED:  # The noise is greater than the stencil was drawn for.
        centre = replace(point, jacobian=local.centre.jacobian, age=1) if accepted else local.centre
        return replace(state, centre=centre, measured=None, history=History())
    if accepted:
        for other in trial.others:
            if not other.age and _near(replace(local, centre=point), other):
                history = _with_secant(local, history, other, point)
    if not (point.age or start.age or trial.others) and (accepted or _near(local, point)):
        history = _with_secant(local, history, start, point)
    if accepted:
        return replace(state, centre=point, measured=None, history=history)
    return replace(state, history=history)


def _heed_probes(state: OutputState, trial: Trial, threshold: float) -> OutputState:
    """Move to a probe that is lower, or else note that the centre has passed its check."""
    local, centre = trial.local, state.centre
    assert centre is not None and trial.probes and trial.probed is not None
    here = local.point(centre.x, centre.residuals)
    slack = max(here.excess, local.observer.setup.options.tolerance)
    rises = np.full(len(trial.probed), np.nan)
    for place, probe in enumerate(trial.probed):
        if probe and local.point(probe.x, probe.residuals).excess <= slack:
            rises[place] = local.merit(probe.x, probe.residuals) - local.merit(
                centre.x, centre.residuals
            )
    if np.any(rises < -threshold):
        lowest = trial.probed[int(np.nanargmin(rises))]
        trust = replace(state.trust, radius=1.0)
        plan = replace(state.plan, decrease=np.inf)
        return replace(
            state, centre=lowest, measured=None, history=History(), trust=trust, plan=plan
        )
    objection = probing.plateau(local, trial.probes, rises, threshold)
    if trial.contradicted:
        objection = "the derivatives that were given disagree with the values. Check `jacobian`"
    return replace(state, evidence=replace(state.evidence, checked=True, objection=objection))


def update(state: OutputState, trial: Trial, accepted: bool, goal: float) -> OutputState:
    local, point, plan, trust = trial.local, trial.point, state.plan, state.trust
    radius = _radius(state, trial, accepted, goal)
    louder = np.linalg.norm(local.errors) > 10 * np.linalg.norm(state.local(local.observer).errors)
    if louder and _clear(local, state.measured or local.centre) > _DROWNED / 10:
        # The steps so far were judged on slopes that were partly noise.
        radius, state = max(radius, 0.1), replace(state, history=History())
        centre = replace(local.centre, age=1)
        state = replace(state, centre=centre, measured=None)
        trial = replace(trial, local=(local := replace(local, centre=centre, history=History())))
    poor = gain(trial) < _POOR * trial.decrease and not local.centre.age
    trust = replace(
        trust,
        radius=radius,
        rejections=0 if plan.listen else trust.rejections + poor,
        lone=trust.lone + 1 if plan.kind == LONE else 0,
    )
    evidence = replace(state.evidence, checked=False)
    state = replace(state, noise=local.noise, trust=trust, evidence=evidence)
    if point is None:
        return state
    bend = _bend(local, point, trust.bend)
    if plan.kind == LONE:
        return _after_lone(state, local, point, accepted)
    state = _after_stencil(replace(state, trust=replace(trust, bend=bend)), trial, accepted)
    if plan.kind == CHECK and accepted:
        return _heed_probes(state, trial, max(goal, 2 * ALLOWANCE * local.blur))
    return state
