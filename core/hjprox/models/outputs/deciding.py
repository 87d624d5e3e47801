"""Minimises the model, tests for stopping, and chooses the next batch."""

from dataclasses import replace

import numpy as np

from hjprox.models.interface import Verdict
from hjprox.models.outputs import verdicts
from hjprox.models.outputs.curvature import History
from hjprox.models.outputs.local import Local
from hjprox.models.outputs.state import CHECK, FULL, LONE, BatchPlan, OutputState
from hjprox.models.outputs.stepping import Step, propose, steer
from hjprox.models.outputs.updating import ALLOWANCE
from hjprox.models.outputs.verdicts import Scale
from hjprox.result import Status

# After this many poor steps on a fresh Jacobian, noise is as likely a cause as curvature.
_SUSPICIOUS = 2
# The gap is expected to fall as it just did, but by no more than this.
_FASTEST = 1e-3


def _step(local: Local, state: OutputState, accuracy: float) -> tuple[Step, float]:
    """The step, and the radius that it was found in: less if the curvature rules out the first."""
    trust = state.trust
    radius = trust.radius
    for _ in range(4):
        step = propose(local, radius, trust.multipliers, accuracy, trust.bend)
        if step.decrease >= -accuracy or not local.curvature:
            return step, radius
        radius = min(radius, step.length) / 3
    return propose(local, radius, trust.multipliers, accuracy, 0.0), radius


def _goes_alone(local: Local, state: OutputState, accepted: bool) -> bool:
    """Whether to try the next point with no stencil, which saves evaluations and costs a wait."""
    options, count, lone = local.observer.setup.options, len(local.size), state.trust.lone
    if local.frame.derived.all() or (options.batch or 0) > count or count < 2:
        return False
    if lone:
        return (accepted or not local.centre.age) and lone < 1 + count // 8
    return not local.centre.age and 1 > 0


def _judge(local: Local, state: OutputState, scale: Scale) -> tuple[OutputState, Verdict | None]:
    """After a check."""
    evidence, trust, gap = state.evidence, state.trust, np.inf
    if evidence.checked and not local.centre.age:
        found = verdicts.measure_gap(local, state, scale)
        if verdict := verdicts.converged(local, state, scale, found):
            return state, verdicts.objected(local, state, scale) or verdict
        gap = found.value
    gained = evidence.level - local.level > max(scale.goal, ALLOWANCE * local.blur)
    strikes = 0 if gained else evidence.strikes + 1
    state = replace(state, evidence=replace(evidence, strikes=strikes, level=local.level))
    if strikes == 2:  # Half way to a stall, nothing that was learned elsewhere is relied on.
        state = replace(
            state, history=History(), trust=replace(trust, radius=max(trust.radius, 1e-2))
        )
    return state, verdicts.stalled(local, state, scale, min(gap, scale.span))


def decide(local: Local, state: OutputState, accepted: bool) -> tuple[OutputState, Verdict, float]:
    """The state with its next batch, the verdict so far, and the estimated error."""
    observer, last = local.observer, state.plan
    tolerance = observer.setup.options.tolerance
    scale = verdicts.scale_of(local, state.evidence.first)
    if local.frame.limited.any():
        trust = state.trust
        prices = steer(local, trust.radius, trust.multipliers, 1e-3 * max(scale.goal, local.blur))
        state = replace(state, trust=replace(trust, prices=prices))
        local = state.local(observer)
        scale = verdicts.scale_of(local, state.evidence.first)
    verdict = verdicts.diverged(local, state)
    if last.kind == CHECK and not verdict:
        state, verdict = _judge(local, state, scale)
        local = local if state.history is local.history else state.local(observer)

    threshold = max(scale.goal, 2 * local.blur)
    step, radius = _step(local, state, 1e-3 * threshold)
    state = replace(state, trust=replace(state.trust, radius=radius, multipliers=step.multipliers))
    gap = decrease = max(step.decrease, 0.0)
    rate = (
        float(np.clip(decrease / last.decrease, _FASTEST, 1)) if 0 < last.decrease < np.inf else 1
    )
    rate = rate if accepted and not local.centre.age else 1
    claim = decrease <= 1e-3 * threshold or verdicts.vanishing(gap, step, state, scale, tolerance)
    if not claim and decrease * rate <= threshold:
        found = verdicts.measure_gap(local, state, scale)
        gap = found.value
        claim = gap * rate <= max(threshold, 2 * found.error) or decrease <= 2 * local.blur
    if not local.centre.age:
        state = replace(state, evidence=replace(state.evidence, gap=gap))

    kind = CHECK if claim else LONE if _goes_alone(local, state, accepted) else FULL
    candidate = step.z if step.decrease > 0 else local.centre.z
    if local.centre.age and not state.trust.lone and kind == FULL:
        candidate, decrease = local.centre.z, 0.0  # Its own Jacobian has yet to be measured.
    unheard = observer.setup.declared_noisy and not state.noise.measured.size
    listen = kind == CHECK or unheard or (kind == FULL and state.trust.rejections >= _SUSPICIOUS)
    kind = FULL if listen and kind == LONE else kind
    mirrored = kind == CHECK and (
        (local.blur > 1e-2 * scale.goal and scale.unit > 1e3 * local.blur)
        or last.kind == CHECK
        or state.evidence.strikes > 0
    )
    plan = BatchPlan(kind, candidate, decrease, listen, mirrored)
    running = Verdict(Status.RUNNING, "", gap / scale.unit if scale.unit else 0.0)
    verdict = verdict or running
    evidence = replace(state.evidence, converged=verdict.status == Status.CONVERGED)
    return replace(state, plan=plan, evidence=evidence), verdict, gap
