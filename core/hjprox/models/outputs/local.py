"""The objective near one centre, for moves `d` in units of each unknown's size."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.storing import stored
from hjprox.models.outputs.curvature import Curvature, History
from hjprox.models.outputs.frame import Frame
from hjprox.models.outputs.noise import EPSILON, Noise
from hjprox.models.outputs.observing import Observer
from hjprox.planning.readings import apply
from hjprox.splitting import evidence
from hjprox.splitting.elastic import Elastic
from hjprox.splitting.evidence import Point
from hjprox.splitting.functions import Exact, Function, objective
from hjprox.splitting.multipliers import Block
from hjprox.terms.sets import Box

# No unknown counts as larger than this many times the change that would double the outputs. So
# one that is large only by its offset, as a date is, gets the size of what matters in it.
_MOST_NATURAL = 100
# An unknown that has shrunk keeps its size at the start, so that it can pass through zero, but
# only up to this many times that change.
_START_NATURAL = 3
# A logarithm moves by up to this in the first step, which is about a decade.
_LOG_SIZE = 2.0
# A move of a tenth of a size should change the outputs by five times their noise. For that a size
# may grow this much, unless the noise is no more than the rounding of doubles.
_AUDIBLE, _MOST_GROWTH, _QUIET = 50.0, 300.0, 1e-10
# A positive unknown that moves in its own units falls to no less than this share in one step.
_LEAST_SHARE = 0.1


@stored("x", "z", "values", "residuals", "jacobian", "moves", "age")
@dataclass(frozen=True)
class Linearisation:
    x: Array
    z: Array
    values: Array
    residuals: Array
    jacobian: Array
    """Of the residuals, by `z`."""
    moves: Array = field(default_factory=lambda: np.empty((0, 0)))
    """The stencil on which it was measured, one move a row."""
    age: int = 0
    """The steps over which the Jacobian, or a part of it, has been carried since."""


@dataclass(frozen=True)
class Local:
    observer: Observer
    frame: Frame
    centre: Linearisation
    typical: Array
    """The coordinates' sizes at the start."""
    reference: float
    """The size of the measurements, or else of the first outputs, in the residuals' units."""
    history: History
    noise: Noise
    prices: Array
    """What a unit of violation costs, for each residual."""

    @property
    def is_random(self) -> bool:
        return self.observer.setup.declared_noisy or self.noise.random

    @property
    def sites(self) -> int:
        """How many points, each with its stencil, a batch has room for."""
        each = 1 if self.frame.derived.all() else len(self.centre.z) + 1
        return max(1, (self.observer.setup.options.batch or 0) // each)

    @cached_property
    def magnitudes(self) -> Array:
        return self.frame.magnitudes(self.centre.values)

    @cached_property
    def size(self) -> Array:
        setup, z = self.observer.setup, self.centre.z
        lower, upper = setup.unknowns.bounds()
        size = self.typical
        if setup.problem.scale is None:
            natural = np.full(len(z), np.inf)
            if self.frame.fitted:
                reference = max(self.reference, float(np.linalg.norm(self.magnitudes)))
                slopes = np.linalg.norm(self.centre.jacobian, axis=0)
                np.divide(reference, slopes, natural, where=reference * slopes > 0)
            size = np.maximum(np.abs(z), np.minimum(size, _START_NATURAL * natural))
            size = np.minimum(
                np.where(setup.unknowns.logged, _LOG_SIZE, size), _MOST_NATURAL * natural
            )
            size = np.where(setup.unknowns.logged, size, np.maximum(size, self._audible(natural)))
        return np.minimum(np.where(setup.positive, z, size), upper - lower)

    def _audible(self, natural: Array) -> Array:
        """The least sizes at which a stencil clears the noise.

        A column of `J` that is only noise gives a few times the present size, so sizes grow until
        their unknowns are heard.
        """
        reference = max(self.reference, float(np.linalg.norm(self.magnitudes))) or np.inf
        share = min(
            _AUDIBLE * float(np.linalg.norm(self.noise.errors(self.magnitudes))) / reference, 1
        )
        heard = np.where(np.isfinite(natural) & (share > _QUIET), natural, 0.0)
        return np.asarray(np.minimum(share * heard, _MOST_GROWTH * self.typical))

    @cached_property
    def jacobian(self) -> Array:
        return self.centre.jacobian * self.size

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.history, self.size, self.frame.size)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The bounds on a move."""
        setup, z = self.observer.setup, self.centre.z
        lower, upper = setup.unknowns.bounds()
        lower = np.where(setup.positive, np.maximum(lower, _LEAST_SHARE * z), lower)
        return (lower - z) / self.size, (upper - z) / self.size

    @cached_property
    def resolution(self) -> Array:
        """The most by which a move is changed on its way to the simulator."""
        least = EPSILON * np.maximum(np.abs(self.centre.z) / self.size, np.sqrt(EPSILON))
        if not any(part.command for part in self.observer.setup.parts.values()):
            return least
        moves = np.geomspace(1e-13, 0.3, 20)[:, None] * np.where(self.limits[1] > 0.3, 1, -1)
        wanted = self.centre.z + np.clip(moves, *self.limits) * self.size
        shifts = np.abs(self.observer.place(wanted)[1] - wanted).max(axis=0)
        return np.asarray(np.maximum(least, shifts / self.size))

    @property
    def narrowest(self) -> float:
        """The shortest move of the stencil on which the Jacobian was measured, or zero."""
        moves = self.centre.moves
        return float(np.linalg.norm(moves / self.size, axis=1).min()) if moves.size else 0.0

    @cached_property
    def errors(self) -> Array:
        """Of each residual. The rounding of the unknowns themselves passes into the outputs."""
        own = np.maximum(np.abs(self.centre.z) / self.size, np.sqrt(EPSILON))
        return np.hypot(self.noise.errors(self.magnitudes), EPSILON * np.abs(self.jacobian) @ own)

    @cached_property
    def functions(self) -> list[Function]:
        """The frame's, with a price on each limit, so that a step always exists."""
        parts = zip(self.frame.functions, self.frame.rows, strict=True)
        return [Elastic(f, self.prices[rows]) if f.constrains else f for f, rows in parts]

    @cached_property
    def known(self) -> list[Block]:
        setup = self.observer.setup
        if not setup.known:
            return []
        spread = np.zeros((len(self.centre.x), len(self.size)))
        spread[setup.unknowns.free, np.arange(len(self.size))] = self.size
        return [
            Block(piece.function, piece.map.forward(self.centre.x), apply(piece.map, spread))
            for piece in setup.known
        ]

    @cached_property
    def bounded(self) -> Block | None:
        lower, upper = self.limits
        if np.isinf(lower).all() and np.isinf(upper).all():
            return None
        box = Box.model_construct(lower=lower, upper=upper)
        return Block(Exact(box, lower.shape, 1.0, None), np.zeros(len(lower)), np.eye(len(lower)))

    def predict(self, d: Array, bend: float = 1.0) -> tuple[Array, Array]:
        """The residuals and their Jacobian after a move, with this share of the curvature."""
        if not (bend and self.curvature and d.any()):
            return self.centre.residuals + self.jacobian @ d, self.jacobian
        change = bend * self.curvature.along(d)
        residuals = self.centre.residuals + self.jacobian @ d + change @ d / 2
        return residuals, self.jacobian + change

    def costly(self, residuals: Array) -> float:
        parts = zip(self.functions, self.frame.rows, strict=True)
        return sum(f.value(residuals[rows]) for f, rows in parts)

    def modelled(self, d: Array, residuals: Array) -> float:
        """The merit after a move, if these are the residuals there."""
        known = sum(b.function.value(b.offset + b.matrix @ d) for b in self.known)
        return self.costly(residuals) + known

    def merit(self, x: Array, residuals: Array) -> float:
        """The objective, plus the price of the limits that are broken, up to a constant."""
        return self.costly(residuals) + objective(self.observer.setup.known, x)

    @cached_property
    def level(self) -> float:
        return self.merit(self.centre.x, self.centre.residuals)

    def _blur(self, errors: Array) -> tuple[float, float]:
        """What errors in the residuals do to the merit: their odd part, and their even part."""
        r, parts = self.centre.residuals, zip(self.functions, self.frame.rows, strict=True)
        # A prox with a tiny step gives a subgradient, and zero within a set.
        slopes = [
            f.gradient(r[at]) if f.curved else _subgradient(f, r[at], errors[at]) for f, at in parts
        ]
        errors = errors * np.sign(np.sin(np.arange(1, len(r) + 1) ** 2.0))  # Signs with no pattern.
        even = (self.costly(r + errors) + self.costly(r - errors)) / 2 - self.costly(r)
        return float(np.linalg.norm(np.concatenate(slopes) * errors)), max(even, 0.0)

    @cached_property
    def blurs(self) -> tuple[float, float]:
        odd, even = self._blur(self.errors)
        grid = self._blur(np.abs(self.jacobian) @ self.resolution)[1]
        return odd, even + grid + 2 * EPSILON * abs(self.level)

    @property
    def blur(self) -> float:
        """The error in the merit. A smaller change can't be told from none."""
        return sum(self.blurs)

    def point(self, x: Array, residuals: Array) -> Point:
        setup = self.observer.setup
        pieces = setup.known
        known = evidence.measure(pieces, [np.zeros(p.map.rows) for p in pieces], x, setup.scale)
        total = known.objective + self.frame.total(residuals)
        if not self.frame.limited.any():
            return Point(x, total, known.violation, known.excess)
        outside = self.frame.outside(residuals)
        sizes = np.maximum(self.magnitudes, np.linalg.norm(self.jacobian, axis=1))
        excess = np.maximum(outside - 3 * self.errors, 0) / np.where(sizes > 0, sizes, 1.0)
        return Point(
            x,
            total,
            max(known.violation, float(outside.max())),
            max(known.excess, float(excess.max())),
            float(self.prices @ outside),
        )


def _subgradient(function: Function, u: Array, errors: Array) -> Array:
    """That of the Moreau envelope, with a step far shorter than the argument."""
    size = float(np.abs(u).max() + errors.max())
    rise = abs(function.value(u + size) - function.value(u - size / 2))
    t = 1e-6 * size**2 / rise if size * rise else 1.0
    return (u - function.prox(u, t)) / t
