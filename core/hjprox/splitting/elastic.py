"""A constraint that may be broken, at a price."""

import numpy as np

from hjprox.base.arrays import Array
from hjprox.splitting.functions import Function
from hjprox.terms.base import Step


class Elastic(Function):
    """`price * distance` to a set: for each entry if the set bounds each, and else Euclidean."""

    def __init__(self, constraint: Function, prices: Array) -> None:
        self._project, self.entrywise = constraint.project, constraint.entrywise
        self._prices = prices if self.entrywise else prices.max()

    def _distance(self, away: Array) -> Array:
        return np.abs(away) if self.entrywise else np.array(np.linalg.norm(away))

    def value(self, u: Array) -> float:
        return float(np.sum(self._prices * self._distance(u - self._project(u))))

    def prox(self, u: Array, t: Step) -> Array:
        """Towards the set by `t * price`, or onto it if it is nearer."""
        inside, reach = self._project(u), t * self._prices
        distance = self._distance(u - inside)
        far = distance > reach
        return np.where(far, u + (inside - u) * (reach / np.where(far, distance, 1.0)), inside)
