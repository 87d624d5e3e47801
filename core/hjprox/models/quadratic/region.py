"""The trust region, and the frame in which samples are drawn.

Lengths are measured in each unknown's *size*: its scale, or its value if that is larger. In those
units, let `|H|` be the Hessian with its negative eigenvalues turned positive, so that a step leaves
a saddle. The step minimises the known terms plus

    g . s + s' (|H| + shift I) s / 2,

where `shift` is the least that keeps `|s|` within the radius (More, 1978). It is the `1 / t` of a
prox. Samples are drawn from that convex model's HJ density, along orthogonal directions.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array

FIRST_RADIUS = 0.1
"""A tenth of each size is about as far as a model with exponentials or peaks in it is quadratic."""
# A step may pass the radius by this factor, which saves most of the iterations for the shift.
_SLACK = 1.05
# Newton's method on `1 / |s|` is nearly exact, and needs under ten.
_MOST_ITERATIONS = 30
# A step that gains under the first share of what was predicted halves the radius, and one that
# gains over the second doubles it. Both are the textbook's (Nocedal and Wright, chapter 4), nearly.
_POOR, _GOOD = 0.1, 0.6
# A poor step that still found a lower value shrinks the radius only by this factor.
_GENTLE = 0.8
# Sizes grow with the unknowns, so even this radius reaches any distance in a few steps.
_LARGEST_RADIUS = 10.0


@dataclass(frozen=True)
class Axes:
    """The eigenvectors of `|H|`, as columns, and its eigenvalues in falling order."""

    sizes: Array
    vectors: Array
    bends: Array

    @classmethod
    def of(cls, hessian: Array, units: Array, sizes: Array, held: NDArray[np.bool]) -> "Axes":
        """`units` equilibrate the Hessian. Entries that are `held` at a bound are decoupled.

        The axes come from a square root's singular values, which keeps those that rounding would
        take from the Hessian's own eigenvalues.
        """
        coupled = ~(held | held[:, None]) | np.eye(len(held), dtype=bool)
        values, vectors = np.linalg.eigh(hessian * coupled * units * units[:, None])
        root = np.sqrt(np.abs(values))[:, None] * vectors.T * sizes / units
        _, roots, rows = np.linalg.svd(root)
        return cls(sizes, rows.T, roots**2)

    def matrix(self, shift: float) -> Array:
        """`|H| + shift I`, in the unknowns' own units."""
        root = self.vectors * np.sqrt(self.bends + shift) / self.sizes[:, None]
        return root @ root.T

    def frame(self, shift: float, square: float) -> tuple[Array, Array]:
        """Columns `d` with `d'(|H| + shift I) d = square`, and that matrix's inverse."""
        lengths = np.sqrt(square / (self.bends + shift))
        return self.sizes[:, None] * self.vectors * lengths, (self.vectors / lengths).T / self.sizes

    def step(self, slope: Array, shift: float) -> Array:
        return -self.sizes * (self.vectors @ (self._along(slope) / (self.bends + shift)))

    def shift_for(self, slope: Array, radius: float, least: float) -> float:
        along, shift = self._along(slope), least
        for _ in range(_MOST_ITERATIONS):
            step = along / (self.bends + shift)
            length = float(np.linalg.norm(step))
            if not length > _SLACK * radius:
                break
            shift += (length / radius - 1) / float(
                np.sum((step / length) ** 2 / (self.bends + shift))
            )
        return shift

    def length(self, step: Array) -> float:
        return float(np.linalg.norm(step / self.sizes))

    def _along(self, slope: Array) -> Array:
        return self.vectors.T @ (slope * self.sizes)


def next_radius(radius: float, length: float, ratio: float, moved: bool) -> float:
    """After a step of this `length` gained `ratio` times what was predicted."""
    if not ratio >= _POOR:
        return (_GENTLE if moved else 0.5) * float(np.clip(length, radius / 4, radius))
    return min(max(radius, 2 * length), _LARGEST_RADIUS) if ratio > _GOOD else radius


def orthogonal(frame: Array, rng: np.random.Generator) -> Array:
    """The frame's columns, turned at random, as rows."""
    return np.asarray((frame @ np.linalg.qr(rng.standard_normal(frame.shape))[0]).T)


def reflected(points: Array, lower: Array, upper: Array) -> Array:
    """Points mirrored into the bounds. Clipping would put them all on one face."""
    points = np.where(points < lower, 2 * lower - points, points)
    return np.clip(np.where(points > upper, 2 * upper - points, points), lower, upper)
