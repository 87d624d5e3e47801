"""The model of terms that return one number: a bundle, or a quadratic in a trust region.

Every run begins with the bundle, which suits convex terms with kinks or without. One black box of
few unknowns passes to the quadratic when

    it proves not to be convex, so that distant cuts mislead;
    several steps in a row have met a quadratic;
    its noise is too large for differences; or
    the bundle has found a minimum that looks smooth, which one batch can then check.

It passes back at a kink or at the edge of a failing region, and once only averaging can lower the
noise further. To its steps a ripple can pass for a kink. So if the bundle then finds a minimum that
looks smooth, the quadratic has a last turn to check it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle import model as bundles
from hjprox.models.bundle.averaging import Averaging
from hjprox.models.bundle.model import BundleModel
from hjprox.models.bundle.noise import Noise
from hjprox.models.bundle.secants import looks_smooth
from hjprox.models.bundle.state import KEYS, BundleState
from hjprox.models.bundle.subproblem import NEAR_END
from hjprox.models.bundle.term import TermState
from hjprox.models.interface import Findings, Model, Summary, Turn
from hjprox.models.quadratic import drawing, subproblem, updates
from hjprox.models.quadratic.drawing import LONG
from hjprox.models.quadratic.region import FIRST_RADIUS
from hjprox.models.quadratic.regression import Quadratic, Samples
from hjprox.models.quadratic.roughness import RESOLVED, Roughness
from hjprox.models.quadratic.state import Local, RegionState
from hjprox.models.quadratic.subproblem import convex_term
from hjprox.planning.setup import Setup
from hjprox.sampling.curvature import diagonal
from hjprox.sampling.rounds import Sampling
from hjprox.splitting.evidence import Point

MOST_UNKNOWNS = 20
"""For the quadratic. Past this, a check's `n (n + 3) / 2` evaluations are much of a run."""

# This many smooth steps in a row, with one cut bearing the first share of the weight, show a smooth
# term. A step across a kink passes for smooth one time in ten, and the cuts beside a kink share it.
_SMOOTH_STEPS, _ALONE = 3, 0.9
# The bundle's curvature is a guess until this many steps have taught it.
_TAUGHT = 3
# A regression takes `n / 2` batches to fix the curvature. With more unknowns than this, the secants
# of a smooth term have done as well by then.
_FEW_UNKNOWNS = 10
# A kink between its samples spoils about one cut in a hundred of a convex term. Breaches of the cut
# inequality in this share of the batches have another cause.
_BREACHED = 0.15
# One turn for the quadratic's steps and one for a last check, so that the models can't alternate.
_MOST_TURNS = 2


@stored(*KEYS, "region", "returned")
@dataclass(frozen=True)
class OneNumberState(BundleState):
    region: RegionState | None = None
    """While there is one, the bundle's own fields stand still."""
    returned: int = 0
    """The turns that the quadratic has had."""


Trial = bundles.Trial | drawing.Trial


