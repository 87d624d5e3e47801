"""What the bundle model carries from one iteration to the next, and how it values a point."""

from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle import active_set
from hjprox.models.bundle.term import TermState
from hjprox.models.wide_look import Inert
from hjprox.planning.setup import Setup
from hjprox.sampling.rounds import Sampling, together, values_at
from hjprox.splitting import evidence
from hjprox.splitting.evidence import Point
from hjprox.splitting.iteration import SplittingState

KEYS = (
    *("splitting", "terms", "centre", "candidate", "predicted", "gap", "slopes", "audited"),
    *("failed_starts", "scale", "spread", "origin", "inert", "confined"),
)


@stored(*KEYS)
@dataclass(frozen=True)
class BundleState:
    splitting: SplittingState | None = None
    terms: list[TermState] = field(default_factory=list)
    centre: Point | None = None
    candidate: Array | None = None
    """Where the models have their minimum, and the next batch is drawn."""
    predicted: float = 0.0
    """The decrease that the models predict there."""
    gap: float = np.inf
    """The error that the models allow the centre to have."""
    slopes: Array = field(default_factory=lambda: np.empty(0))
    """Each row is a slope that `gap` may have overlooked at the centre."""
    audited: float = 0.0
    """The predicted decrease when the cuts were last audited, or else at the start."""
    failed_starts: int = 0
    scale: Array | None = None
    """The unknowns' scale, where it is not the setup's."""
    spread: float = 0.0
    """How much the objective changed over that scale at the start."""
    origin: Array | None = None
    """A point at which the bundles are to start afresh."""
    inert: Inert = field(default_factory=Inert)
    confined: bool = False
    """A batch has failed, so samples keep inside the known constraints."""

    @property
    def guessed(self) -> bool:
        return any(active_set.guessing(term.bundle) for term in self.terms)

    def scaled(self, setup: Setup) -> Setup:
        return setup if self.scale is None else setup.with_scale(self.scale)

    def point(self, setup: Setup, x: Array, values: list[Array]) -> Point:
        """`x`, where the sampled terms have these values."""
        assert self.splitting is not None
        point = evidence.measure(setup.pieces, self.splitting.pairs.y, x, setup.scale)
        for site, value, term in zip(setup.sites.values(), values, self.terms, strict=True):
            point = site.add_to(point, value, term.penalty.weight, setup.scale)
        return point


State = TypeVar("State", bound=BundleState)


def values_of(setup: Setup, points: list[Array]) -> Sampling[list[Array]]:
    """Each sampled term's values at the points."""
    sites = setup.sites.values()
    return together(*(values_at(s, np.array([s.locate(x) for x in points])) for s in sites))
