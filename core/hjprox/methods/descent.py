"""Runs the splitting on the models, at no cost in evaluations, and weighs what they prove."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from hjprox import evidence
from hjprox.arrays import Array
from hjprox.evidence import Point
from hjprox.pieces import Piece
from hjprox.sampling.belief import Belief
from hjprox.sampling.surrogate import Modelled
from hjprox.setup import Setup
from hjprox.splitting.base import Pairs
from hjprox.splitting.iteration import Iteration, Orbit

_STRIDE = 10
# After the first count of strides a rough minimum will do, if it surely lies below the anchor.
_USUAL_STRIDES, _MOST_STRIDES = 20, 60
# The models are minimised to this share of the decrease that they promise.
_INNER_ERROR = 0.03
# The curvature is only an estimate, so an error that rests on it counts this many times over.
_CAUTION = 10.0
LENIENCE = 30.0
"""However stiff the model, the bound that needs no curvature must hold to within this factor."""


@dataclass(frozen=True)
class Descent:
    orbit: Orbit
    """It keeps its governing point only if no descent was found, and the search is to go on."""
    beliefs: list[Belief]
    """Each with the mix of cuts that it has at the minimum."""
    candidate: Array
    promised: float
    gap: float
    """An estimate, from above, of the objective's error at the anchor."""
    reach: Array


def descend(
    setup: Setup, beliefs: list[Belief], anchor: Point, last: Orbit, goal: float
) -> Descent:
    """Minimise the exact terms plus the models, going on from where the last descent ended."""
    models = {
        place: Modelled(belief.surrogate, site.index, belief.price)
        for (place, site), belief in zip(setup.sites.items(), beliefs, strict=True)
    }
    pieces = [Piece(p.map, models.get(place, p.function)) for place, p in enumerate(setup.pieces)]
    orbit, finished = copy.deepcopy(last), False
    iteration = Iteration(setup.layout, pieces, setup.options, setup.scale, orbit)
    levels = sum(belief.price * float(belief.surrogate.level.sum()) for belief in beliefs)
    here = evidence.measure(setup.pieces, last.pairs.y, anchor.x, setup.scale).merit + levels
    reach = evidence.reach(anchor.x, setup.start, setup.scale, setup.scale**2)
    best: Point | None = None
    for stride in range(_MOST_STRIDES):
        pairs = iteration.run(_STRIDE)
        point = evidence.read_point(pieces, pairs, setup.scale, setup.options.tolerance)
        error = sum(
            evidence.slack(*part, point.x) for part in zip(pieces, pairs.u, pairs.y, strict=True)
        )
        residual = evidence.residual(pieces, pairs.y)
        error += _CAUTION * float(residual**2 @ iteration.metric)
        best = point if best is None or point.merit <= best.merit else best
        share = _INNER_ERROR if stride < _USUAL_STRIDES else 1.0
        promised = here - point.merit
        finished = error <= share * np.fmax(promised, goal / 10)
        # Near the end, the splitting's own residual must also leave room for the evidence.
        lacking = finished and promised < goal < 2 * float(np.abs(residual) @ reach) / LENIENCE
        if lacking:
            added, residual = evidence.absorb(pieces, pairs, point.x, residual, goal)
            lacking = goal < 2 * (added + float(np.abs(residual) @ reach) / LENIENCE)
        orbit.lean = int(lacking)
        if finished and not lacking:
            break
    assert best is not None
    gap = (
        _gap(pieces, pairs, anchor.x, reach, error, goal) + sum(b.blur for b in beliefs) / LENIENCE
    )
    beliefs = [
        replace(belief, surrogate=replace(belief.surrogate, weights=model.weights))
        for belief, model in zip(beliefs, models.values(), strict=True)
    ]
    return Descent(
        orbit.afresh() if finished or best.merit < here else orbit,
        beliefs,
        best.x,
        here - best.merit,
        gap,
        reach,
    )


def _gap(
    pieces: list[Piece], pairs: Pairs, anchor: Array, reach: Array, error: float, goal: float
) -> float:
    """The bound of `evidence`, from the cuts alone, tightened where the curvature allows."""
    duals, slack, bent = list(pairs.y), 0.0, 0.0
    for place, piece in enumerate(pieces):
        if isinstance(piece.function, Modelled):
            duals[place], below = piece.function.mixed_cut()
            slack, bent = slack + below, bent + piece.function.energy(pairs.u[place])
        else:
            slack += evidence.slack(piece, pairs.u[place], pairs.y[place], anchor)
    slope = evidence.residual(pieces, duals)
    linear = float(np.abs(slope) @ reach)
    rest = min(linear, max(_CAUTION * bent + error, linear / LENIENCE))
    if slack < goal < slack + rest:
        added, slope = evidence.absorb(pieces, pairs, anchor, slope, goal)
        linear = float(np.abs(slope) @ reach)
        rest = min(rest, added + min(linear, max(error, linear / LENIENCE)))
    return slack + rest
