"""What a batch teaches the trust region: where its centre goes, its radius, and its quadratic."""

from dataclasses import replace

import numpy as np

from hjprox.models.interface import Findings, Turn
from hjprox.models.quadratic import dips, region
from hjprox.models.quadratic.dips import RIPPLE
from hjprox.models.quadratic.drawing import CHECK_WARMTH, LONG, Trial
from hjprox.models.quadratic.region import FIRST_RADIUS
from hjprox.models.quadratic.regression import Quadratic, refitted
from hjprox.models.quadratic.roughness import RESOLVED, Line, Roughness
from hjprox.models.quadratic.state import Checks, Local, Offer, RegionState
from hjprox.sampling.weights import effective_size

# A step may be worse by this many times the noise and still be taken (Berahas, Byrd and Nocedal,
# 2019). The model's level may differ from the centre's value by as much.
_RELAXED = 2.0
# One failed step is common in a curved valley, so only this many in a row are looked into, and
# only once for each fall of `s'Hs` by the second figure.
_FAILURES, _LINE_FALL = 2, 10.0
# A check's line replaces the noise level if the two differ by this factor, which five degrees of
# freedom give by chance one time in a hundred.
_QUIETER = 1 / 3
# After this many checks, each within the second count of goals of the last, the term is no
# quadratic at any width.
_MOST_CHECKS, _PROGRESS = 4, 10.0
# A singular Hessian's least eigenvalue is rounding, so it counts as this share of the largest.
_FLATTEST = 1e-10
# A rise of this many times the objective, or the other pairs', is a cliff.
_CLIFF = 100.0


def chosen(local: Local, trial: Trial) -> Offer | None:
    """The step's own point unless another is clearly lower, or `None` if the centre stays."""
    state, margin = local.state, RESOLVED * local.error
    most = max(state.centre.excess, local.setup.options.tolerance)
    best, ceiling, offers = None, local.merit - margin, trial.offers
    if not (trial.stencil or state.opening):
        own, *offers = offers
        if own.point.merit < local.merit + _RELAXED * local.error:
            best, ceiling = own, own.point.merit - margin
    for offer in offers:
        if offer.point.merit < ceiling and offer.point.excess <= most:
            best, ceiling = offer, offer.point.merit
    return best


def update(local: Local, trial: Trial, turn: Turn) -> tuple[RegionState, Findings]:
    learn = _after_check if trial.stencil else _after_step
    state = learn(local, trial, chosen(local, trial), turn)
    state = replace(_reheated(local, state, trial, turn), failed=bool(np.isnan(trial.values).any()))
    new = Local(local.setup, replace(state, units=1 / np.linalg.norm(trial.whiten, axis=0)))
    seen = [state.centre, *(offer.point for offer in trial.offers)]
    return new.state, Findings(
        min(seen, key=lambda point: point.rank(local.setup.options.tolerance)),
        nearby=max(local.axes.bends[-1], _FLATTEST * local.axes.bends[0]) / 2,
        noise=new.error,
        resolution=RESOLVED * new.error,
        delta=trial.delta,
        effective_samples=_effective_samples(local, trial),
    )


def _effective_samples(local: Local, trial: Trial) -> float:
    """The effective size of the batch's weights, `exp(-(term - model) / delta)`."""
    fit, good = local.state.fit, ~np.isnan(trial.values)
    left = trial.values[good] - fit.level - fit.rises(trial.points[good] - local.x)
    return float(effective_size(-left[:, None] / trial.delta)[0]) if good.any() else np.nan


def _moved(local: Local, state: RegionState, offer: Offer | None) -> RegionState:
    if offer is None:
        return state
    fit = state.fit.moved(offer.point.x[local.free] - local.x, offer.value)
    roughness = state.roughness.after_fall(state.fit.level, offer.value)
    return replace(state, centre=offer.point, fit=fit, roughness=roughness)


def _after_step(local: Local, trial: Trial, offer: Offer | None, turn: Turn) -> RegionState:
    state = replace(local.state, checks=replace(local.state.checks, agreed=False))
    state = replace(state, roughness=replace(state.roughness, ripple_due=False))
    if state.opening:
        state = replace(state, fit=_opened(local, trial))
    state = _read_line(local, replace(state, failed_step=None), trial, turn)
    if not state.opening:
        state = _resized(local, state, trial, offer is not None, turn)
    state = _moved(local, _read_pair(state, trial), offer)
    if trial.repeats is not None:
        state = replace(
            state, roughness=state.roughness.with_repeats(trial.repeats, state.fit.level)
        )
    new = Local(local.setup, state)
    samples = state.samples.plus(trial.points, trial.values, new.error)
    floored = replace(samples, errors=np.maximum(samples.errors, new.error))
    fit = refitted(state.fit, floored, new.x, trial.whiten, trial.square, local.pull)
    change = np.clip(fit.level - state.fit.level, -_RELAXED * new.error, _RELAXED * new.error)
    fit = replace(fit, level=state.fit.level + float(change))
    return replace(state, fit=fit, samples=samples, opening=False, stepped=True)


def _opened(local: Local, trial: Trial) -> Quadratic:
    """The quadratic that an opening's pairs measure along its axes, where they lie as planned."""
    fit, size = local.state.fit, len(local.x)
    ahead, behind = np.split(trial.points[-2 * size :] - local.x, 2)
    up, down = np.split(trial.values[-2 * size :] - fit.level, 2)
    mirrored = np.abs(ahead + behind).max(axis=1) <= 1e-6 * np.abs(ahead).max(axis=1)
    if not mirrored.all() or not np.isfinite(up + down).all():
        return fit
    # A pair that met a cliff shows only that the axis is steep.
    steepest = _CLIFF * max(float(np.median(np.abs(up + down))), abs(fit.level))
    odd, even = np.clip([(up - down) / 2, up + down], -steepest, steepest)
    whiten = np.linalg.inv(ahead.T)
    even = np.where(np.abs(even) < local.error, local.error, even)
    return Quadratic(fit.level, odd @ whiten, whiten.T * even @ whiten)


