"""Douglas-Rachford splitting, for `f(x) + g(x)`.

Converges for convex terms and any step (Lions and Mercier, 1979). Beyond two plain terms it runs
in the product space: `g` is the sum of the terms, each on its own copy of `operator @ x`, and
`f` is the quadratic terms plus the constraint that the copies come from one `x`.
"""

from collections.abc import Sequence

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.linear import Identity
from hjprox.splitting.base import Move, Pairs, Product, Prox, Role, Splitting, join, ratio
from hjprox.splitting.functions import Piece, Zero
from hjprox.splitting.normal import normal_solver
from hjprox.splitting.scaling import output_metric, shared_metric
from hjprox.terms.base import Step

# With no plain term the system may be singular. A copy of x with this long a step keeps it
# regular, and barely slows the run.
_LOOSE_COPY = 1e8


def douglas_rachford(z: Array, prox_f: Prox, prox_g: Prox) -> Move:
    a = prox_f(z)
    b = prox_g(2 * a - z)
    return Move(z + b - a, a, b)


class DouglasRachford(Splitting):
    balanced = True

    def __init__(
        self, pieces: Sequence[Piece], roles: Sequence[Role], metric: Array, step: float
    ) -> None:
        super().__init__(pieces, roles, metric, step)
        plain = list(roles) == ["prox", "prox"] and all(piece.direct for piece in pieces)
        self._first = pieces[0] if plain else None
        self._rest = [1] if plain else self.having("prox")
        copies = [pieces[index] for index in self._rest]
        metric = shared_metric(pieces, metric) if plain else metric
        self._steps: list[Step] = [step * output_metric(piece, metric) for piece in copies]
        direct = [place for place, piece in enumerate(copies) if piece.direct]
        if not direct:
            copies.append(Piece(Identity(len(metric)), Zero()))
            self._steps.append(_LOOSE_COPY * step * metric)
        self._product = Product(copies)
        self._x = self._product.parts[direct[0] if direct else -1]
        self._t = self._product.flat(self._steps)
        if not plain:
            self._quadratics = [pieces[index] for index in self.having("quadratic")]
            self._solve = normal_solver(self._quadratics, copies, self._steps)

    def _prox_f(self, z: Array) -> Array:
        if self._first:
            return self._first.function.prox(z, self._t)
        # One Newton step from the copy of x, which loses fewer digits than a solve from zero.
        x = z[self._x]
        pull = self._product.adjoint((z - self._product.forward(x)) / self._t)
        for piece in self._quadratics:
            pull = pull - piece.map.adjoint(piece.function.gradient(piece.map.forward(x)))
        return self._product.forward(x + self._solve(pull))

    def _prox_g(self, u: Array) -> Array:
        return self._product.prox(u, self._steps)

    def _stacked(self, pairs: Pairs) -> tuple[Array, Array]:
        loose = len(self._product.pieces) - len(self._rest)
        u = [pairs.u[index] for index in self._rest] + [pairs.x] * loose
        return join(u), join([pairs.y[index] for index in self._rest] + [0 * pairs.x] * loose)

    def weights(self) -> Array:
        return self._t**-0.5

    def start(self, pairs: Pairs) -> Array:
        u, y = self._stacked(pairs)
        return u - self._t * y

    def move(self, z: Array) -> Move:
        return douglas_rachford(z, self._prox_f, self._prox_g)

    def pairs(self, z: Array, move: Move) -> Pairs:
        _, a, b = move
        proxed = self._product.unstack(self._rest, b, (2 * a - z - b) / self._t)
        if self._first:
            proxed[0] = (a, (z - a) / self._t)
        return self.with_gradients(a[self._x], proxed)

    def imbalance(self, before: Pairs, after: Pairs) -> float:
        if not self._rest:
            return np.inf
        (u0, y0), (u1, y1) = self._stacked(before), self._stacked(after)
        return ratio(np.sum((u1 - u0) ** 2 / self._t), np.sum((y1 - y0) ** 2 * self._t))
