"""A test of a claimed minimum that trusts no model: move one unknown at a time, downhill.

An unknown whose scale is far larger than the run believes has a slope too small to count, and a
curvature that no step has measured. A long move along it shows that.
"""

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.models.bundle.scaling import steepest
from hjprox.models.bundle.term import TermState
from hjprox.models.interface import Turn
from hjprox.planning.sampled import SampledTerm
from hjprox.planning.setup import Setup
from hjprox.sampling import curvature as bend
from hjprox.splitting import evidence

# A probe goes far enough to gain this many goals if its slope held, but at most this many reaches.
_FAR = 10.0
# There are at most as many probes as a block has entries, or this many.
_FEWEST = 8
FLAT = 1e-3
"""A change under this share of the goal is none. A smooth minimum's slopes are seldom so small."""


def probes(setup: Setup, x: Array, slopes: Array, turn: Turn) -> list[Array]:
    """The points to try. If the objective is near zero, each lies a whole scale away."""
    rows = slopes[:1] if turn.goal > turn.strict else slopes
    return [point for slope in rows for point in _downhill(setup, x, slope, turn)]


def _downhill(setup: Setup, x: Array, slope: Array, turn: Turn) -> list[Array]:
    reach, pull = evidence.reach(x, setup.start, setup.scale, setup.scale**2), np.abs(slope)
    counts = [
        _FEWEST if site.box.gradient else max(_FEWEST, site.lower.shape[1])
        for site in setup.sites.values()
        if site.box
    ]
    axes = np.argsort(-pull * reach, kind="stable")[: max(counts, default=0)]
    if turn.goal > turn.strict:
        lengths = setup.scale
    else:
        axes = axes[_FAR * (pull * reach)[axes] > turn.goal]
        lengths = _FAR * np.minimum(reach, turn.goal / np.maximum(pull, 1e-300))
    points = []
    for axis in axes:
        moved = x.copy()
        moved[axis] -= np.copysign(lengths[axis], slope[axis])
        points.append(evidence.inside(setup.pieces, moved))
    return [point for point in points if not np.array_equal(point, x)]


def inert(setup: Setup, terms: list[TermState], turn: Turn) -> NDArray[np.bool]:
    """The unknowns that a black box reads, and along which it has no slope."""
    movable = np.zeros(len(setup.scale))
    for site in setup.sites.values():
        room = site.index.scatter(np.where(site.upper > site.lower, 1.0, 0.0))
        movable += site.bound.map.column_squares(room) if site.box else 0
    return np.asarray((steepest(setup, terms) * setup.scale <= FLAT * turn.strict) & (movable > 0))


def ignored(setup: Setup, terms: list[TermState]) -> NDArray[np.bool]:
    """The unknowns along which every one of several cuts has a slope of exactly zero."""
    felt = np.zeros(len(setup.scale))
    for site, term in zip(setup.sites.values(), terms, strict=True):
        slopes = term.bundle.slopes
        sloped = np.where(slopes.any(axis=1) | (slopes.shape[1] < 2), 1.0, 0.0)
        felt += site.bound.map.column_squares(site.index.scatter(sloped)) if site.box else 0
    return np.asarray(felt == 0)


def loosened(site: SampledTerm, term: TermState, x: Array, gain: float) -> TermState:
    """Lower the curvature along the way to `x`, so that it no longer hides the gain found there."""
    bundle = term.bundle
    step = site.locate(x) - bundle.centre
    push = bend.times(bundle.curvature, step)
    share = float(np.clip(gain / _FAR / max(bend.dots(step, push).sum(), 1e-300), 1e-9, 1))
    curvature = bend.learn_secants(bundle.curvature, [(step, share * push, share, 1.0)])
    return term.with_curvature(curvature)
