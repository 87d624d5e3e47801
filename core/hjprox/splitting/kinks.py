"""Curvature that warns Newton's method of a kink before a step has run into it.

Off its kink, an absolute value has no curvature. A step then runs until it meets one, so hundreds
of kinks take hundreds of steps. The primal-dual method of Chan, Golub and Mulet (1999) carries an
estimate `y` of each entry's final slope, strictly within the slopes of its kink at `p`. The
envelope has that slope at `p + t y`. With `e` the kink's slope on the side of `v`, the entry's
curvature is the chord

    bend = (e - y) / (v - p - t y)

That is `1 / t` on the kink, and it fades as `y` nears `e` for an entry that stays off it. The
estimates leave a duality gap of `sum |e - y| |prox(v) - p|`.
"""

from dataclasses import dataclass

import numpy as np

from hjprox.base.arrays import Array
from hjprox.splitting.functions import Function

# An estimate goes this share of the way to the end of the kink's slopes, as in interior methods.
_TO_EDGE = 0.9
# A slope that the kink changes by under this share of the estimate's move is one of its own.
_WITHIN = 1e-3
# With this step a prox is the nearest minimiser, which is where a penalty has its kink.
_ENDLESS = 1e100


@dataclass
class Kinks:
    """Those of an entrywise function."""

    function: Function
    places: Array
    estimates: Array

    @classmethod
    def near(cls, function: Function, u: Array) -> "Kinks":
        with np.errstate(all="ignore"):
            places = function.prox(u, _ENDLESS)
        return cls(function, np.where(np.abs(places) < _ENDLESS**0.5, places, u), np.zeros_like(u))

    def _clipped(self, slopes: Array, t: Array) -> Array:
        """The nearest slopes that the kinks have."""
        v = self.places + t * slopes
        return np.asarray((v - self.function.prox(v, t)) / t)

    def bends(self, v: Array, t: Array, slopes: Array) -> Array:
        rises, runs = (
            self._clipped(slopes, t) - self.estimates,
            v - self.places - t * self.estimates,
        )
        return np.asarray(np.clip(np.divide(rises, runs, 0 * runs, where=runs != 0), 0, 1 / t))

    def follow(self, v: Array, t: Array, slopes: Array, changes: Array) -> float:
        """Take in the changes of slope that a Newton step predicts, and return the gap."""
        edges = self._clipped(slopes, t)
        allowed = self._clipped(edges + changes, t)
        moves = allowed - self.estimates
        within = np.abs(edges + changes - allowed) <= _WITHIN * np.abs(moves)
        self.estimates = self.estimates + np.where(within, 1.0, _TO_EDGE) * moves
        return float(np.abs(edges - self.estimates) @ np.abs(v - t * slopes - self.places))
