"""Proximal gradient descent, for `g(x) + h(x)` with `h` smooth.

Converges for convex terms and steps below `2 / L` (Combettes and Wajs, 2005).
"""

from collections.abc import Sequence

import numpy as np

from hjprox.base.arrays import Array
from hjprox.errors import ProblemError
from hjprox.splitting.base import Gradient, Move, Pairs, Prox, Role, Splitting
from hjprox.splitting.functions import Piece, Zero
from hjprox.splitting.scaling import shared_metric, smoothness


def proximal_gradient(x: Array, prox_g: Prox, scaled_gradient_h: Gradient) -> Move:
    descended = x - scaled_gradient_h(x)
    x_next = prox_g(descended)
    return Move(x_next, descended, x_next)


class GradientSplitting(Splitting):
    """A splitting whose step is bounded by the smooth terms. It is `step / L` in the metric."""

    def __init__(
        self, pieces: Sequence[Piece], roles: Sequence[Role], metric: Array, step: float
    ) -> None:
        super().__init__(pieces, roles, metric, step)
        self.proxed = self.having("prox")
        self._smooth = [pieces[index] for index in self.having("gradient")]
        self.metric = shared_metric([pieces[index] for index in self.proxed], metric)
        self.smoothness = smoothness(self._smooth, self.metric)
        self.t = self.metric * step / (self.smoothness or 1.0)

    def fix_step(self, t: float, relaxation: float) -> None:
        """Take the user's step, in the user's units."""
        bound = (4 - 2 * max(relaxation, 1)) / self.smoothness if self.smoothness else np.inf
        if t >= bound:
            message = f"step {t:g} is too large for the smooth terms: it must be below {bound:.4g}"
            raise ProblemError(message, ("options", "step"))
        self.t = self.metric * t

    def scaled_gradient(self, x: Array) -> Array:
        slopes = [p.map.adjoint(p.function.gradient(p.map.forward(x))) for p in self._smooth]
        return self.t * sum(slopes[1:], slopes[0]) if slopes else np.zeros_like(x)


class ProximalGradient(GradientSplitting):
    def _prox(self, u: Array) -> Array:
        return (self.pieces[self.proxed[0]].function if self.proxed else Zero()).prox(u, self.t)

    def weights(self) -> Array:
        return self.t**-0.5

    def start(self, pairs: Pairs) -> Array:
        return pairs.x

    def move(self, z: Array) -> Move:
        return proximal_gradient(z, self._prox, self.scaled_gradient)

    def pairs(self, z: Array, move: Move) -> Pairs:
        subgradient = (move.first - move.second) / self.t
        return self.with_gradients(move.z, dict.fromkeys(self.proxed, (move.z, subgradient)))