class OneNumberModel(Model[OneNumberState, Trial]):
    state_type = OneNumberState

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._bundles = BundleModel[OneNumberState](setup)
        self.patience = self._bundles.patience
        (place, site), *others = setup.sites.items()
        plain = site.box and not site.box.gradient and setup.pieces[place].direct
        self._free = site.upper[0] > site.lower[0]
        small = len(site.lower) == 1 and 0 < self._free.sum() <= MOST_UNKNOWNS
        self._eligible = bool(plain and small and not others and not setup.options.fixed_delta)

    def _local(self, state: OneNumberState) -> Local:
        assert state.region
        return Local(state.scaled(self.setup), state.region)

    def started(self, state: OneNumberState) -> bool:
        return self._bundles.started(state)

    def start(self, state: OneNumberState, turn: Turn) -> Sampling[tuple[OneNumberState, Findings]]:
        return self._bundles.start(state, turn)

    def has_step(self, state: OneNumberState, turn: Turn) -> bool:
        if state.region:
            return not state.region.splitting.z.size
        return self._bundles.has_step(state, turn)

    def draw(self, state: OneNumberState, turn: Turn) -> Sampling[Trial]:
        if state.region:
            local = self._local(state)
            return drawing.draw(local, local.resolving(turn))
        return self._bundles.draw(state, turn)

    def accepts(self, state: OneNumberState, trial: Trial) -> bool:
        if isinstance(trial, bundles.Trial):
            return self._bundles.accepts(state, trial)
        return updates.chosen(self._local(state), trial) is not None

    def update(
        self, state: OneNumberState, trial: Trial, accepted: bool, turn: Turn
    ) -> tuple[OneNumberState, Findings]:
        if isinstance(trial, bundles.Trial):
            return self._bundles.update(state, trial, accepted, turn)
        local = self._local(state)
        region, findings = updates.update(local, trial, local.resolving(turn))
        return replace(state, region=region, inert=region.checks.inert), findings

    def solve(
        self, state: OneNumberState, findings: Findings, turn: Turn
    ) -> tuple[OneNumberState, Summary]:
        if state.region is None:
            state, summary = self._bundles.solve(state, findings, turn)
            if not (region := self._passed_on(state, turn)):
                return state, summary
            local = self._local(replace(state, region=region))
            region = subproblem.solve(
                local,
                Findings(),
                local.resolving(
                    replace(turn, goal=np.fmax(turn.goal, 0), strict=np.fmax(turn.strict, 0))
                ),
            )[0]
            return replace(state, region=region), replace(summary, guessed=True)
        local = self._local(state)
        resolving = local.resolving(turn)
        region, summary = subproblem.solve(local, findings, resolving)
        summary = replace(summary, flaw=self._bundles.flaw(state, resolving))
        state = replace(state, region=region)
        # Only the bundle's samples can keep inside constraints other than bounds.
        if region.unfit or (region.failed and self.setup.interior):
            return self._passed_back(state), summary
        if summary.verified and (region.roughness.random or summary.gap > turn.goal):
            return self._averaging(state, turn), summary
        return state, summary

    def _passed_on(self, state: OneNumberState, turn: Turn) -> RegionState | None:
        """The quadratic's first state, if its turn has come."""
        if (
            state.returned >= _MOST_TURNS
            or (state.confined and self.setup.interior)
            or not (self._eligible and self.started(state))
        ):
            return None
        (term,), centre, splitting = state.terms, state.centre, state.splitting
        assert centre and splitting
        bundle, free = term.bundle, self._free
        misled = _misled(term, late=state.predicted <= NEAR_END * turn.goal)
        found = (
            state.predicted <= turn.goal and not state.guessed and looks_smooth(bundle, turn.goal)
        )
        due = found or (not state.returned and (misled or _smooth(term)))
        if not (term.varied and due) or splitting.z.size:
            return None
        hessian = (
            bundle.curvature[0] if bundle.curvature.ndim == 3 else np.diag(bundle.curvature[0])
        )
        slope, noise = bundle.nearest_slope()[0], float(term.noise.level[0])
        points = np.vstack([bundle.points[0], bundle.centre])[:, free]
        values = np.concatenate([bundle.values[0], bundle.level])
        sizes = np.maximum(state.scaled(self.setup).scale, np.abs(centre.x))
        short = state.candidate is not None and np.all(
            abs(state.candidate - centre.x) < LONG * sizes
        )
        # Short steps on a term that is not convex may be those of a ripple's dips.
        rippled = bool(short) and misled and not term.warm
        return RegionState(
            centre,
            Quadratic(float(bundle.level[0]), slope[free], hessian[np.ix_(free, free)]),
            Samples(points, values, np.full(len(values), noise)),
            Roughness(noise, term.noise.random, ripple_due=rippled),
            diagonal(bundle.curvature)[0, free] ** -0.5,
            splitting,
            centre.x,
            opening=term.warm or (term.updates < _TAUGHT and not found),
            stairs=np.where((slope == 0) & (not term.warm), 1.0, 0.0)[free],
        )

    def _passed_back(self, state: OneNumberState) -> OneNumberState:
        """The bundle goes on as it was, or starts afresh if the centre has moved."""
        local = self._local(state)
        region = local.state
        confined = state.confined or region.failed
        turns = _MOST_TURNS if region.checks.count or region.failed else state.returned + 1
        state = replace(state, region=None, returned=turns, confined=confined)
        assert state.centre
        if np.array_equal(region.centre.x, state.centre.x):
            return state
        noise = Noise(np.array([local.error]), region.roughness.random, least=local.error)
        return replace(state, origin=region.centre.x, terms=[replace(state.terms[0], noise=noise)])

    def _averaging(self, state: OneNumberState, turn: Turn) -> OneNumberState:
        local, (old,) = self._local(state), state.terms
        region = local.state
        # Averaging has no radius, so a curvature must hold it where the term is flat.
        term = replace(
            convex_term(local, max(region.shift, RESOLVED * local.error / FIRST_RADIUS**2)),
            convexity=replace(old.convexity, suspect=None),
            averaging=Averaging(error=RESOLVED * local.error),
            updates=old.updates + 1,
            warm=True,
            varied=True,
        )
        state = replace(
            state, region=None, returned=_MOST_TURNS, terms=[term], centre=region.centre
        )
        return self._bundles.solve(replace(state, splitting=region.splitting), Findings(), turn)[0]

    def is_random(self, state: OneNumberState) -> bool:
        return self._bundles.is_random(state)

    def totals(self, state: OneNumberState, x: Array, count: int) -> Sampling[Array]:
        return self._bundles.totals(state, x, count)

    def last_try(self, state: OneNumberState) -> Sampling[Point | None]:
        candidate = state.region.candidate if state.region else state.candidate
        return self._bundles.last_try(replace(state, candidate=candidate))

    def _latest(self, state: OneNumberState) -> OneNumberState:
        """With the quadratic's curvature and noise, if it has the turn, in the bundle's place."""
        if state.region is None:
            return state
        (old,), new = state.terms, convex_term(self._local(state), state.region.shift)
        return replace(state, terms=[replace(old, bundle=new.bundle, noise=new.noise)])

    def warnings(self, state: OneNumberState, slight: float) -> list[str]:
        return self._bundles.warnings(self._latest(state), slight)

    def report(self, state: OneNumberState, point: Point) -> dict[str, Any]:
        return self._bundles.report(self._latest(state), point)


def _misled(term: TermState, late: bool) -> bool:
    """`late` in a run, samples are so close to the kinks that breaches show nothing."""
    convexity = term.convexity
    often = not late and convexity.breaches >= max(2, _BREACHED * term.updates)
    return convexity.disproved or often or term.warm


def _smooth(term: TermState) -> bool:
    few = term.bundle.centre.size <= _FEW_UNKNOWNS
    return few and term.smooth_steps >= _SMOOTH_STEPS and bool(term.bundle.weights.max() > _ALONE)
