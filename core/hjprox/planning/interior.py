"""A region well inside the known constraints, for a black box that fails outside them.

The mean of many projections on a convex set lies in its interior, if it has one. Let that be `m`,
and let every `m +- r_i e_i` be feasible. For any feasible `x`, convexity then makes

    x + a (m - x) + a sum_i u_i r_i e_i,     0 <= a <= 1,   |u|_1 <= 1,

feasible too. So samples can lie as near to `x` as they like, even where many constraints meet.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hjprox.base.arrays import Array
from hjprox.planning.feasibility import approach
from hjprox.splitting.functions import Piece

# A constraint binds about half of the projections, so all of this many one time in 65,000.
_PROJECTIONS = 16
# A set thinner than this share of the scale is taken for an equality.
_THINNEST = 1e-6
# A point is drawn inward by the least of these shares that makes it feasible. The first covers
# the rounding in the black box's own test.
_SHARES = np.geomspace(1e-13, 1, 14)


def _feasible(sets: Sequence[Piece], x: Array) -> bool:
    arguments = [piece.map.forward(x) for piece in sets]
    return all(
        np.array_equal(p.function.project(u), u) for p, u in zip(sets, arguments, strict=True)
    )


@dataclass(frozen=True)
class Interior:
    sets: Sequence[Piece]
    middle: Array
    radii: Array

    @classmethod
    def of(
        cls, sets: Sequence[Piece], start: Array, scale: Array, free: Array
    ) -> "Interior | None":
        """`free` is 0 for a fixed unknown, and else 1. `None` if the sets have no interior."""
        draws = np.random.default_rng(0).standard_normal((_PROJECTIONS, len(start)))
        middle = np.mean(
            [approach(sets, start + scale * free * z, scale)[0] for z in draws], axis=0
        )
        middle, share = np.where(free, middle, start), 1.0
        for axis in np.flatnonzero(free):
            move = scale * (np.arange(len(start)) == axis)
            while not all(_feasible(sets, middle + side * share * move) for side in (1, -1)):
                if (share := share / 2) < _THINNEST:
                    return None
        return cls(sets, middle, share * scale * free)

    def pulled(self, x: Array) -> Array:
        """`x`, moved just far enough inward to meet every constraint exactly."""
        points = (x + share * (self.middle - x) for share in _SHARES)
        return next((point for point in points if _feasible(self.sets, point)), self.middle)

    def base(self, x: Array, offset: Array, spacing: Array, rng: np.random.Generator) -> Array:
        """A point about `offset` from `x`, that stays feasible if an entry moves by `spacing`."""
        radii, way = np.where(self.radii > 0, self.radii, np.inf), self.middle - x
        wanted = np.linalg.norm(offset / radii) / max(float(np.linalg.norm(way / radii)), 1.0)
        share = min(max(float(wanted), 2 * float(np.max(np.abs(spacing) / radii))), 1.0)
        u = rng.standard_normal(len(x))
        return np.asarray(x + share * (way + self.radii * u / (2 * np.abs(u).sum())))
