"""A sampled term: its blocks, its domain, and the passage from unknowns to its argument."""

from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.splitting.evidence import Point, relative_excess
from hjprox.splitting.functions import BoundTerm
from hjprox.terms.base import Blocks, Constraint
from hjprox.terms.black_box import BlackBox


class BlockIndex:
    """Rearranges flat arguments as `(blocks, size)` and back. Leading axes pass through."""

    def __init__(self, blocks: Blocks, size: int) -> None:
        self._blocks, self.size, self.shape = blocks, size, blocks.shape
        self._plain = np.array_equal(blocks.ravel(), np.arange(size))
        self.present = blocks >= 0
        self._padded, self._members = not self.present.all(), blocks[self.present]

    def gather(self, flat: Array, padding: Array | float = 0.0) -> Array:
        if self._plain:
            return flat.reshape(self.shape)
        return (
            np.where(self.present, flat[self._blocks], padding)
            if self._padded
            else flat[self._blocks]
        )

    def scatter(self, blocks: Array, rest: Array | None = None) -> Array:
        """Entries that belong to no block come from `rest`, or are zero."""
        lead = blocks.shape[:-2]
        if self._plain:
            return blocks.reshape(*lead, self.size)
        flat = np.zeros((*lead, self.size)) if rest is None else rest.copy()
        flat[..., self._members] = (
            blocks[..., self.present] if self._padded else blocks.reshape(*lead, -1)
        )
        return flat


@dataclass(frozen=True)
class SampledTerm:
    """Points here are `operator @ x`, in blocks, before the target is taken off."""

    term: int
    bound: BoundTerm
    index: BlockIndex
    lower: Array
    upper: Array
    scale: Array

    @classmethod
    def of(cls, term: int, bound: BoundTerm, scale: Array) -> "SampledTerm":
        index = BlockIndex(bound.phi.blocks(bound.shape), bound.map.rows)
        shift = 0.0 if bound.target is None else bound.target
        lower, upper = (index.gather(side + shift) for side in _domain(bound))
        return cls(term, bound, index, lower, upper, scale).with_scale(scale)

    def with_scale(self, scale: Array) -> "SampledTerm":
        """`scale` is the unknowns', and becomes that of the term's argument."""
        reach = np.sqrt(self.bound.map.row_squares(scale**2))
        reach = np.where(reach > 0, reach, reach.max() or 1.0)
        return replace(self, scale=self.index.gather(reach, reach.max()))

    @property
    def box(self) -> BlackBox | None:
        return self.bound.phi if isinstance(self.bound.phi, BlackBox) else None

    @property
    def constrains(self) -> bool:
        return isinstance(self.bound.phi, Constraint)

    def locate(self, x: Array) -> Array:
        return np.clip(self.index.gather(self.bound.map.forward(x)), self.lower, self.upper)

    def add_to(self, point: Point, values: Array, weight: float, scale: Array) -> Point:
        """Add this term's values at the point to what the other terms make of it."""
        if not self.constrains:
            return replace(point, objective=point.objective + float(values.sum()))
        excess = relative_excess(
            self.bound.map, np.full(self.index.size, values.max()), point.x, scale
        )
        return replace(
            point,
            violation=max(point.violation, float(values.max())),
            excess=max(point.excess, excess),
            penalty=point.penalty + weight * float(values.sum()),
        )

    def arguments(self, points: Array) -> Array:
        """What the term itself is given, for points of shape `(count, blocks, size)`."""
        flat = self.index.scatter(points)
        if self.bound.target is not None:
            flat = flat - self.bound.target
        if self.box and self.box.domain:
            flat = np.clip(flat, *_domain(self.bound))  # Only rounding can have left it.
        return flat.reshape(len(points), *self.bound.shape)


def _domain(bound: BoundTerm) -> tuple[Array, Array]:
    domain = bound.phi.domain if isinstance(bound.phi, BlackBox) else None
    lower, upper = domain.bounds() if domain else (-np.inf, np.inf)
    return np.broadcast_to(lower, bound.shape).ravel(), np.broadcast_to(upper, bound.shape).ravel()
