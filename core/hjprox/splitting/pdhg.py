"""The primal-dual hybrid gradient method, for `f(x) + g(K x)`.

Converges for convex terms when `tau * sigma * |K|^2 < 1` (Chambolle and Pock, 2011). The dual
step comes from Moreau's identity, so it needs the prox of `g` and not of its conjugate.
"""

from collections.abc import Sequence

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.linear import Circulant, Identity
from hjprox.splitting.base import Move, Pairs, Product, Prox, Role, Splitting, join, ratio
from hjprox.splitting.functions import Piece, Zero
from hjprox.splitting.scaling import output_metric, scaled_norm, shared_metric


def primal_dual(z: Array, prox_f: Prox, prox_g: Prox, K: Product, tau: Array, sigma: Array) -> Move:
    x, y = z[: len(tau)], z[len(tau) :]
    x_next = prox_f(x - tau * K.adjoint(y))
    v = y / sigma + K.forward(2 * x_next - x)
    u = prox_g(v)
    return Move(np.concatenate([x_next, sigma * (v - u)]), x_next, u)


def _filter_prox(piece: Piece, blur: Circulant, t: float) -> Prox:
    """The prox of least squares behind a periodic convolution, which the FFT diagonalises."""
    pull = t * blur.adjoint(piece.function.gradient(np.zeros(blur.rows)))
    gain = 1 / (1 + t * piece.function.smoothness * np.abs(blur.spectrum) ** 2)
    return lambda x: blur.filter(x - pull, gain)


class PrimalDual(Splitting):
    balanced = True

    def __init__(
        self, pieces: Sequence[Piece], roles: Sequence[Role], metric: Array, step: float
    ) -> None:
        super().__init__(pieces, roles, metric, step)
        nothing = Piece(Identity(len(metric)), Zero())
        self._primal, self._duals = self.having("prox"), self.having("dual")
        first = pieces[self._primal[0]] if self._primal else nothing
        if isinstance(first.map, Circulant):
            metric = np.full_like(metric, np.exp(np.log(metric).mean()))
            self._prox_f = _filter_prox(first, first.map, step * metric[0])
        else:
            metric = shared_metric([first], metric)
            self._prox_f = lambda x: first.function.prox(x, self._tau)
        self._K = K = Product([pieces[index] for index in self._duals] or [nothing])
        units = [output_metric(piece, metric) for piece in K.pieces]
        flat = K.flat(units)
        norm = scaled_norm(lambda x: K.adjoint(K.forward(x) / flat), metric) or 1.0
        self._steps = [step * norm * unit for unit in units]
        self._tau, self._sigma = step * metric, 1 / K.flat(self._steps)

    def weights(self) -> Array:
        return np.concatenate([self._tau, self._sigma]) ** -0.5

    def _prox_g(self, v: Array) -> Array:
        return self._K.prox(v, self._steps)

    def _dual(self, pairs: Pairs) -> Array:
        return join([pairs.y[index] for index in self._duals] or [0 * pairs.x])

    def start(self, pairs: Pairs) -> Array:
        return np.concatenate([pairs.x, self._dual(pairs)])

    def move(self, z: Array) -> Move:
        return primal_dual(z, self._prox_f, self._prox_g, self._K, self._tau, self._sigma)

    def pairs(self, z: Array, move: Move) -> Pairs:
        size, x = len(self._tau), move.first
        proxed = self._K.unstack(self._duals, move.second, move.z[size:])
        for index in self._primal:
            if self.pieces[index].direct:
                proxed[index] = (x, (z[:size] - x) / self._tau - self._K.adjoint(z[size:]))
        return self.with_gradients(x, proxed)

    def imbalance(self, before: Pairs, after: Pairs) -> float:
        dual = np.sum((self._dual(after) - self._dual(before)) ** 2 / self._sigma)
        return ratio(np.sum((after.x - before.x) ** 2 / self._tau), dual)
