"""Davis-Yin splitting, for `f(x) + g(x) + h(x)` with `h` smooth.

Converges for convex terms and steps below `2 / L` (Davis and Yin, 2017). With more than two
proxes it runs in the product space, where `f` makes the copies agree.
"""

from functools import cached_property

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.linear import Identity
from hjprox.splitting.base import Gradient, Move, Pairs, Product, Prox
from hjprox.splitting.functions import Piece, Zero
from hjprox.splitting.pgd import GradientSplitting


def davis_yin(z: Array, prox_f: Prox, prox_g: Prox, scaled_gradient_h: Gradient) -> Move:
    a = prox_f(z)
    b = prox_g(2 * a - z - scaled_gradient_h(a))
    return Move(z + b - a, a, b)


class DavisYin(GradientSplitting):
    @cached_property
    def _first(self) -> int | None:
        return self.proxed[0] if len(self.proxed) == 2 else None

    @cached_property
    def _rest(self) -> list[int]:
        return [index for index in self.proxed if index != self._first]

    @cached_property
    def _product(self) -> Product:
        nothing = Piece(Identity(len(self.metric)), Zero())
        return Product([self.pieces[index] for index in self._rest] or [nothing])

    @property
    def _copies(self) -> int:
        return len(self._product.pieces)

    def _prox_f(self, z: Array) -> Array:
        if self._first is not None:
            return self.pieces[self._first].function.prox(z, self.t)
        return np.tile(z.reshape(self._copies, -1).mean(axis=0), self._copies)

    def _prox_g(self, u: Array) -> Array:
        return self._product.prox(u, [self._copies * self.t] * self._copies)

    def _gradient_h(self, a: Array) -> Array:
        return np.tile(self.scaled_gradient(a[: len(self.t)]), self._copies)

    def weights(self) -> Array:
        return np.tile(self.t**-0.5, self._copies)

    def start(self, pairs: Pairs) -> Array:
        if self._first is not None:
            return pairs.x + self.t * pairs.y[self._first]
        if self._copies == 1:
            return pairs.x
        duals = np.array([pairs.y[index] for index in self._rest])
        return np.ravel(pairs.x - self._copies * self.t * (duals - duals.mean(axis=0)))

    def move(self, z: Array) -> Move:
        return davis_yin(z, self._prox_f, self._prox_g, self._gradient_h)

    def pairs(self, z: Array, move: Move) -> Pairs:
        _, a, b = move
        steps = np.tile(self._copies * self.t, self._copies)
        proxed = self._product.unstack(self._rest, b, (2 * a - z - self._gradient_h(a) - b) / steps)
        if self._first is not None:
            proxed[self._first] = (a, (z - a) / self.t)
        return self.with_gradients(a[: len(self.t)], proxed)
