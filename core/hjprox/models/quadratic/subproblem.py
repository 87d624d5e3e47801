"""Minimises the known terms plus the convex quadratic, within the trust region.

The quadratic goes to the bundle's subproblem as a bundle of one cut. After a check that agreed, the
radius is lifted, so the predicted decrease is Newton's estimate of the error at the centre.
"""

from dataclasses import replace

import numpy as np

from hjprox.models.bundle.bundle import Bundle
from hjprox.models.bundle.noise import Noise
from hjprox.models.bundle.subproblem import solve_subproblem
from hjprox.models.bundle.term import TermState
from hjprox.models.interface import Findings, Summary, Turn
from hjprox.models.quadratic.drawing import CHECK_WARMTH, longest_axis
from hjprox.models.quadratic.roughness import RESOLVED
from hjprox.models.quadratic.state import Local, RegionState
from hjprox.sampling.stencils import Cut

# The least shift, in goals. A slope that gains under about half a goal over a whole size is none.
_LEAST_SHIFT = 0.1
# Known terms can carry a step past the radius. The shift is then raised, at most this often.
_RESOLVES = 3
# Lets Cholesky's method through a matrix that is singular to rounding.
_RIDGE = 1e-14
# A check that the noise keeps wide is biased by the term's cubic part. What it predicts up to this
# many times the noise is put down to that, and becomes the precision.
_BIASED = CHECK_WARMTH / 4


def convex_term(local: Local, shift: float) -> TermState:
    """The convex model, as a bundle of one cut."""
    state, free = local.state, local.free
    x, level = state.centre.x[None], np.array([state.fit.level])
    curvature, slope = np.eye(x.size), np.zeros_like(x)
    curvature[np.ix_(free, free)], slope[0, free] = local.axes.matrix(shift), state.fit.slope
    curvature += _RIDGE * np.diag(np.diag(curvature))
    blocked = curvature[None] if x.size > 1 else curvature
    noise = Noise(np.array([local.error]), state.roughness.random)
    return TermState(Bundle.first(x, level, blocked, Cut(x, level, slope)), noise)


def _first_shift(local: Local, turn: Turn) -> float:
    state, least = local.state, _LEAST_SHIFT * turn.goal
    if state.checks.agreed:  # The check could not see a smaller curvature through the noise.
        return max(least, RESOLVED * local.error / longest_axis(local, turn) ** 2)
    slope = state.fit.slope + (0 if local.setup.bounds_only else local.pull)
    return local.axes.shift_for(slope * ~local.held, state.radius, least)


def solve(local: Local, findings: Findings, turn: Turn) -> tuple[RegionState, Summary]:
    state, shift = local.state, _first_shift(local, turn)
    for attempt in range(_RESOLVES + 1):
        term = convex_term(local, shift)
        found = solve_subproblem(local.setup, [term], state.centre, state.splitting, turn.goal)
        length = local.axes.length(found.candidate[local.free] - local.x)
        unfinished = bool(found.splitting.z.size)
        predicted = found.gap if unfinished else max(found.predicted, 0.0)
        if not attempt:
            verified = state.checks.agreed and predicted <= max(turn.goal, _BIASED * local.error)
        if verified or not length > 2 * state.radius or attempt == _RESOLVES:
            break
        shift = max(shift, 2 * predicted / length**2) * length / state.radius
    state = replace(state, splitting=found.splitting, candidate=found.candidate, shift=shift)
    random, gap = state.roughness.random, max(predicted, RESOLVED * local.error)
    if verified and gap > turn.goal:
        findings = replace(findings, resolution=gap)
    return replace(state, predicted=predicted), Summary(
        state.centre if random else findings.point or state.centre,
        found.candidate,
        gap,
        state.centre.merit,
        found.reach,
        findings=findings,
        random=random,
        guessed=not verified,
        verified=verified,
    )
