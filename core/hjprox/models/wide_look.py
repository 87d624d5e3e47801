"""Looks far along unknowns that seem to have no effect, before a run claims success.

A slope of zero proves a minimum only for a convex function. It is also what a plateau gives (a rate
so large that its term has died away), or a stair (a delay cut to whole samples), or one constant
that stands for failure. So each such unknown is tried on a ladder of distances, to both sides, and
at fractions of its value, since a plateau usually ends on the way to zero.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.planning.setup import Setup
from hjprox.splitting import evidence

# Distances, in sizes, and fractions of the value. Each is three to ten times the last, so that a
# stretch as wide as its own distance is seldom stepped over.
_RUNGS = np.array([0.03, -0.03, 0.3, -0.3, 1, -1, 3, -3, 30, -30])
_FRACTIONS = np.array([0.3, 0.1, 0.01])
# More unknowns than this share their ladders, which keeps the batch under 60 points.
_MOST_LADDERS = 4
# If nothing has any effect, this many points are also scattered over the same distances.
_SCATTERED = 24
# A name lists the unknowns whose share in a direction is over this.
_NAMED = 0.1
_MOST_NAMED = 8


@stored("names", "plateau", "looked")
@dataclass(frozen=True)
class Inert:
    """What the last wide look found."""

    names: list[str] = field(default_factory=list)
    """The unknowns and directions that have no effect at the centre."""
    plateau: bool = False
    """One of those unknowns has an effect further away."""
    looked: bool = False
    """The present claim has had its look."""


def ladders(
    setup: Setup, x: Array, inert: NDArray[np.bool], rng: np.random.Generator
) -> list[Array]:
    """The points to try for the `inert` unknowns."""
    entries, sizes, points = np.flatnonzero(inert), np.maximum(setup.scale, np.abs(x)), []
    for group in np.array_split(entries, min(len(entries), _MOST_LADDERS)) if inert.any() else []:
        mask = np.isin(np.arange(len(x)), group)
        points += [x + rung * sizes * mask for rung in _RUNGS]
        points += [np.where(mask, value, x) for value in (*np.outer(_FRACTIONS, x), setup.start)]
    if inert.all():
        widths = np.geomspace(0.1, 10, _SCATTERED)[:, None] * sizes
        points += list(x + widths * rng.standard_normal(widths.shape))
    return distinct(setup, x, points)


def distinct(setup: Setup, x: Array, points: list[Array]) -> list[Array]:
    """The points, moved inside the plain constraints, with no repeat and none at `x`."""
    unique = {
        point.tobytes(): point for point in (evidence.inside(setup.pieces, p) for p in points)
    }
    return [point for point in unique.values() if not np.array_equal(point, x)]


def named(setup: Setup, inert: NDArray[np.bool]) -> list[str]:
    entries = np.flatnonzero(inert).tolist()
    rest = [f"{len(entries) - _MOST_NAMED} more"] if len(entries) > _MOST_NAMED else []
    return [setup.name(entry) for entry in entries[:_MOST_NAMED]] + rest


def named_direction(setup: Setup, shares: Array) -> str:
    """`shares` is a unit vector, in sizes."""
    return f"a combination of {listed(named(setup, np.abs(shares) > _NAMED))}"


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
