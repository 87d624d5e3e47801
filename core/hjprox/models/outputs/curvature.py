"""Each residual's second derivatives `H_i`, from how the Jacobian has changed.

Over a step `s`, row `i` of the Jacobian changes by about `H_i s`. With `u = s / |s|`, the error
`e = change / |s| - H_i u` and `c = e . u`, Bofill's update (1994) meets that condition:

    H_i += phi e e' / c + (1 - phi) (e u' + u e' - c u u'),    phi = c^2 / |e|^2

It is the symmetric rank-one update where that is stable, and Powell's elsewhere, and needs no
definite `H_i`. Before each update `H_i` is scaled down if it overstates the change, as in NL2SOL
(Dennis, Gay and Welsch, 1981), so that curvature met far away fades. `H` is kept as its updates,
each the size of the Jacobian.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored

# The updates hold at most this many numbers, since checkpoints hold them too. A larger Jacobian
# goes without, as in Gauss-Newton.
_MOST_NUMBERS = 2**19
# Each direction is then seen about twice. Older steps mostly tell of other places.
_PER_UNKNOWN = 2
_MOST_SECANTS = 48


@stored("step", "change")
@dataclass(frozen=True)
class Secant:
    step: Array
    change: Array
    """Of the Jacobian."""


@stored("secants", "step", "surplus", "diagonal")
@dataclass(frozen=True)
class History:
    """In the coordinates `z`, since the sizes of the unknowns change."""

    secants: list[Secant] = field(default_factory=list)
    step: Array = field(default_factory=lambda: np.empty(0))
    """The latest move that was evaluated with no stencil."""
    surplus: Array = field(default_factory=lambda: np.empty(0))
    """What the residuals held there, beyond what `J` and the secants foretold."""
    diagonal: Array = field(default_factory=lambda: np.empty(0))
    """Each `H_i`'s diagonal at the start, if it was measured."""

    def with_secant(self, step: Array, change: Array) -> "History":
        if not step.any() or change.size > _MOST_NUMBERS:
            return self
        room = min(_PER_UNKNOWN * len(step), _MOST_SECANTS, _MOST_NUMBERS // change.size)
        return History([*self.secants, Secant(step, change)][-room:], diagonal=self.diagonal)

    def with_surplus(self, step: Array, surplus: Array) -> "History":
        fits = step.size * surplus.size <= _MOST_NUMBERS
        return replace(self, step=step, surplus=surplus) if fits else self


class Curvature:
    """`H` for moves in units of `size`."""

    def __init__(self, history: History, size: Array, rows: int) -> None:
        count = len(history.secants) + bool(history.step.any())
        self._e, self._u = np.zeros((count, rows, len(size))), np.zeros((count, len(size)))
        self._a, self._b, self._c = np.zeros((3, count, rows))
        self._diagonal = history.diagonal * size**2 if history.diagonal.size else None
        for k, secant in enumerate(history.secants):
            length = float(np.linalg.norm(secant.step / size))
            u, seen = secant.step / size / length, secant.change * (size / length)
            if k or self._diagonal is not None:
                foretold = self.along(u)
                sizing = _sizing(seen, foretold)
                self._a *= sizing
                self._b *= sizing
                if self._diagonal is not None:
                    self._diagonal *= sizing[:, None]
                seen -= sizing[:, None] * foretold
            self._update(k, u, seen)
        if history.step.any():
            length = float(np.linalg.norm(history.step / size))
            u = history.step / size / length
            self._update(count - 1, u, np.outer(2 * history.surplus / length**2, u))

    def __bool__(self) -> bool:
        return bool(len(self._u)) or self._diagonal is not None

    def _update(self, k: int, u: Array, e: Array) -> None:
        c, squares = e @ u, np.einsum("ij,ij->i", e, e)
        a = c / np.where(squares > 0, squares, 1.0)
        self._e[k], self._u[k], self._a[k], self._b[k], self._c[k] = e, u, a, 1 - a * c, c

    def along(self, d: Array) -> Array:
        """`H d`: how the Jacobian changes over the move `d`."""
        ed, ud = self._e @ d, (self._u @ d)[:, None]
        own = np.einsum("km,kmn->mn", self._a * ed + self._b * ud, self._e)
        if self._diagonal is not None:
            own += self._diagonal * d
        result: Array = own + (self._b * (ed - self._c * ud)).T @ self._u
        return result

    def weighted(self, y: Array) -> Array:
        """`sum y_i H_i`: the curvature that Gauss-Newton leaves out, for the multipliers `y`."""
        flat = self._e.reshape(-1, self._e.shape[2])
        mixed = np.einsum("km,kmn->kn", self._b * y, self._e)
        mixed -= ((self._b * self._c) @ y)[:, None] * self._u / 2
        own = (flat.T * (self._a * y).ravel()) @ flat
        if self._diagonal is not None:
            own += np.diag(y @ self._diagonal)
        result: Array = own + mixed.T @ self._u + self._u.T @ mixed
        return result


def _sizing(seen: Array, foretold: Array) -> Array:
    found, expected = np.linalg.norm(seen, axis=1), np.linalg.norm(foretold, axis=1)
    shares = np.divide(found, expected, np.ones_like(found), where=expected > 0)
    return np.asarray(np.minimum(1.0, shares))
