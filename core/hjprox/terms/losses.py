"""Terms that measure a misfit."""

import math
from functools import cached_property
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import expit

from hjprox.base.arrays import Array, FiniteArray, Shape, ShapeError, check_fits
from hjprox.base.schema import field_error
from hjprox.terms.base import KnownTerm, SmoothTerm, Step, rows

# Newton's method gains about 1 a step while the exponential dominates, and log(t) is below this.
_NEWTON_STEPS = 750


class LeastSquares(SmoothTerm):
    """`sum(u^2) / 2`."""

    kind: Literal["least_squares"] = "least_squares"
    entrywise: ClassVar[bool] = True

    def values(self, u: Array) -> Array:
        return rows(0.5 * u * u)

    def proximal(self, u: Array, t: Step) -> Array:
        return u / (1 + t)

    def slope(self, u: Array) -> Array:
        return u

    def smoothness(self) -> float:
        return 1.0


class _Margin(KnownTerm):
    entrywise: ClassVar[bool] = True
    labels: FiniteArray | None = None
    """-1 or 1 for each entry, or 0 in place of -1. All 1 if left out."""

    @model_validator(mode="after")
    def _check_labels(self) -> Self:
        if self.labels is not None and not any(
            np.isin(self.labels, pair).all() for pair in ((-1, 1), (0, 1))
        ):
            raise field_error(("labels",), "labels are all -1 or 1, or all 0 or 1")
        return self

    @cached_property
    def _signs(self) -> Array:
        return np.ones(()) if self.labels is None else np.where(self.labels > 0, 1.0, -1.0)


class Logistic(_Margin, SmoothTerm):
    """`sum(log(1 + exp(-labels * u)))`."""

    kind: Literal["logistic"] = "logistic"

    def values(self, u: Array) -> Array:
        return rows(np.logaddexp(0, -self._signs * u))

    def proximal(self, u: Array, t: Step) -> Array:
        # The margin m solves m - start = t expit(-m). By symmetry take the root that is positive:
        # there the equation is concave, so Newton's method rises to it with no overshoot.
        start = self._signs * u
        side = np.where(start + t / 2 < 0, -1.0, 1.0)
        start = np.where(side < 0, -start - t, start)
        margin = np.maximum(start, 0)
        for _ in range(_NEWTON_STEPS):
            pull = expit(-margin)
            rise = (start + t * pull - margin) / (1 + t * pull * (1 - pull))
            margin = margin + rise
            if not np.any(rise > 1e-10 * (1 + margin)):
                break
        result: Array = self._signs * side * margin
        return result

    def slope(self, u: Array) -> Array:
        result: Array = -self._signs * expit(-self._signs * u)
        return result

    def smoothness(self) -> float:
        return 0.25


class Hinge(_Margin):
    """`sum(max(1 - labels * u, 0))`."""

    kind: Literal["hinge"] = "hinge"

    def values(self, u: Array) -> Array:
        return rows(np.maximum(1 - self._signs * u, 0))

    def proximal(self, u: Array, t: Step) -> Array:
        return u + self._signs * np.clip(1 - self._signs * u, 0, t)


class Huber(SmoothTerm):
    """`u^2 / 2` for each entry up to `threshold`, and straight beyond it."""

    kind: Literal["huber"] = "huber"
    threshold: Annotated[float, Field(gt=0)] = 1.0
    entrywise: ClassVar[bool] = True

    def values(self, u: Array) -> Array:
        slope = self.slope(u)
        return rows(slope * (u - 0.5 * slope))

    def proximal(self, u: Array, t: Step) -> Array:
        return u - t * self.slope(u / (1 + t))

    def slope(self, u: Array) -> Array:
        return np.clip(u, -self.threshold, self.threshold)

    def smoothness(self) -> float:
        return 1.0


class Quantile(KnownTerm):
    """The pinball loss, least when `operator @ x` is the `level` quantile of `target`."""

    kind: Literal["quantile"] = "quantile"
    level: Annotated[float, Field(gt=0, lt=1)] = 0.5
    entrywise: ClassVar[bool] = True

    def values(self, u: Array) -> Array:
        return rows(np.maximum((1 - self.level) * u, -self.level * u))

    def proximal(self, u: Array, t: Step) -> Array:
        return u - np.clip(u, -self.level * t, (1 - self.level) * t)


class Linear(SmoothTerm):
    """`sum(coefficients * u)`."""

    kind: Literal["linear"] = "linear"
    coefficients: FiniteArray
    entrywise: ClassVar[bool] = True

    def values(self, u: Array) -> Array:
        return rows(self.coefficients * u)

    def proximal(self, u: Array, t: Step) -> Array:
        return u - t * self.coefficients

    def slope(self, u: Array) -> Array:
        return np.broadcast_to(self.coefficients, u.shape)

    def smoothness(self) -> float:
        return 0.0


class Quadratic(SmoothTerm):
    """`u' matrix u / 2`, with `u` flattened."""

    kind: Literal["quadratic"] = "quadratic"
    matrix: FiniteArray
    """Positive semidefinite. Only its symmetric part matters."""

    def check_argument(self, shape: Shape) -> None:
        for name, array in (("target", self.target), ("sigma", self.sigma)):
            if array is not None:
                check_fits(name, array, shape)
        if self.matrix.shape != (math.prod(shape),) * 2:
            raise ShapeError("matrix", f"has shape {self.matrix.shape}, which doesn't fit {shape}")

    @cached_property
    def hessian(self) -> Array:
        return (self.matrix + self.matrix.T) / 2

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """Eigenvalues, ascending, and eigenvectors."""
        return np.linalg.eigh(self.hessian)

    def values(self, u: Array) -> Array:
        result: Array = 0.5 * np.sum(rows(u) @ self.hessian * rows(u), axis=1, keepdims=True)
        return result

    def proximal(self, u: Array, t: Step) -> Array:
        bends, axes = self.spectrum
        result: Array = axes @ (u.ravel() @ axes / (1 + t * np.maximum(bends, 0)))
        return result.reshape(u.shape)

    def slope(self, u: Array) -> Array:
        return (self.hessian @ u.ravel()).reshape(u.shape)

    def smoothness(self) -> float:
        return max(float(self.spectrum[0][-1]), 0.0)
