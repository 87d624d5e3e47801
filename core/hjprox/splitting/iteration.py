"""Repeats a splitting's step, with relaxation or acceleration, and balances its step size."""

from dataclasses import dataclass, field

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.options import Options
from hjprox.splitting.acceleration import Anderson, Momentum
from hjprox.splitting.base import Pairs, Role, Splitting
from hjprox.splitting.drs import DouglasRachford
from hjprox.splitting.dys import DavisYin
from hjprox.splitting.functions import Piece
from hjprox.splitting.pdhg import PrimalDual
from hjprox.splitting.pgd import GradientSplitting, ProximalGradient
from hjprox.splitting.scaling import natural_metric

SPLITTINGS: dict[str, type[Splitting]] = {
    "pgd": ProximalGradient,
    "drs": DouglasRachford,
    "dys": DavisYin,
    "pdhg": PrimalDual,
}

# The step is reconsidered at intervals that grow, so that it settles as the theory requires.
_FIRST_INTERVAL = 20
_INTERVAL_SHARE = 0.2
# A change costs a factorisation and the accelerator's memory, so a small one isn't worth it.
_SMALLEST_CHANGE = 1.5
_LARGEST_CHANGE = 10.0
_STEP_RANGE = 1e30


@dataclass(frozen=True)
class Scheme:
    """An algorithm, and how it uses each piece."""

    algorithm: str
    roles: list[Role]


@stored(
    "pairs",
    "marker",
    "step",
    "unit",
    "z",
    "count",
    "marked_at",
    "checked",
    "lean",
    "momentum",
    "anderson",
)
@dataclass
class SplittingState:
    """Where an iteration stands. With the pieces, it determines every later step."""

    pairs: Pairs
    """What the latest step showed."""
    marker: Pairs
    """The pairs when the step size was last reconsidered."""
    step: float = 1.0
    unit: float = 0.0
    """The typical entry of the metric that `step` was tuned for."""
    z: Array = field(default_factory=lambda: np.empty(0))
    count: int = 0
    marked_at: int = 0
    checked: int = 0
    """The count at the end of the last whole stride."""
    lean: int = 0
    """1 if only a longer step can help the evidence, and -1 if only a shorter one can."""
    momentum: Momentum = field(default_factory=Momentum)
    anderson: Anderson = field(default_factory=Anderson)

    def afresh(self) -> "SplittingState":
        """A start for slightly changed pieces. After a long run the step changes less often."""
        count = self.count // 2
        return SplittingState(
            self.pairs, self.pairs, self.step, self.unit, count=count, marked_at=count
        )


def cold_pairs(pieces: list[Piece], x: Array) -> Pairs:
    u = [piece.map.forward(x) for piece in pieces]
    return Pairs(x, u, [np.zeros_like(part) for part in u])


class Iteration:
    """`steady` turns off acceleration and balancing, which a randomly perturbed step defeats."""

    def __init__(
        self,
        scheme: Scheme,
        pieces: list[Piece],
        options: Options,
        scale: Array,
        state: SplittingState,
        steady: bool = False,
    ) -> None:
        self._scheme, self._pieces, self._options = scheme, pieces, options
        self._steady, self.state = steady, state
        # A given step is in the user's units, and is neither scaled nor balanced.
        self.metric = (
            np.ones(len(scale)) if options.step or steady else natural_metric(pieces, scale)
        )
        unit = float(np.exp(np.log(self.metric).mean()))
        if state.unit and state.step != 1 and SPLITTINGS[scheme.algorithm].balanced:
            state.step *= state.unit / unit
        state.unit = unit
        self._build()

    def _build(self) -> None:
        options, state = self._options, self.state
        roles = self._scheme.roles
        kind = SPLITTINGS[self._scheme.algorithm]
        self._splitting = kind(self._pieces, roles, self.metric, options.step or state.step)
        if options.step and isinstance(self._splitting, GradientSplitting):
            self._splitting.fix_step(options.step, options.relaxation or 1.0)

    def run(self, steps: int, pause: bool = False) -> Pairs:
        """Make a stride. A `pause` ends within one, and leaves the rest of it as it would be."""
        state, splitting, options = self.state, self._splitting, self._options
        weights = splitting.weights()
        if not state.z.size:
            state.z = splitting.start(state.pairs)
        relaxation = options.relaxation or (1.0 if self._steady else None)
        # Momentum is safe only up to 1 / L, which a given step may exceed.
        gradual = isinstance(splitting, ProximalGradient) and not options.step
        accelerator = state.momentum if gradual else state.anderson
        for _ in range(steps):
            z = state.z
            move = splitting.move(z)
            if relaxation:
                state.z = z + relaxation * (move.z - z)
            else:
                state.z = accelerator.next(z, move.z, weights)
        state.count += steps
        state.pairs = splitting.pairs(z, move)
        if not pause:
            state.checked = state.count
            if splitting.balanced and not (options.step or self._steady):
                self._balance()
        return state.pairs

    def _balance(self) -> None:
        """Set the step so that the primal and dual sides move alike, as PDLP does."""
        state = self.state
        if state.count - state.marked_at < max(_FIRST_INTERVAL, _INTERVAL_SHARE * state.count):
            return
        change = np.sqrt(self._splitting.imbalance(state.marker, state.pairs))
        change = float(np.clip(change, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
        state.marker, state.marked_at = state.pairs, state.count
        worthwhile = max(change, 1 / change) > _SMALLEST_CHANGE
        if (
            worthwhile
            and state.lean * (change - 1) >= 0
            and 1 / _STEP_RANGE < state.step * change < _STEP_RANGE
        ):
            state.step *= change
            state.z, state.anderson = np.empty(0), Anderson()
            self._build()
