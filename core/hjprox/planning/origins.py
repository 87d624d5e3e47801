"""Where the searches of a run with several `starts` begin."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from hjprox.base.arrays import Array
from hjprox.planning.feasibility import approach
from hjprox.planning.fitting import FitSetup
from hjprox.planning.setup import Setup
from hjprox.splitting import evidence

# With no bounds, a logarithm is spread over a factor of ten either way.
_LOG_SPREAD = np.log(10.0)


@dataclass(frozen=True)
class Space:
    """The region that starts are spread over, with logarithms where they were asked for."""

    logged: Array
    lower: Array
    upper: Array
    spread: Array
    """The width between the bounds, or else the unknown's size."""

    @classmethod
    def of(cls, setup: Setup) -> Self:
        count = len(setup.start)
        lower, upper, logged = (
            np.full(count, -np.inf),
            np.full(count, np.inf),
            np.zeros(count, bool),
        )
        for piece in setup.pieces:
            if piece.direct and piece.function.entrywise:
                lower, upper = piece.function.project(lower), piece.function.project(upper)
        if isinstance(setup, FitSetup):
            logged[setup.unknowns.free] = setup.unknowns.logged | setup.positive
            lower = np.where(logged & (lower <= np.finfo(float).tiny), 0.0, lower)
        lower, upper = _moved(lower, logged), _moved(upper, logged)
        sizes = np.where(logged, _LOG_SPREAD, setup.scale)
        return cls(logged, lower, upper, np.where(np.isfinite(upper - lower), upper - lower, sizes))

    def distance(self, a: Array, b: Array) -> float:
        """The largest difference in any unknown, as a share of its spread or its size."""
        a, b = _moved(a, self.logged), _moved(b, self.logged)
        # Bounds that are far wider than the unknowns tell nothing of what is near.
        sizes = np.where(self.logged, 1.0, np.maximum(np.abs(a) + np.abs(b), 1e-2 * self.spread))
        units = np.minimum(self.spread, sizes)
        return float(np.max(np.abs(a - b) / np.where(units > 0, units, 1.0)))


def _moved(x: Array, logged: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.where(logged, np.log(np.where(logged, x, 1.0)), x)


def origins(setup: Setup, space: Space, rng: np.random.Generator) -> list[Array]:
    """The stated start, then a Latin hypercube."""
    count, centre = setup.options.starts - 1, _moved(setup.start, space.logged)
    strata = rng.permuted(np.tile(np.arange(count), (len(centre), 1)), axis=1).T
    shares = (strata + rng.uniform(0.01, 0.99, strata.shape)) / count
    boxed = np.isfinite(space.upper - space.lower)
    around = centre + space.spread * ndtri(shares)
    # A point beyond the one bound that there is comes back by reflection.
    around = np.where(around < space.lower, 2 * space.lower - around, around)
    around = np.where(around > space.upper, 2 * space.upper - around, around)
    points = np.where(boxed, np.where(boxed, space.lower, 0.0) + shares * space.spread, around)
    points = np.where(space.logged, np.exp(np.where(space.logged, points, 0.0)), points)
    if any(piece.function.constrains and not piece.direct for piece in setup.pieces):
        sets = [piece for piece in setup.pieces if piece.function.constrains]
        points = np.array([approach(sets, x, setup.scale)[0] for x in points])
    return [setup.start, *(evidence.inside(setup.pieces, x) for x in points)]
