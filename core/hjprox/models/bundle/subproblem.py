"""The subproblem: minimise the known terms plus the models, with no evaluation.

Its solution is the next candidate. It also bounds the error at the centre `c`. Each term gives a
plane below it, a model its aggregate cut. If the planes pass `slack` below the objective at `c`,
and their slopes sum to `r`, then for convex terms

    objective(c) - optimum <= slack + |r| . reach,

where `reach` stands in for the distance to the optimum. If the curvature `H` is right, the second
part is only `r'H^-1 r / 2`, which is `s'Hs / 2` for the step `s`. The gap takes that estimate with
a factor of caution, and never lets it undercut the linear bound by more than a factor of lenience.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle import direct
from hjprox.models.bundle.bundle import BundleFunction
from hjprox.models.bundle.term import TermState
from hjprox.planning.setup import Setup
from hjprox.sampling.curvature import FULL_LIMIT
from hjprox.splitting import evidence
from hjprox.splitting.base import Pairs
from hjprox.splitting.evidence import Point
from hjprox.splitting.functions import Piece
from hjprox.splitting.iteration import Iteration, SplittingState

# Weighing the evidence costs a few of the splitting's steps, so it is done after this many.
_STRIDE = 10
# After the first count of strides a rough minimum will do, if it surely lies below the centre.
_USUAL_STRIDES, _MOST_STRIDES = 20, 60
# The models are minimised to this share of the decrease that they predict.
_INNER_ERROR = 0.03
# That decrease counts as no less than this share of the goal: in the usual strides, and after.
_LEAST_DECREASE, _LEAST_LATE_DECREASE = 1e-5, 0.1
NEAR_END = 10.0
"""The end is near once they predict less than this many goals."""
# The curvature is only an estimate, so an error that rests on it counts this many times over.
_CAUTION = 10.0
# However stiff a model, the bound that needs no curvature must hold to within this factor.
_LENIENCE = 30.0
# The slopes of the aggregate and of the nearest cut disagree if they differ by this share.
_DISAGREEMENT = 0.1


@dataclass(frozen=True)
class Solution:
    splitting: SplittingState
    """It keeps its governing point only if no descent was found, and the search is to go on."""
    terms: list[TermState]
    """Each with the weights that its cuts have at the minimum."""
    candidate: Array
    predicted: float
    """The decrease that the models predict there."""
    gap: float
    """An estimate, from above, of the objective's error at the centre."""
    slopes: Array
    """Each row is a slope that this estimate may have overlooked."""
    reach: Array


@dataclass(frozen=True)
class _Scales:
    """Weighs the slope that the pieces' planes leave over."""

    pieces: list[Piece]
    reach: Array
    lenience: float
    goal: float

    def cost(self, slope: Array, estimate: float) -> float:
        """The error that `slope` allows, given an `estimate` of it that rests on curvature."""
        linear = float(np.abs(slope) @ self.reach)
        return min(linear, max(estimate, linear / self.lenience))

    def absorbed(self, pairs: Pairs, x: Array, slope: Array, estimate: float) -> float:
        added, slope = evidence.absorb(self.pieces, pairs, x, slope, self.goal)
        return added + self.cost(slope, estimate)


@dataclass(frozen=True)
class _Minimum:
    splitting: SplittingState
    point: Point
    error: float
    """How far `point` may lie above the models' true minimum."""
    finished: bool


def solve_subproblem(
    setup: Setup, terms: list[TermState], centre: Point, last: SplittingState, goal: float
) -> Solution:
    """Minimise the exact terms plus the models, going on from where the last solve ended."""
    models = {
        place: BundleFunction(term.bundle, site.index, term.penalty.weight)
        for (place, site), term in zip(setup.sites.items(), terms, strict=True)
    }
    pieces = [Piece(p.map, models.get(place, p.function)) for place, p in enumerate(setup.pieces)]
    levels = sum(term.penalty.weight * float(term.bundle.level.sum()) for term in terms)
    here = evidence.measure(setup.pieces, last.pairs.y, centre.x, setup.scale).merit + levels
    reach = evidence.reach(centre.x, setup.start, setup.scale, setup.scale**2)
    # Blocks are modelled apart, so their errors add up as independent ones do.
    blocks = min(len(term.noise.level) for term in terms)
    scales = _Scales(pieces, reach, _LENIENCE * np.sqrt(blocks), goal)
    found = _directly(setup, pieces, last) or _by_splitting(setup, scales, last, here)
    gap, slope = _gap(scales, found.splitting.pairs, centre.x, found.error)
    slopes = np.stack([slope, _local_slope(pieces, slope)] if gap <= goal else [slope])
    gap += sum(term.averaging.error for term in terms) / _LENIENCE
    terms = [
        replace(term, bundle=replace(term.bundle, weights=model.weights))
        for term, model in zip(terms, models.values(), strict=True)
    ]
    predicted = here - found.point.merit
    splitting = found.splitting.afresh() if found.finished or predicted > 0 else found.splitting
    return Solution(splitting, terms, found.point.x, predicted, gap, slopes, reach)


