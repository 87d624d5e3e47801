"""What the trust region carries from one iteration to the next, and what follows from that."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle.noise import EPSILON
from hjprox.models.interface import Turn
from hjprox.models.quadratic.region import FIRST_RADIUS, Axes
from hjprox.models.quadratic.regression import Quadratic, Samples
from hjprox.models.quadratic.roughness import RESOLVED, Roughness
from hjprox.models.wide_look import Inert
from hjprox.options import TOLERANCE
from hjprox.planning.setup import Setup
from hjprox.splitting import evidence
from hjprox.splitting.evidence import Point
from hjprox.splitting.iteration import SplittingState

# An unknown seems to have no effect if its whole size is worth under this many goals.
_INERT = 10.0


@stored("count", "merit", "agreed", "inert")
@dataclass(frozen=True)
class Checks:
    count: int = 0
    """Checks since the last progress."""
    merit: float = np.inf
    """At the last of them."""
    agreed: bool = False
    """The last batch was a check, which bore the model out and found no lower point."""
    inert: Inert = field(default_factory=Inert)


@stored(
    *("centre", "fit", "samples", "roughness", "units", "splitting", "candidate", "opening"),
    *(
        "radius",
        "predicted",
        "shift",
        "failed_step",
        "checks",
        "unfit",
        "failed",
        "stepped",
        "stairs",
    ),
)
@dataclass(frozen=True)
class RegionState:
    """`centre` and `candidate` hold all the unknowns, and other vectors those that can move."""

    centre: Point
    fit: Quadratic
    samples: Samples
    roughness: Roughness
    units: Array
    """The width of the last batch in each unknown."""
    splitting: SplittingState
    candidate: Array
    """The model's minimum."""
    opening: bool
    """The model is only a guess, so the next batch is an opening."""
    radius: float = FIRST_RADIUS
    predicted: float = 0.0
    shift: float = 0.0
    failed_step: Array | None = None
    """A step along which the next batch is to look for noise or a kink."""
    checks: Checks = field(default_factory=Checks)
    unfit: bool = False
    """The term has a kink or an edge here, so another model must take over."""
    failed: bool = False
    """A sample of the last batch failed."""
    stepped: bool = False
    """The quadratic has drawn a batch other than a check."""
    stairs: Array = field(default_factory=lambda: np.zeros(()))
    """1 for each entry along which the bundle's differences were exactly zero."""


@dataclass(frozen=True)
class Offer:
    """An evaluated point that the centre may move to."""

    point: Point
    value: float
    """The black box's own part of its objective."""


class Local:
    """A state beside its problem, with what follows from the two worked out once."""

    def __init__(self, setup: Setup, state: RegionState) -> None:
        self.setup, self.state = setup, state
        ((self._place, self.site),) = setup.sites.items()
        self.free = self.site.upper[0] > self.site.lower[0]
        self.lower, self.upper = self.site.lower[0, self.free], self.site.upper[0, self.free]
        self.x = state.centre.x[self.free]

    @cached_property
    def sizes(self) -> Array:
        sizes = np.maximum(self.setup.scale[self.free], np.abs(self.x))
        return np.asarray(np.minimum(sizes, (self.upper - self.lower) / 2))

    @cached_property
    def error(self) -> float:
        """The noise, or what the rounding of the centre and its value causes, if that is larger."""
        fit, ulps = self.state.fit, EPSILON * np.abs(self.x)
        rounding = np.abs(fit.slope) @ ulps + np.abs(np.diag(fit.hessian)) @ ulps**2
        return max(self.state.roughness.level, EPSILON * abs(fit.level) + float(rounding), 1e-300)

    @cached_property
    def held(self) -> NDArray[np.bool]:
        """The entries that their slope holds at a bound."""
        slope = self.state.fit.slope
        return np.asarray(
            (self.x <= self.lower) & (slope > 0) | (self.x >= self.upper) & (slope < 0)
        )

    @cached_property
    def axes(self) -> Axes:
        return Axes.of(self.state.fit.hessian, self.state.units, self.sizes, self.held)

    @cached_property
    def pull(self) -> Array:
        """The known terms' slope, as the last solve left it."""
        duals = self.state.splitting.pairs.y
        known = [0 * y if place == self._place else y for place, y in enumerate(duals)]
        return np.asarray(evidence.residual(self.setup.pieces, known)[self.free])

    @cached_property
    def merit(self) -> float:
        """The centre's, with the model's level in place of a value that may be a lucky one."""
        return self.offer(self.x, self.state.fit.level).point.merit

    @property
    def step(self) -> Array:
        return np.asarray(self.state.candidate[self.free] - self.x)

    def negligible(self, turn: Turn) -> float:
        """A change of the values that counts as no effect, however loose the tolerance."""
        return max(min(_INERT * turn.strict, _INERT * TOLERANCE * turn.unit), self.error)

    @property
    def effects(self) -> Array:
        """What each entry's whole size is worth, by the model."""
        slopes, bends = np.abs(self.state.fit.slope), np.abs(np.diag(self.state.fit.hessian))
        return np.asarray(slopes * self.sizes + bends * self.sizes**2 / 2)

    def inert(self, turn: Turn) -> NDArray[np.bool]:
        """The entries that seem to have no effect."""
        return self.effects <= self.negligible(turn)

    def resolving(self, turn: Turn) -> Turn:
        """The turn, with no goal finer than the values are."""
        least = RESOLVED * self.error
        return replace(turn, goal=max(turn.goal, least), strict=max(turn.strict, least))

    def whole(self, points: Array) -> Array:
        """The points with their fixed unknowns."""
        whole = np.repeat(self.state.centre.x[None], len(points), axis=0)
        whole[:, self.free] = points
        return whole

    def offer(self, free: Array, value: float) -> Offer:
        x, setup = self.whole(np.clip(free, self.lower, self.upper)[None])[0], self.setup
        point = evidence.measure(setup.pieces, self.state.splitting.pairs.y, x, setup.scale)
        return Offer(self.site.add_to(point, np.array([value]), 1.0, setup.scale), value)
