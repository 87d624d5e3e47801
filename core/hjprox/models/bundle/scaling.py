"""The scale of each unknown, where the problem gives none.

A start of 3e-15 may show an unknown's size, or may only stand for zero. The first slopes tell
which. Call `|g_i| d_i` the *effect* of the scale `d_i`. Each scale begins at the size of its start,
and is widened until its effect is a fair share of the largest, or of the objective's own size. So a
start that stands for zero, whose effect is next to none, gets the widest scale that `Setup` allows.
"""

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.bundle.term import TermState
from hjprox.planning.setup import Setup

# Effects within this factor of the largest count as alike, and are left as they are.
_ALIKE = 0.03
# The objective may hold a large constant, so its own size counts this much less.
_OF_LEVEL = 1e-2
# A slope was differenced over a millionth of its scale. If that scale then proves this many times
# too small, rounding has spoilt it, and the batch is drawn again.
_REDRAWN = 1e3


def widened(setup: Setup, widest: Array, terms: list[TermState]) -> Array:
    """The scale that the terms' first slopes call for, between the setup's and `widest`."""
    scale, level = setup.scale, sum(float(term.bundle.level.sum()) for term in terms)
    effects = steepest(setup, terms) * scale
    fair = _ALIKE * max(float(effects.max()), _OF_LEVEL * abs(level))
    factors = np.divide(fair, effects, out=np.full_like(scale, np.inf), where=effects > 0)
    return np.asarray(np.clip(scale * factors, scale, widest))


def steepest(setup: Setup, terms: list[TermState]) -> Array:
    """For each unknown, the black boxes' steepest slope, in the nearest cut or one with weight."""
    squares = np.zeros(len(setup.scale))
    for site, term in zip(setup.sites.values(), terms, strict=True):
        used = np.abs(term.bundle.slopes) * (term.bundle.weights > 0)[..., None]
        slopes = site.index.scatter(np.maximum(used.max(axis=1), abs(term.bundle.nearest_slope())))
        squares += site.bound.map.column_squares(slopes**2) if site.box else 0
    return np.sqrt(squares)


def spoilt(scale: Array, wider: Array) -> bool:
    return bool((wider > _REDRAWN * scale).any())