def _directly(setup: Setup, pieces: list[Piece], last: SplittingState) -> _Minimum | None:
    """For one black box within bounds, unless the options say how to split."""
    (place, site), *others = setup.sites.items()
    options, model = setup.options, pieces[place].function
    assert isinstance(model, BundleFunction)
    chosen = options.algorithm != "auto" or options.step or options.relaxation
    plain = site.box and pieces[place].direct and len(site.lower) == 1
    if others or chosen or not (plain and setup.bounds_only) or site.lower.size > FULL_LIMIT:
        return None
    found = direct.minimum(model.bundle, site.lower, site.upper)
    if found is None:
        return None
    x, model.weights = found[0][0], found[1].weights
    slope = model.aggregate()[0] + model.bend(x - model.bundle.centre[0])
    held = np.where((x == site.lower[0]) | (x == site.upper[0]), -slope, 0.0)
    duals = [-held if piece.function is model else held for piece in pieces]
    pairs = Pairs(x, [x] * len(pieces), duals)
    point = evidence.measure(pieces, duals, x, setup.scale)
    return _Minimum(replace(last, pairs=pairs), point, 0.0, finished=True)


def _by_splitting(setup: Setup, scales: _Scales, last: SplittingState, here: float) -> _Minimum:
    """`here` is the merit at the centre."""
    splitting, pieces, goal = copy.deepcopy(last), scales.pieces, scales.goal
    iteration = Iteration(setup.layout.scheme, pieces, setup.options, setup.scale, splitting)
    best: Point | None = None
    for stride in range(_MOST_STRIDES):
        pairs = iteration.run(_STRIDE)
        point = evidence.read_point(pieces, pairs, setup.scale, setup.options.tolerance)
        best = point if best is None or point.merit <= best.merit else best
        slope, predicted = evidence.residual(pieces, pairs.y), here - point.merit
        error = evidence.total_slack(pieces, pairs, point.x)
        error += _CAUTION * float(slope**2 @ iteration.metric)
        usual = stride < _USUAL_STRIDES
        share, least = (_INNER_ERROR, _LEAST_DECREASE) if usual else (1.0, _LEAST_LATE_DECREASE)
        finished = error <= share * np.fmax(predicted, least * goal)
        # Near the end the splitting's own residual must leave room for the evidence, and a
        # shorter step would raise it.
        left = scales.cost(slope, 0) if predicted < NEAR_END * goal else 0.0
        splitting.lean = int(NEAR_END * left > error)
        lacking = finished and predicted < goal < 2 * left
        if finished and not (lacking and goal < 2 * scales.absorbed(pairs, point.x, slope, 0)):
            break
    assert best is not None
    return _Minimum(splitting, best, error, finished)


def _gap(scales: _Scales, pairs: Pairs, centre: Array, error: float) -> tuple[float, Array]:
    """The bound of `evidence`, from the cuts alone, tightened where the curvature allows."""
    duals, slack, bent = list(pairs.y), 0.0, 0.0
    for place, piece in enumerate(scales.pieces):
        if isinstance(piece.function, BundleFunction):
            duals[place], below = piece.function.aggregate()
            slack, bent = slack + below, bent + piece.function.squared_step(pairs.u[place])
        else:
            slack += evidence.slack(piece, pairs.u[place], pairs.y[place], centre)
    slope = evidence.residual(scales.pieces, duals)
    rest = scales.cost(slope, _CAUTION * bent + error)
    if slack < scales.goal < slack + rest:
        rest = min(rest, scales.absorbed(pairs, centre, slope, _CAUTION * bent + error))
    return slack + rest, slope


def _local_slope(pieces: list[Piece], slope: Array) -> Array:
    """The slope that is left if only the nearest cuts are believed, where they disagree.

    If a term is not convex, a distant cut may be true along its chord and yet bar a good step.
    """
    models = [(p.map, p.function) for p in pieces if isinstance(p.function, BundleFunction)]
    turn = sum(linear.adjoint(model.disagreement()) for linear, model in models)
    aggregate = sum(linear.adjoint(model.aggregate()[0]) for linear, model in models)
    return np.where(np.abs(turn) > _DISAGREEMENT * np.abs(aggregate), slope + turn, 0.0)
