"""What an evaluated batch changes: the centre, its Jacobian, the curvature and the evidence.

A long step along a curved valley climbs its side, and yet the way back down from there is short.
So a run may go on from a null step while that promises more than the best centre did, and retreats
if it doesn't pay within a few steps. That is a watchdog (Chamberlain and others, 1982).
"""

from dataclasses import replace

import numpy as np

from hjprox.models.outputs import probing
from hjprox.models.outputs.curvature import History
from hjprox.models.outputs.drawing import Trial
from hjprox.models.outputs.local import Linearisation, Local
from hjprox.models.outputs.state import CHECK, LONE, OutputState, Retreat
from hjprox.models.outputs.stencil import Design, denoised
from hjprox.models.outputs.trust import ALLOWANCE, revised

# Where the residuals are this many times further from linear than they are large, a point tells
# nothing of the centre.
_FAR = 3.0
# The watchdog allows this many centres that are worse than the best. The first has this share of
# the null step as its radius, and a success earns this multiple of it.
_MOST_WORSE = 2
_WAY_BACK, _EARNED = 0.5, 1.5
# A step counts as far within a stencil at this share of it, and a size as raised by this factor.
_WITHIN, _GROWN = 0.1, 2.0
# Noise is news if it is this many times what was thought, and the radius then is at least this.
_LOUDER, _FRESH_RADIUS = 3.0, 0.3


def _near(local: Local, centre: Linearisation, point: Linearisation) -> bool:
    linear = centre.jacobian @ (point.z - centre.z)
    beyond = np.linalg.norm(point.residuals - centre.residuals - linear)
    limit = _FAR * (np.linalg.norm(centre.residuals) + np.linalg.norm(linear))
    return not local.frame.fitted or bool(beyond <= limit)


def _with_secant(
    local: Local, history: History, start: Linearisation, end: Linearisation
) -> History:
    """A step no longer than the stencils shows only their errors."""
    step, stencils = end.z - start.z, [p.moves / local.size for p in (start, end) if p.moves.size]
    width = max((np.linalg.norm(moves, axis=1).min() for moves in stencils), default=0.0)
    if start.age or end.age or np.linalg.norm(step / local.size) <= width:
        return history
    return history.with_secant(step, end.jacobian - start.jacobian)


def _after_lone(state: OutputState, local: Local, point: Linearisation, taken: bool) -> OutputState:
    """With a fresh Jacobian the surprise is curvature. With a carried one, Broyden's update."""
    centre, history = local.centre, state.history
    d = (point.z - centre.z) / local.size
    if not d.any() or not (taken or _near(local, centre, point)):
        return state
    residuals, jacobian = local.predict(d)
    correction = np.outer(point.residuals - residuals, d / (d @ d) / local.size)
    if not centre.age:
        plain = (
            replace(local, history=replace(history, step=np.empty(0)))
            if history.step.size
            else local
        )
        history = history.with_surplus(point.z - centre.z, point.residuals - plain.predict(d)[0])
    if taken:
        # A parabola's slope at its end is off by twice its mean slope's error.
        carried = np.add(jacobian / local.size, correction if centre.age else 2 * correction)
        state = replace(state, measured=state.measured or centre)
        centre = replace(point, jacobian=carried)
    elif centre.age:
        centre = replace(centre, jacobian=np.add(centre.jacobian, correction))
    return replace(state, centre=centre, history=history)


def _after_stencil(
    state: OutputState, trial: Trial, point: Linearisation, taken: bool
) -> OutputState:
    local, history = trial.local, state.history
    if not trial.others and (taken or _near(local, local.centre, point)):
        history = _with_secant(local, history, state.measured or local.centre, point)
    if not taken:
        return replace(state, history=history)
    # The nearest come last, so that they count most.
    for other in sorted(trial.others, key=lambda p: -np.linalg.norm((p.z - point.z) / local.size)):
        if _near(local, point, other):
            history = _with_secant(local, history, other, point)
    return replace(state, centre=point, measured=None, history=history)