def _reheated(local: Local, state: RegionState, trial: Trial, turn: Turn) -> RegionState:
    """If a long line shows a ripple, what was learned within its dips is dropped."""
    line = dips.rippled(trial.long_lines, turn.unit)
    if not (line and (noise := line.noise) > max(local.error / _QUIETER, turn.goal / RESOLVED)):
        return state
    level = Quadratic(state.fit.level, 0 * local.x, np.diag(noise / (LONG * local.sizes) ** 2))
    roughness = Roughness(noise, random=False, tested=state.roughness.tested, wave=line.step)
    fresh = replace(state, fit=level, roughness=roughness, opening=True, radius=FIRST_RADIUS)
    return replace(fresh, shift=0.0, failed_step=None, checks=Checks(), unfit=False)


def _resized(
    local: Local, state: RegionState, trial: Trial, moved: bool, turn: Turn
) -> RegionState:
    step, noise = local.step, _RELAXED * local.error
    gain = local.merit - trial.offers[0].point.merit
    # The step was solved for with the convex model. The ratio is to the fitted one's decrease.
    excess = float(step @ (local.axes.matrix(state.shift) - state.fit.hessian) @ step) / 2
    ratio = (gain + noise) / (max(state.predicted + excess, 0) + noise)
    radius = region.next_radius(state.radius, local.axes.length(step), ratio, moved)
    # A change that is lost in the noise says nothing against the radius.
    lost = max(state.predicted, -gain) < RESOLVED * local.error
    state, roughness = replace(state, radius=max(radius, lost * state.radius)), state.roughness
    roughness = replace(roughness, failures=0 if gain > 0 else roughness.failures + 1)
    small = trial.square < min(roughness.tested / _LINE_FALL, RIPPLE * turn.unit * _LINE_FALL)
    if roughness.random or roughness.failures < _FAILURES or not small:
        return replace(state, roughness=roughness)
    roughness = replace(roughness, tested=trial.square, ripple_due=bool(np.isinf(roughness.tested)))
    return replace(state, failed_step=step, roughness=roughness)


def _read_pair(state: RegionState, trial: Trial) -> RegionState:
    """Noise upsets the pairs as a kink does, so lines look for it after the first strike."""
    if not trial.paired:
        return state
    roughness = replace(
        state.roughness, strikes=(state.roughness.strikes + 1) * (trial.across is not None)
    )
    if roughness.strikes == 1 and not roughness.random:
        return replace(
            state, roughness=replace(roughness, ripple_due=True), failed_step=trial.across
        )
    return replace(state, roughness=roughness, unfit=state.unfit or roughness.strikes > 1)


def _read_line(local: Local, state: RegionState, trial: Trial, turn: Turn) -> RegionState:
    line = trial.line
    if line is None or line.noise > RIPPLE * turn.unit:
        return state
    if line.oscillates:
        strikes = state.roughness.strikes * (line.noise < local.error / _QUIETER)
        level = max(line.noise, state.roughness.level * (state.roughness.wave is not None))
        return replace(state, roughness=replace(state.roughness, level=level, strikes=strikes))
    return replace(state, unfit=line.kinked and line.noise > RESOLVED * local.error)


def _misjudged(local: Local, line: Line, turn: Turn) -> bool:
    """The check's line shows another noise level than the check was sized for, and that matters."""
    if line.noise > local.error / _QUIETER:
        return line.oscillates and CHECK_WARMTH * line.noise > turn.goal
    return 0 < line.noise < _QUIETER * local.error and RESOLVED * local.error >= turn.goal


def _after_check(local: Local, trial: Trial, offer: Offer | None, turn: Turn) -> RegionState:
    state, stencil, last = local.state, trial.stencil, local.state.checks
    assert stencil is not None
    offer = offer if offer and offer.point.merit < local.merit - turn.goal else None
    count = 1 + last.count * (last.merit - local.merit < _PROGRESS * turn.goal)
    state = replace(
        state,
        samples=state.samples.plus(trial.points, trial.values, local.error),
        radius=max(state.radius, FIRST_RADIUS),
        failed_step=None,
        checks=Checks(count, local.merit, False, trial.inert),
    )
    # A lower point beyond the stencil lies where the model knows nothing.
    if offer and np.linalg.norm(trial.whiten @ (offer.point.x[local.free] - local.x)) > 2:
        return replace(_moved(local, state, offer), opening=True, checks=Checks())
    values = trial.values[-len(stencil.points) :]
    if np.isnan(values).any():
        return replace(state, unfit=True)
    found = stencil.measure(values, state.fit.hessian)
    state = replace(state, fit=found.fit.moved(local.x - stencil.base, state.fit.level))
    if trial.line and _misjudged(local, trial.line, turn):
        state = replace(state, roughness=replace(state.roughness, level=trial.line.noise))
        return replace(_moved(local, state, offer), unfit=count >= 2 * _MOST_CHECKS)
    # An entry that only now proves to have no effect has yet to get its wide look.
    overlooked = (Local(local.setup, state).inert(turn) & ~local.inert(turn)).any()
    agreed = found.agrees and offer is None and not overlooked
    unfit = (found.kinked and (count > 1 or not state.stepped)) or (
        not agreed and count >= _MOST_CHECKS
    )
    checks = replace(state.checks, agreed=agreed)
    return replace(_moved(local, state, offer), checks=checks, unfit=unfit)
