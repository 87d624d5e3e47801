"""All that is known of one sampled term. Each part is defined beside the code that keeps it."""

from dataclasses import dataclass, field, replace

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.bundle.active_set import ActiveSet
from hjprox.models.bundle.averaging import Averaging
from hjprox.models.bundle.bundle import Bundle
from hjprox.models.bundle.convexity import Convexity
from hjprox.models.bundle.noise import Noise
from hjprox.models.bundle.penalty import Penalty


@stored(
    "bundle",
    "noise",
    "convexity",
    "averaging",
    "active_set",
    "penalty",
    "updates",
    "warm",
    "failing",
    "varied",
    "smooth_steps",
)
@dataclass(frozen=True)
class TermState:
    bundle: Bundle
    noise: Noise
    convexity: Convexity = field(default_factory=Convexity)
    averaging: Averaging = field(default_factory=Averaging)
    active_set: ActiveSet = field(default_factory=ActiveSet)
    penalty: Penalty = field(default_factory=Penalty)
    updates: int = 0
    """Batches that the bundle has learned from."""
    warm: bool = False
    """The last batch was."""
    failing: bool = False
    """The last batch's point failed."""
    varied: bool = False
    """Some sample has differed from its neighbours."""
    smooth_steps: int = 0
    """How many steps in a row have changed the slope as a quadratic would."""

    @property
    def error(self) -> Array:
        """The error of each block's values."""
        return self.noise.error(self.bundle)

    def with_curvature(self, curvature: Array) -> "TermState":
        return replace(self, bundle=replace(self.bundle, curvature=curvature))
