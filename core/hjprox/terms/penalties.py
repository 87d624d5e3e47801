"""Norms that favour sparse, grouped, low-rank or piecewise flat answers."""

import math
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from hjprox.base.arrays import Array, FiniteArray, Shape, ShapeError
from hjprox.base.linear import LinearMap, selection
from hjprox.base.schema import field_error
from hjprox.operators import ImageGradient
from hjprox.terms.base import Blocks, KnownTerm, Step, rows
from hjprox.terms.sets import project_l1_ball


def _shrink(u: Array, lengths: Any, t: Step) -> Array:
    """Shorten vectors of the given lengths by `t`, down to zero."""
    result: Array = u * (1 - t / np.maximum(lengths, np.maximum(t, np.finfo(float).tiny)))
    return result + 0.0  # No negative zeros.


class L1(KnownTerm):
    """`sum(abs(u))`."""

    kind: Literal["l1"] = "l1"
    weight: FiniteArray = 1.0  # type: ignore[assignment]
    """One number, or one for each entry."""
    entrywise: ClassVar[bool] = True

    @field_validator("weight")
    @classmethod
    def _check_weight(cls, weight: Array) -> Array | float:
        if (weight < 0).any():
            raise ValueError("a weight can't be negative")
        return weight if weight.ndim else float(weight)

    @property
    def factor(self) -> float:
        return float(np.any(self.weight))

    def values(self, u: Array) -> Array:
        return rows(self.weight * np.abs(u))

    def proximal(self, u: Array, t: Step) -> Array:
        reach = t * self.weight
        result: Array = u - np.minimum(np.maximum(u, -reach), reach)
        return result


class L2(KnownTerm):
    """The Euclidean norm, not squared."""

    kind: Literal["l2"] = "l2"

    def values(self, u: Array) -> Array:
        result: Array = np.linalg.norm(rows(u), axis=1, keepdims=True)
        return result

    def proximal(self, u: Array, t: Step) -> Array:
        return _shrink(u, np.linalg.norm(u.ravel()), t)


class LInf(KnownTerm):
    """`max(abs(u))`."""

    kind: Literal["linf"] = "linf"

    def values(self, u: Array) -> Array:
        result: Array = np.abs(rows(u)).max(axis=1, keepdims=True)
        return result

    def proximal(self, u: Array, t: Step) -> Array:
        return u - project_l1_ball(u, float(t))


_Group = Annotated[list[Annotated[int, Field(ge=0, lt=2**31)]], Field(min_length=1)]


class GroupL2(KnownTerm):
    """The sum of the Euclidean norms of groups of entries."""

    kind: Literal["group_l2"] = "group_l2"
    groups: Annotated[list[_Group], Field(min_length=1)] | None = None
    """Indices into the flattened argument. Groups may overlap, and need not cover it."""
    axis: int | None = None
    """In place of `groups`: the axis along which each norm is taken."""

    @model_validator(mode="after")
    def _check_groups(self) -> Self:
        if (self.groups is None) == (self.axis is None):
            raise field_error(("groups",), "give either groups or an axis")
        for place, group in enumerate(self.groups or []):
            if len(set(group)) < len(group):
                raise field_error(("groups", place), "an index stands twice in this group")
        return self

    def check_argument(self, shape: Shape) -> None:
        super().check_argument(shape)
        if self.axis is not None and not -len(shape) <= self.axis < len(shape):
            raise ShapeError("axis", f"{self.axis} is not an axis of shape {shape}")
        if self.groups and (highest := max(map(max, self.groups))) >= math.prod(shape):
            raise ShapeError("groups", f"hold index {highest}, which is outside shape {shape}")

    @cached_property
    def _members(self) -> tuple[Blocks, Blocks]:
        """All groups' indices end to end, and each group's size."""
        groups = self.groups or []
        return np.concatenate(groups), np.array([len(group) for group in groups])

    def _lengths(self, u: Array) -> Array:
        members, sizes = self._members
        squares = np.add.reduceat(rows(u)[:, members] ** 2, np.cumsum(sizes) - sizes, axis=1)
        result: Array = np.sqrt(squares)
        return result

    def blocks(self, shape: Shape) -> Blocks:
        if self.axis is not None:
            index = np.arange(math.prod(shape)).reshape(shape)
            return np.moveaxis(index, self.axis, -1).reshape(-1, shape[self.axis])
        members, sizes = self._members
        padded = np.full((len(sizes), sizes.max()), -1)
        padded[np.arange(sizes.max()) < sizes[:, None]] = members
        return padded

    def values(self, u: Array) -> Array:
        if self.axis is None:
            return self._lengths(u)
        return rows(np.sqrt(np.sum(u * u, axis=self.axis % (u.ndim - 1) + 1)))

    def proximal(self, u: Array, t: Step) -> Array:
        if self.axis is not None:
            return _shrink(u, np.sqrt(np.sum(u * u, axis=self.axis, keepdims=True)), t)
        (members, sizes), flat = self._members, u.flatten()
        flat[members] = _shrink(flat[members], np.repeat(self._lengths(u[None])[0], sizes), t)
        return flat.reshape(u.shape)

    def lifted(self, shape: Shape) -> tuple[KnownTerm, LinearMap, Shape] | None:
        if self.groups is None:
            return None
        members, sizes = self._members
        if len(np.unique(members)) == len(members):
            return None
        apart = np.split(np.arange(len(members)), np.cumsum(sizes)[:-1])
        disjoint = GroupL2(groups=[group.tolist() for group in apart])
        return disjoint, selection(members, math.prod(shape)), members.shape


class Nuclear(KnownTerm):
    """The sum of a matrix's singular values."""

    kind: Literal["nuclear"] = "nuclear"

    def check_argument(self, shape: Shape) -> None:
        super().check_argument(shape)
        if len(shape) != 2:
            raise ShapeError("kind", f"nuclear needs a matrix, and its argument has shape {shape}")

    def values(self, u: Array) -> Array:
        result: Array = np.linalg.svd(u, compute_uv=False).sum(axis=1, keepdims=True)
        return result

    def proximal(self, u: Array, t: Step) -> Array:
        left, singular, right = np.linalg.svd(u, full_matrices=False)
        result: Array = left * np.maximum(singular - t, 0) @ right
        return result


class TotalVariation(KnownTerm):
    """The summed size of forward differences, along every axis."""

    kind: Literal["total_variation"] = "total_variation"
    isotropic: bool = True
    """Take the Euclidean norm of each pixel's differences, not the sum of their sizes."""

    def lifted(self, shape: Shape) -> tuple[KnownTerm, LinearMap, Shape]:
        gradient = ImageGradient()
        norm = GroupL2(axis=0) if self.isotropic and len(shape) > 1 else L1()
        return norm, gradient.bind(shape), gradient.output_shape(shape)

    def values(self, u: Array) -> Array:
        norm, gradient, shape = self.lifted(u.shape[1:])
        return norm.values(np.array([gradient.forward(v).reshape(shape) for v in rows(u)]))

    def proximal(self, u: Array, t: Step) -> Array:
        raise TypeError("total variation has no direct prox: it is solved in its lifted form")
