"""Runs the splitting on the models, at no cost in evaluations, and weighs what they prove."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle.belief import Belief
from hjprox.models.bundle.surrogate import Modelled
from hjprox.planning.setup import Setup
from hjprox.splitting import evidence
from hjprox.splitting.base import Pairs
from hjprox.splitting.evidence import Point
from hjprox.splitting.functions import Piece
from hjprox.splitting.iteration import Iteration, SplittingState

_STRIDE = 10
# After the first count of strides a rough minimum will do, if it surely lies below the anchor.
_USUAL_STRIDES, _MOST_STRIDES = 20, 60
# The models are minimised to this share of the decrease that they promise.
_INNER_ERROR = 0.03
# A promise counts as no less than this share of the goal: in the usual strides, and after them.
_LEAST_PROMISE, _LEAST_LATE_PROMISE = 1e-5, 0.1
NEAR_END = 10.0
"""The end is near once they promise less than this many goals."""
# The curvature is only an estimate, so an error that rests on it counts this many times over.
_CAUTION = 10.0
# However stiff a model, the bound that needs no curvature must hold to within this factor.
_LENIENCE = 30.0
# The slopes of the mix and of the nearest cut disagree if they differ by this share.
_DISAGREEMENT = 0.1


@dataclass(frozen=True)
class Descent:
    splitting: SplittingState
    """It keeps its governing point only if no descent was found, and the search is to go on."""
    beliefs: list[Belief]
    """Each with the mix of cuts that it has at the minimum."""
    candidate: Array
    promised: float
    gap: float
    """An estimate, from above, of the objective's error at the anchor."""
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


def descend(
    setup: Setup, beliefs: list[Belief], anchor: Point, last: SplittingState, goal: float
) -> Descent:
    """Minimise the exact terms plus the models, going on from where the last descent ended."""
    models = {
        place: Modelled(belief.surrogate, site.index, belief.price)
        for (place, site), belief in zip(setup.sites.items(), beliefs, strict=True)
    }
    pieces = [Piece(p.map, models.get(place, p.function)) for place, p in enumerate(setup.pieces)]
    splitting, finished = copy.deepcopy(last), False
    iteration = Iteration(setup.layout.scheme, pieces, setup.options, setup.scale, splitting)
    levels = sum(belief.price * float(belief.surrogate.level.sum()) for belief in beliefs)
    here = evidence.measure(setup.pieces, last.pairs.y, anchor.x, setup.scale).merit + levels
    reach = evidence.reach(anchor.x, setup.start, setup.scale, setup.scale**2)
    # Blocks are modelled apart, so their errors add up as independent ones do.
    blocks = min(len(belief.noise) for belief in beliefs)
    scales = _Scales(pieces, reach, _LENIENCE * np.sqrt(blocks), goal)
    best: Point | None = None
    for stride in range(_MOST_STRIDES):
        pairs = iteration.run(_STRIDE)
        point = evidence.read_point(pieces, pairs, setup.scale, setup.options.tolerance)
        best = point if best is None or point.merit <= best.merit else best
        slope, promised = evidence.residual(pieces, pairs.y), here - point.merit
        error = evidence.total_slack(pieces, pairs, point.x)
        error += _CAUTION * float(slope**2 @ iteration.metric)
        usual = stride < _USUAL_STRIDES
        share, least = (_INNER_ERROR, _LEAST_PROMISE) if usual else (1.0, _LEAST_LATE_PROMISE)
        finished = error <= share * np.fmax(promised, least * goal)
        # Near the end the splitting's own residual must leave room for the evidence, and a
        # shorter step would raise it.
        left = scales.cost(slope, 0) if promised < NEAR_END * goal else 0.0
        splitting.lean = int(NEAR_END * left > error)
        lacking = finished and promised < goal < 2 * left
        if finished and not (lacking and goal < 2 * scales.absorbed(pairs, point.x, slope, 0)):
            break
    assert best is not None
    gap, slope = _gap(scales, pairs, anchor.x, error)
    slopes = np.stack([slope, _dissent(pieces, slope)] if gap <= goal else [slope])
    gap += sum(belief.blur for belief in beliefs) / _LENIENCE
    beliefs = [
        replace(belief, surrogate=replace(belief.surrogate, weights=model.weights))
        for belief, model in zip(beliefs, models.values(), strict=True)
    ]
    splitting = splitting.afresh() if finished or best.merit < here else splitting
    return Descent(splitting, beliefs, best.x, here - best.merit, gap, slopes, reach)


def _gap(scales: _Scales, pairs: Pairs, anchor: Array, error: float) -> tuple[float, Array]:
    """The bound of `evidence`, from the cuts alone, tightened where the curvature allows."""
    duals, slack, bent = list(pairs.y), 0.0, 0.0
    for place, piece in enumerate(scales.pieces):
        if isinstance(piece.function, Modelled):
            duals[place], below = piece.function.mixed_cut()
            slack, bent = slack + below, bent + piece.function.energy(pairs.u[place])
        else:
            slack += evidence.slack(piece, pairs.u[place], pairs.y[place], anchor)
    slope = evidence.residual(scales.pieces, duals)
    rest = scales.cost(slope, _CAUTION * bent + error)
    if slack < scales.goal < slack + rest:
        rest = min(rest, scales.absorbed(pairs, anchor, slope, _CAUTION * bent + error))
    return slack + rest, slope


def _dissent(pieces: list[Piece], slope: Array) -> Array:
    """The slope that is left if only the nearest cuts are believed, where they disagree.

    If a term is not convex, a distant cut may be true along its chord and yet a false wall.
    """
    models = [(p.map, p.function) for p in pieces if isinstance(p.function, Modelled)]
    turn = sum(linear.adjoint(model.turn()) for linear, model in models)
    mixed = sum(linear.adjoint(model.mixed_cut()[0]) for linear, model in models)
    return np.where(np.abs(turn) > _DISAGREEMENT * np.abs(mixed), slope + turn, 0.0)
