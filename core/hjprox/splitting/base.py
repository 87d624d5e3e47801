"""What the splittings share: their inputs, their evidence, and the product space."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.splitting.functions import Piece
from hjprox.terms.base import Step

Role = Literal["gradient", "quadratic", "prox", "dual"]
"""How a splitting uses a piece."""
Prox = Callable[[Array], Array]
Gradient = Callable[[Array], Array]


class Move(NamedTuple):
    """One step: the next governing point, and the outputs of its two proxes."""

    z: Array
    first: Array
    second: Array


@stored("x", "u", "y")
@dataclass(frozen=True)
class Pairs:
    """A point, and for each piece a point `u` with a subgradient `y` there.

    It is both the evidence of optimality and the form in which one splitting starts another.
    """

    x: Array
    u: list[Array]
    y: list[Array]


class Splitting(ABC):
    """A fixed-point map for one set of pieces and one step size.

    `step` multiplies `metric`, which holds the squared natural unit of each unknown.
    """

    balanced = False
    """Any step converges, so it is tuned during the run."""

    def __init__(
        self, pieces: Sequence[Piece], roles: Sequence[Role], metric: Array, step: float
    ) -> None:
        self.pieces, self.roles, self.metric, self.step = pieces, roles, metric, step

    @abstractmethod
    def weights(self) -> Array:
        """Multiplies governing points into the norm in which steps are compared."""

    @abstractmethod
    def start(self, pairs: Pairs) -> Array:
        """The governing point that stands for these pairs."""

    @abstractmethod
    def move(self, z: Array) -> Move: ...

    @abstractmethod
    def pairs(self, z: Array, move: Move) -> Pairs:
        """What the step from `z` showed."""

    def imbalance(self, before: Pairs, after: Pairs) -> float:
        """How much further the primal side moved than the dual, in the step's own norm."""
        return 1.0

    def having(self, role: Role) -> list[int]:
        return [index for index, own in enumerate(self.roles) if own == role]

    def with_gradients(self, x: Array, proxed: dict[int, tuple[Array, Array]]) -> Pairs:
        """Complete the pairs of the proxed pieces with the gradients of the others at `x`."""
        for index, piece in enumerate(self.pieces):
            if index not in proxed:
                u = piece.map.forward(x)
                proxed[index] = (u, piece.function.gradient(u))
        order = range(len(self.pieces))
        return Pairs(x, [proxed[i][0] for i in order], [proxed[i][1] for i in order])


class Product:
    """The product space: each piece acts on its own copy of its operator's output."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = pieces
        ends = np.cumsum([0, *(piece.map.rows for piece in pieces)])
        self.parts = [slice(start, end) for start, end in itertools.pairwise(ends)]

    def forward(self, x: Array) -> Array:
        return join([piece.map.forward(x) for piece in self.pieces])

    def adjoint(self, y: Array) -> Array:
        images = [p.map.adjoint(y[part]) for p, part in zip(self.pieces, self.parts, strict=True)]
        return sum(images[1:], images[0])

    def prox(self, u: Array, steps: Sequence[Step]) -> Array:
        triples = zip(self.pieces, self.parts, steps, strict=True)
        return join([piece.function.prox(u[part], t) for piece, part, t in triples])

    def flat(self, steps: Sequence[Step]) -> Array:
        return join([np.full(p.map.rows, t) for p, t in zip(self.pieces, steps, strict=True)])

    def unstack(self, places: list[int], u: Array, y: Array) -> dict[int, tuple[Array, Array]]:
        return {place: (u[part], y[part]) for place, part in zip(places, self.parts, strict=False)}


def join(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def ratio(primal: float, dual: float) -> float:
    """The square root of a ratio of squared moves, neutral when neither side moved."""
    return float(np.sqrt(primal / dual)) if dual > 0 else (np.inf if primal > 0 else 1.0)
