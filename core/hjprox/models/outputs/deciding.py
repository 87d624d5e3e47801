"""Minimises the model, tests for stopping, and chooses the next batch.

A stencil costs as many evaluations as there are unknowns. So after each, the next points go alone,
on a Jacobian that the curvature and Broyden's update carry along, and only then is it measured
again. A wide batch has room for both, and holds several steps with a stencil each.
"""

from dataclasses import replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.interface import Verdict
from hjprox.models.outputs import verdicts
from hjprox.models.outputs.curvature import History
from hjprox.models.outputs.local import Local
from hjprox.models.outputs.state import CHECK, FULL, LONE, BatchPlan, OutputState
from hjprox.models.outputs.stepping import Step, propose, steer
from hjprox.models.outputs.trust import ALLOWANCE, SUSPICIOUS
from hjprox.models.outputs.verdicts import Scale
from hjprox.result import Status

# Once a line has shown no noise that matters, it takes this many times the doubts to look again.
_REASSURED = 4
# A worse centre must promise this share of what the null step that led to it did.
_PROMISE = 0.3
# The gap is expected to fall as it just did, but by no more than this.
_FASTEST = 1e-3
# A decrease of this share of the threshold is none.
_NEGLIGIBLE = 1e-3
# A run has one lone point for each stencil, and another for this many unknowns.
_UNKNOWNS_PER_LONE = 8
# A Jacobian that is measured or carried over this share of a size is good to three digits.
_SHARP = 1e-3
# Noise of this share of the objective spoils the second digit of one-sided error bars.
_LOUD = 1e-3
# The further steps of a wide batch, as multiples of the radius, the likeliest first.
_RADII = (1.0, 1 / 3, 3.0, 0.6, 1.7, 1 / 9)
# A radius that the curvature rules out is cut to a third this many times, and then it is ignored.
_MOST_SHRINKS = 4
# A step that removes this share of the objective counts as one of small residuals.
_MOSTLY = 0.5
# Each check that fails halves random noise by averaging, up to this many stencils.
_MOST_REPEATS = 32


def _step(local: Local, state: OutputState, accuracy: float) -> tuple[Step, float]:
    """The step, and the radius that it was found in: less if the curvature rules out the first."""
    trust, radius = state.trust, state.trust.radius
    if local.frame.fitted and local.curvature and not local.centre.age:
        # Residuals that can mostly be removed need no curvature, and secants from afar mislead.
        step = propose(local, radius, trust.multipliers, accuracy, 0.0)
        if step.decrease > _MOSTLY * abs(local.level):
            return step, radius
    for _ in range(_MOST_SHRINKS):
        step = propose(local, radius, trust.multipliers, accuracy)
        if step.decrease >= -accuracy or not local.curvature:
            return step, radius
        radius = min(radius, step.length) / 3
    return propose(local, radius, trust.multipliers, accuracy, 0.0), radius


def _goes_alone(local: Local, state: OutputState, accepted: bool) -> bool:
    """Whether to try the next point with no stencil, which saves evaluations and costs a wait."""
    options, count, lone = local.observer.setup.options, len(local.size), state.trust.lone
    if local.frame.derived.all() or (options.batch or 0) > count or count == 1 or state.trust.rest:
        return False
    fresh = not local.centre.age
    return (accepted or fresh) and lone <= count // _UNKNOWNS_PER_LONE if lone else fresh


