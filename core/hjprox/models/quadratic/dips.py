"""Tells the floor of a ripple's dip from a minimum, by a look at a higher temperature.

A dip passes every test at the check's own width. But a ripple is bounded, so it adds its curvature
only to pairs that are narrower than its waves. To make more than one dip it must bend more than the
trend does, so a wide pair shows clearly less curvature than a narrow one.

A rounded kink does that too, so lines then go along that axis, at several spacings. A ripple shows
in second differences that change sign, or, where a steep trend hides that, in what a cubic leaves
of each line. For a smooth term that grows as the spacing's fourth power, and for a kink as the
spacing. For a ripple it levels off.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hjprox.base.arrays import Array
from hjprox.models.quadratic.region import FIRST_RADIUS
from hjprox.models.quadratic.roughness import Line
from hjprox.models.quadratic.state import Local

RIPPLE = 1e-2
"""Roughness above this share of the objective's unit is structure, and is not smoothed over."""
# A pair is worth taking if it is this many times as wide as the check's.
_WIDER = 3.0
# An axis is suspect if its wide pair shows under this share of the narrow one's curvature. The
# share is under a half in a deep dip, and tends to one in a dip that is about to vanish.
_SOFTER = 0.75
# The lines' spacings, as shares of the wide pair's. A line shows waves from about two to five of
# its steps long: longer ones turn too seldom, and the trend's own bend hides shorter ones.
_SHORTER = 0.4
_SPACINGS = _SHORTER ** np.arange(4)


@dataclass(frozen=True)
class WarmPairs:
    centre: Array
    moves: Array
    """One row for each axis that has a pair."""
    factors: Array
    """For each axis of the check, how many times as wide its pair is. Zero for no pair."""

    @classmethod
    def along(cls, local: Local, frame: Array, delta: float, unit: float) -> "WarmPairs":
        lengths = np.linalg.norm(frame / local.sizes[:, None], axis=0)
        factors = np.minimum(np.sqrt(RIPPLE * max(unit, 0.0) / delta), FIRST_RADIUS / lengths)
        room = np.minimum(local.x - local.lower, local.upper - local.x)
        inside = np.all(np.abs(frame * factors) <= room[:, None], axis=0)
        taken = inside & (factors >= _WIDER) & (not local.state.roughness.random)
        return cls(local.x, (frame * factors).T[taken], np.where(taken, factors, 0.0))

    @property
    def points(self) -> Array:
        return np.asarray(self.centre + np.vstack([self.moves, -self.moves]))

    def suspect_steps(self, rises: Array, bends: Array) -> Array:
        """The steps of the lines, if any are due. `bends` are the check's own, along each axis."""
        taken = self.factors > 0
        wide, narrow = rises.reshape(2, -1).sum(axis=0) / self.factors[taken] ** 2, bends[taken]
        shares = np.divide(wide, narrow, np.ones_like(wide), where=(narrow > 0) & ~np.isnan(wide))
        if not np.any(shares < _SOFTER):
            return self.moves[:0]
        return np.outer(_SPACINGS, self.moves[shares.argmin()])


def rippled(lines: list[Line], unit: float) -> Line | None:
    """The roughest of the lines that show a ripple. They come longest first."""
    found = [line for line in lines if line.oscillates]
    if not all(line.convex for line in lines):
        found += [short for long, short in pairwise(lines) if _SHORTER * long.noise < short.noise]
    slight = (line for line in found if line.noise <= RIPPLE * unit)
    return max(slight, key=lambda line: line.noise, default=None)
