"""Convex sets that the answer must lie in."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hjprox.base.arrays import Array, LowerBound, UpperBound
from hjprox.base.schema import field_error
from hjprox.terms.base import Constraint, Step, rows


def _project_simplex(u: Array, total: float) -> Array:
    # Measured from the largest entry, so that a far point loses no digits of the answer.
    u = u - u.max()
    shifts = (np.cumsum(np.sort(u, axis=None)[::-1]) - total) / np.arange(1, u.size + 1)
    result: Array = np.maximum(u - shifts.max(), 0)
    return result


def project_l1_ball(u: Array, radius: float) -> Array:
    if np.abs(u).sum() <= radius:
        return u
    result: Array = np.sign(u) * _project_simplex(np.abs(u), radius) + 0.0
    return result


class Interval(Constraint):
    """A set that bounds each entry on its own."""

    entrywise: ClassVar[bool] = True

    def bounds(self) -> tuple[Array | float, Array | float]:
        return -np.inf, np.inf

    def values(self, u: Array) -> Array:
        return rows(np.abs(u - self.proximal(u, 1.0)))

    def proximal(self, u: Array, t: Step) -> Array:
        lower, upper = self.bounds()
        return np.minimum(np.maximum(u, lower), upper)


class Box(Interval):
    """`lower <= u <= upper`. A side that is left out, `None` or infinite is open."""

    kind: Literal["box"] = "box"
    lower: LowerBound | None = None
    upper: UpperBound | None = None

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        lower, upper = self.bounds()
        try:
            both = np.broadcast(lower, upper)
        except ValueError:
            complaint = f"has shape {np.shape(upper)}, and lower has shape {np.shape(lower)}"
            raise field_error(("upper",), f"upper {complaint}") from None
        if both.size > max(np.size(lower), np.size(upper)):
            raise field_error(("upper",), "one of lower and upper must have the shape of both")
        if np.any(lower > upper):
            raise field_error(("upper",), "upper is below lower, so the box is empty")
        return self

    def bounds(self) -> tuple[Array | float, Array | float]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )


class NonNegative(Interval):
    """`u >= 0`."""

    kind: Literal["non_negative"] = "non_negative"

    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf


class HalfSpaces(Interval):
    """`operator @ x <= target`."""

    kind: Literal["half_spaces"] = "half_spaces"

    def bounds(self) -> tuple[float, float]:
        return -np.inf, 0.0


class Affine(Interval):
    """`operator @ x == target`."""

    kind: Literal["affine"] = "affine"

    def bounds(self) -> tuple[float, float]:
        return 0.0, 0.0


class Simplex(Constraint):
    """`u >= 0` and `sum(u) == total`."""

    kind: Literal["simplex"] = "simplex"
    total: Annotated[float, Field(gt=0)] = 1.0

    def values(self, u: Array) -> Array:
        below = np.maximum(-rows(u), 0).sum(axis=1, keepdims=True)
        result: Array = below + np.abs(rows(u).sum(axis=1, keepdims=True) - self.total)
        return result

    def proximal(self, u: Array, t: Step) -> Array:
        return _project_simplex(u, self.total)


class L1Ball(Constraint):
    """`sum(abs(u)) <= radius`."""

    kind: Literal["l1_ball"] = "l1_ball"
    radius: Annotated[float, Field(gt=0)] = 1.0

    def values(self, u: Array) -> Array:
        result: Array = np.maximum(np.abs(rows(u)).sum(axis=1, keepdims=True) - self.radius, 0)
        return result

    def proximal(self, u: Array, t: Step) -> Array:
        return project_l1_ball(u, self.radius)


class L2Ball(Constraint):
    """The Euclidean norm of `u` is at most `radius`."""

    kind: Literal["l2_ball"] = "l2_ball"
    radius: Annotated[float, Field(gt=0)] = 1.0

    def values(self, u: Array) -> Array:
        length = np.linalg.norm(rows(u), axis=1, keepdims=True)
        result: Array = np.maximum(length - self.radius, 0)
        return result

    def proximal(self, u: Array, t: Step) -> Array:
        return u * (self.radius / max(float(np.linalg.norm(u.ravel())), self.radius))


class Monotone(Constraint):
    """The entries never fall along the last axis, or never rise."""

    kind: Literal["monotone"] = "monotone"
    increasing: bool = True

    def values(self, u: Array) -> Array:
        falls = np.diff(u, axis=-1) * (-1 if self.increasing else 1)
        result: Array = np.maximum(rows(falls), 0).sum(axis=1, keepdims=True)
        return result

    def proximal(self, u: Array, t: Step) -> Array:
        from scipy.optimize import isotonic_regression  # Slow to import, and rarely needed.

        lines = u.reshape(-1, u.shape[-1])
        fits = [isotonic_regression(line, increasing=self.increasing).x for line in lines]
        return np.reshape(fits, u.shape)
