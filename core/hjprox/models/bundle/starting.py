"""The start: a point that works, the unknowns' scale, and each term's first model."""

from dataclasses import replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle import penalty, scaling, warm_start
from hjprox.models.bundle.bundle import Bundle, cut_capacity
from hjprox.models.bundle.first_batch import begin
from hjprox.models.bundle.state import State, values_of
from hjprox.models.bundle.term import TermState
from hjprox.models.interface import Findings, NoUsablePoint
from hjprox.planning.setup import Setup
from hjprox.sampling.curvature import stretched
from hjprox.sampling.rounds import Sampling, together
from hjprox.sampling.stencils import Cut
from hjprox.splitting import evidence
from hjprox.splitting.functions import objective
from hjprox.splitting.iteration import SplittingState, cold_pairs

# When the start fails, this many rounds of this many points look for one that works. They find a
# region that holds a tenth of the points nine times in ten.
_SEARCH_ROUNDS = 3
_SEARCH_POINTS = 8
# Where the scale is only the start's own size, a step of one scale could reach zero or change a
# sign. The first is this many times shorter.
_CAUTIOUS = 5.0
# A first batch lies a thousandth of the scale from its point, so that starts this far inside.
_OFF_EDGE = 0.03


def start(given: Setup, state: State, rng: np.random.Generator) -> Sampling[tuple[State, Findings]]:
    """The first models. If they can't be built yet, the state says how to try again."""
    earlier = given.options.warm_start.learned if given.options.warm_start else {}
    if state.scale is None:
        state = replace(state, scale=_first_scale(given, earlier))
    setup, terms, failed = state.scaled(given), [], state.failed_starts
    x: Array | None = setup.start if state.origin is None else state.origin
    if state.origin is not None and state.confined and given.interior:
        x = state.origin + _OFF_EDGE * (given.interior.middle - state.origin)
    elif failed:
        x = yield from _search(given, failed, rng)
    if x is not None:
        terms = yield from together(*(begin(s, s.locate(x), rng) for s in setup.sites.values()))
    if x is None or not all(terms):
        if state.centre:  # A fresh start has failed, so the old bundles go on.
            return replace(state, origin=None), Findings()
        if failed >= _SEARCH_ROUNDS:
            raise NoUsablePoint
        return replace(state, failed_starts=failed + 1, confined=True), Findings()
    if state.centre:
        return _centred(setup, state, x, _restarted(state, terms))

    wider = given.with_scale(scaling.widened(setup, given.scale, terms))
    if scaling.spoilt(setup.scale, wider.scale):
        return replace(state, scale=wider.scale), Findings()
    spread, terms = _spread(wider, x, terms), _rescaled(setup, wider, x, terms)
    terms = [
        replace(
            warm_start.informed(term, earlier, place), penalty=penalty.first_penalty(site, spread)
        )
        for place, (site, term) in enumerate(zip(wider.sites.values(), terms, strict=True))
    ]
    known = warm_start.fitting(earlier, "spread", np.zeros(1))
    spread = spread if known is None else max(spread, float(known[0]))
    return _centred(wider, replace(state, scale=wider.scale, spread=spread), x, terms)


def _first_scale(setup: Setup, earlier: warm_start.Learned) -> Array:
    if setup.least_scale is None or not any(site.box for site in setup.sites.values()):
        return setup.scale
    known = warm_start.fitting(earlier, "scale", setup.scale)
    return setup.least_scale if known is None else np.clip(known, setup.least_scale, setup.scale)


def _search(setup: Setup, attempt: int, rng: np.random.Generator) -> Sampling[Array | None]:
    """The start has failed: try points ever further around it, and take the best that works."""
    widths = np.geomspace(0.1, 1, _SEARCH_POINTS)[:, None] * 3.0 ** (attempt - 1)
    moves = widths * setup.scale * rng.standard_normal((_SEARCH_POINTS, len(setup.scale)))
    # Simulators often need positive parameters, which few random points would all have.
    moves[1::4] = np.abs(moves[1::4])
    if setup.least_scale is not None:
        moves[::2] *= setup.least_scale / setup.scale
    trials = [evidence.inside(setup.pieces, setup.start + move) for move in moves]
    if setup.interior:  # The black box may fail outside the constraints, and on their edge.
        trials[0] = setup.start + (setup.interior.middle - setup.start) * widths[0]
        trials[1:] = [(setup.interior.pulled(x) + trials[0]) / 2 for x in trials[1:]]
    found = yield from values_of(setup, trials)
    totals = np.sum([values.sum(axis=1) for values in found], axis=0)
    totals += [objective(setup.pieces, x) for x in trials]
    return None if np.isnan(totals).all() else trials[np.nanargmin(totals)]


def _spread(setup: Setup, x: Array, terms: list[TermState]) -> float:
    spread = evidence.spread(setup.pieces, x, setup.scale)
    for site, term in zip(setup.sites.values(), terms, strict=True):
        if not site.constrains:
            spread += float(np.linalg.norm(term.bundle.slope * site.scale))
    return spread


def _rescaled(old: Setup, new: Setup, x: Array, terms: list[TermState]) -> list[TermState]:
    """The terms with the first curvature that the new scale calls for."""
    guessed = new.least_scale is not None and bool(np.any(new.scale <= np.abs(x)))
    rescaled = []
    for before, after, term in zip(old.sites.values(), new.sites.values(), terms, strict=True):
        factors = before.scale / after.scale * (_CAUTIOUS**0.5 if guessed and after.box else 1)
        measured = term.warm  # A warm batch measures the curvature.
        rescaled.append(
            term if measured else term.with_curvature(stretched(term.bundle.curvature, factors))
        )
    return rescaled


def _restarted(state: State, terms: list[TermState]) -> list[TermState]:
    """The new terms, with what still holds of the old ones."""
    return [
        replace(
            new,
            bundle=new.bundle
            if old.convexity.disproved or old.warm or new.warm
            else _with_cuts(new.bundle, old.bundle),
            convexity=replace(new.convexity, disproved=old.convexity.disproved),
            # The start may lie on kinks, which a wide first line takes for noise.
            noise=old.noise if new.warm and old.noise.level.any() else new.noise,
            penalty=old.penalty,
            varied=True,
        )
        for new, old in zip(terms, state.terms, strict=True)
    ]


def _with_cuts(new: Bundle, old: Bundle) -> Bundle:
    first = Cut(new.points[:, 0], new.values[:, 0], new.slopes[:, 0], new.slope_error[:, 0])
    moved = replace(old, centre=new.centre, level=new.level, curvature=new.curvature)
    return moved.with_cut(first, cut_capacity(*new.centre.shape))


def _centred(
    setup: Setup, state: State, x: Array, terms: list[TermState]
) -> tuple[State, Findings]:
    cold = cold_pairs(setup.pieces, x)
    splitting = state.splitting.afresh() if state.splitting else SplittingState(cold, cold)
    state = replace(state, splitting=splitting, terms=terms, origin=None, failed_starts=0)
    point = state.point(setup, x, [term.bundle.level for term in terms])
    return replace(state, centre=point), Findings(first=point.objective, spread=state.spread)