def _heed_probes(state: OutputState, trial: Trial, threshold: float) -> OutputState:
    """Move to a probe that is lower, or else note that the centre has passed its check."""
    local, centre = trial.local, state.centre
    assert centre is not None and trial.probes and trial.probed is not None
    slack = max(
        local.point(centre.x, centre.residuals).excess, local.observer.setup.options.tolerance
    )
    level, rises = local.merit(centre.x, centre.residuals), np.full(len(trial.probed), np.nan)
    for place, probe in enumerate(trial.probed):
        if probe and local.point(probe.x, probe.residuals).excess <= slack:
            rises[place] = local.merit(probe.x, probe.residuals) - level
    heard = probing.heard_sizes(replace(local, centre=centre), trial.probed, trial.probes)
    unheard = heard > _GROWN * np.maximum(local.size, state.typical)
    state = replace(state, typical=np.where(unheard, _GROWN * heard, state.typical))
    if np.any(rises < -threshold):
        lowest, trust = trial.probed[int(np.nanargmin(rises))], replace(state.trust, radius=1.0)
        return replace(state, centre=lowest, measured=None, history=History(), trust=trust)
    # The check was too narrow for an unknown whose size it has raised.
    if unheard.any() or np.any(state.local(local.observer).size > _GROWN * local.size):
        trust, evidence = replace(state.trust, radius=1.0), replace(state.evidence, strikes=0)
        return replace(state, centre=replace(centre, age=1), trust=trust, evidence=evidence)
    objection = probing.plateau(local, trial.probes, rises, threshold)
    if trial.contradicted:
        objection = "the derivatives that were given disagree with the values. Check `jacobian`"
    return replace(state, evidence=replace(state.evidence, checked=True, objection=objection))


def _moved(state: OutputState, trial: Trial, taken: bool, goal: float) -> OutputState:
    local, point, plan = trial.local, trial.point, state.plan
    trust, evidence = (
        revised(state.trust, plan, trial, taken, goal),
        replace(state.evidence, checked=False),
    )
    state = replace(state, noise=local.noise, trust=trust, evidence=evidence)
    if point is None:
        return state
    if plan.kind == LONE:
        return _after_lone(state, local, point, taken)
    if plan.stencil or (trial.probes and len(trial.probes.axes)):
        state = _after_stencil(state, trial, point, taken)
    elif taken:  # A check whose step is too short to change the Jacobian.
        state = replace(state, centre=replace(point, age=0))
    if plan.kind == CHECK and taken:
        return _heed_probes(state, trial, max(goal, ALLOWANCE * local.blurs[0] + local.blurs[1]))
    return state


def _watched(state: OutputState, trial: Trial, accepted: bool, goal: float) -> OutputState:
    local, point, back = trial.local, trial.point, state.retreat
    after = _moved(state, trial, accepted, goal)
    if point is None or state.plan.kind == CHECK:
        return after.best()
    if back:
        if local.merit(point.x, point.residuals) < local.merit(
            back.centre.x, back.centre.residuals
        ):
            radius = max(after.trust.radius, min(_EARNED * back.length, 1.0))
            return replace(after, trust=replace(after.trust, radius=radius), retreat=None)
        going = accepted and back.steps < _MOST_WORSE
        return (
            replace(after, retreat=replace(back, steps=back.steps + 1)) if going else after.best()
        )
    if accepted or (point.age and state.plan.stencil):
        return after
    assert after.centre is not None
    kept = after.centre, after.measured, after.history
    back = Retreat(*kept, after.trust.radius, trial.length, trial.decrease)
    ahead = _moved(state, trial, True, goal)
    if not _near(local, local.centre, point):
        ahead = replace(ahead, history=History(), measured=None)
    trust = replace(after.trust, radius=_WAY_BACK * trial.length)
    return replace(ahead, trust=trust, retreat=back)


def _is_biased(trial: Trial) -> bool:
    """A null step far within a stencil that noise didn't widen may come from its bias."""
    local, width = trial.local, trial.local.narrowest
    if local.centre.age or trial.point is None or not trial.length < _WITHIN * width:
        return False
    clear = Design(local, np.zeros(len(local.size))).clear_widths(mirrored=False).min()
    return bool(_WITHIN * width > max(clear, _WITHIN**4))


def update(state: OutputState, trial: Trial, accepted: bool, goal: float) -> OutputState:
    observer, before = trial.local.observer, state.local(trial.local.observer)
    after = _watched(state, trial, accepted, goal)
    if np.linalg.norm(trial.local.errors) <= _LOUDER * np.linalg.norm(before.errors):
        if accepted or state.retreat or not _is_biased(trial):
            return after
        best, trust = after.best(), replace(after.trust, radius=state.trust.radius, lone=0)
        return replace(
            best, centre=replace(before.centre, age=1), history=state.history, trust=trust
        )
    # The slopes so far, and all that was learned from them, may be mostly noise.
    best = after.best()
    if (centre := denoised(best.local(observer))) is None:
        return after
    trust = replace(best.trust, radius=max(best.trust.radius, _FRESH_RADIUS), lone=0)
    return replace(best, centre=centre, measured=None, history=History(), trust=trust)