def _further_steps(local: Local, state: OutputState, step: Step, accuracy: float) -> list[Step]:
    """For a wide batch: steps of other lengths, with the curvature and without."""
    trust, steps = state.trust, [step]
    room = 1 if local.is_random else local.sites - min(len(step.d), local.sites // 2)
    radius = min(trust.radius, 3 * step.length)
    for share in _RADII if radius else ():
        for bend in (1.0, 0.0) if local.curvature else (0.0,):
            if len(steps) < room:
                other = propose(local, share * radius, trust.multipliers, accuracy, bend)
                nearest = min(np.linalg.norm(other.d - known.d) for known in steps)
                steps += [other] if other.decrease > 0 and nearest > 0.02 * other.length else []
    return steps[1:]


def _judge(local: Local, state: OutputState, scale: Scale) -> tuple[OutputState, Verdict | None]:
    """After a check."""
    evidence, trust, gap = state.evidence, state.trust, scale.span
    known = state.noise.measured.size or state.noise.rounding.any()
    unheard = _suspects_noise(local, state) and not known  # The check's own step may raise doubts.
    if evidence.checked and not (local.centre.age or unheard):
        found = verdicts.measure_gap(local, state, scale)
        if verdict := verdicts.converged(local, state, scale, found):
            return state, verdicts.objected(local, state, scale) or verdict
        gap = found.value
    gained = evidence.level - local.level > max(scale.goal, ALLOWANCE * local.blur)
    strikes = 0 if gained else evidence.strikes + 1
    state = replace(state, evidence=replace(evidence, strikes=strikes, level=local.level))
    if strikes == verdicts.MOST_STRIKES // 2:  # Nothing that was learned elsewhere is relied on.
        trust = replace(trust, radius=max(trust.radius, 10 * _SHARP))
        state = replace(state, history=History(), trust=trust)
    return state, verdicts.stalled(local, state, scale, gap)


def _priced(local: Local, state: OutputState) -> OutputState:
    if not local.frame.limited.any():
        return state
    trust, goal = state.trust, verdicts.scale_of(local, state.evidence.first).goal
    prices = steer(local, trust.radius, trust.multipliers, _NEGLIGIBLE * max(goal, local.blur))
    return replace(state, trust=replace(trust, prices=prices))


def _claim(
    local: Local, state: OutputState, scale: Scale, step: Step, accepted: bool
) -> tuple[bool, float]:
    """Whether the step is expected to end the run, and the gap."""
    threshold, last = max(scale.goal, 2 * local.blur), state.plan.decrease
    decrease, tolerance = max(step.decrease, 0.0), local.observer.setup.options.tolerance
    falling = accepted and not local.centre.age and 0 < last < np.inf
    rate = float(np.clip(decrease / last, _FASTEST, 1)) if falling else 1.0
    if verdicts.vanishing(decrease, step, state, scale, tolerance):
        return True, decrease
    if decrease * rate > threshold:
        return False, decrease
    gap = verdicts.measure_gap(local, state, scale)
    spent = decrease <= max(_NEGLIGIBLE * threshold, 2 * local.blur)
    return spent or gap.value * rate <= max(threshold, 2 * gap.error), gap.value


def _suspects_noise(local: Local, state: OutputState) -> bool:
    quiet = state.noise.measured.size and local.blur < _NEGLIGIBLE**3 * abs(local.level)
    settled = quiet or state.noise.rippled
    return state.trust.rejections >= SUSPICIOUS * (_REASSURED if settled else 1)


def _last_look(local: Local, state: OutputState, doubt: bool) -> bool:
    """Whether a check looks for a ripple: after any doubt that rounding doesn't explain."""
    explained = local.noise.rounding.any() and state.evidence.strikes <= 1
    due = (doubt or state.noise.measured.size) and not (explained or state.noise.rippled)
    return bool(due and local.frame.fitted)


def _check(local: Local, state: OutputState, scale: Scale, step: Step, gap: float) -> BatchPlan:
    """A first check is frugal: noise that it doesn't measure can only make it fail."""
    centre, again = local.centre, np.isfinite(state.evidence.level)
    loud = _LOUD * scale.unit < local.blur < scale.unit / 10
    doubt = again or _suspects_noise(local, state)
    far = _last_look(local, state, doubt) and step.decrease < _MOSTLY * abs(local.level)
    listen = doubt or far or loud or state.noise.rippled or local.frame.derived.any()
    widest = np.abs(centre.moves / local.size).max() if centre.moves.size else np.inf
    sharp = not centre.age and bool(local.curvature) and max(widest, step.length) <= _SHARP
    enough = sharp and gap <= scale.goal and not listen
    plan = BatchPlan(CHECK, _candidate(local, step), max(step.decrease, 0.0))
    plan = replace(plan, repeats=min(4**state.evidence.strikes, _MOST_REPEATS) - 1, far=far)
    return replace(plan, listen=bool(listen), mirrored=bool(again or loud), stencil=not enough)


def _candidate(local: Local, step: Step) -> Array:
    return step.z if step.decrease > 0 else local.centre.z


def _ordinary(
    local: Local, state: OutputState, step: Step, accepted: bool, accuracy: float
) -> BatchPlan:
    unheard = local.observer.setup.declared_noisy and not state.noise.measured.size
    plan = BatchPlan(FULL, _candidate(local, step), max(step.decrease, 0.0))
    if not unheard and _goes_alone(local, state, accepted):
        return replace(plan, kind=LONE, stencil=False)
    doubt = _suspects_noise(local, state)
    plan = replace(plan, listen=unheard or doubt, far=doubt and local.frame.fitted)
    if local.centre.age and not state.trust.lone:  # Its own Jacobian has yet to be measured.
        return replace(plan, candidate=local.centre.z, decrease=0.0)
    others = _further_steps(local, state, step, accuracy)
    return replace(plan, others=np.array([other.z for other in others]))


def _note_progress(local: Local, state: OutputState, threshold: float) -> OutputState:
    """Prices change the merit, so any large change in it counts where there are limits."""
    evidence, fall = state.evidence, state.evidence.lowest - local.level
    if not state.retreat and (abs(fall) if local.frame.limited.any() else fall) > threshold:
        return replace(state, evidence=replace(evidence, idle=0, lowest=local.level))
    return replace(state, evidence=replace(evidence, idle=evidence.idle + 1))


def decide(local: Local, state: OutputState, accepted: bool) -> tuple[OutputState, Verdict, float]:
    """The state with its next batch, the verdict so far, and the estimated error."""
    observer, state = local.observer, _priced(local, state)
    local = state.local(observer)
    scale = verdicts.scale_of(local, state.evidence.first)
    verdict = verdicts.diverged(local, state)
    if state.plan.kind == CHECK and not verdict:
        state, verdict = _judge(local, state, scale)
        local = state.local(observer)

    threshold = max(scale.goal, 2 * local.blur)
    step, radius = _step(local, state, _NEGLIGIBLE * threshold)
    if back := state.retreat:
        promise = local.merit(back.centre.x, back.centre.residuals) - local.level + step.decrease
        if promise < max(threshold, _PROMISE * back.decrease):
            return decide((state := state.best()).local(observer), state, False)
    state = replace(state, trust=replace(state.trust, radius=radius, multipliers=step.multipliers))
    claim, gap = _claim(local, state, scale, step, accepted)
    # A centre whose Jacobian was only guessed is measured first.
    if claim and not back and (state.trust.lone or not local.centre.age):
        plan = _check(local, state, scale, step, gap)
    else:
        plan = _ordinary(local, state, step, accepted, _NEGLIGIBLE * threshold)

    state = _note_progress(local, state, threshold)
    verdict = verdict or verdicts.idle(local, state, scale, gap)
    verdict = verdict or Verdict(Status.RUNNING, "", gap / scale.unit if scale.unit else 0.0)
    evidence = replace(
        state.evidence,
        gap=state.evidence.gap if local.centre.age else gap,
        converged=verdict.status == Status.CONVERGED,
    )
    return replace(state, plan=plan, evidence=evidence), verdict, gap
