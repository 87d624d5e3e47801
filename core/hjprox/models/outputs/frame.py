"""All that the costly parts return, and the residuals that the terms make of it.

A point's *values* are the simulator's outputs end to end, then one total for each black box.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.errors import BlackBoxError
from hjprox.evaluation.protocol import OutputShapes
from hjprox.planning.fitting import FitSetup, too_large
from hjprox.planning.readings import bind_readings
from hjprox.splitting.functions import Exact, Function
from hjprox.terms.black_box import BlackBox
from hjprox.terms.losses import Linear


class Frame:
    """The layout of values and residuals, once the outputs' shapes are known."""

    def __init__(self, setup: FitSetup, shapes: OutputShapes) -> None:
        self.shapes, self.readings = shapes, bind_readings(setup.problem, shapes)
        self.outputs = sum(math.prod(shape) for _, shape in shapes)
        self.boxes = {i: part for i, part in setup.parts.items() if isinstance(part, BlackBox)}
        self.functions: list[Function] = [reading.function for reading in self.readings]
        self.functions += [
            Exact(Linear(coefficients=1.0), (1,), box.factor, None) for box in self.boxes.values()
        ]
        sizes = [reading.size for reading in self.readings] + [1] * len(self.boxes)
        ends = np.cumsum(sizes).tolist()
        self.rows = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        self.size: int = ends[-1]
        if complaint := too_large(max(self.size, self.outputs), len(setup.unknowns.free)):
            raise BlackBoxError(complaint)
        simulator = setup.problem.simulator
        derived = [bool(simulator and simulator.jacobian)] * len(self.readings)
        derived += [box.gradient is not None for box in self.boxes.values()]
        self.derived: NDArray[np.bool_] = np.repeat(derived, sizes)
        """The residuals whose derivatives the user gives."""
        self.limited: NDArray[np.bool_] = np.repeat([f.constrains for f in self.functions], sizes)
        """The residuals that must lie in a set."""
        straight = any(f.curved and not f.smoothness for f in self.functions)
        self.fitted = not (straight or self.limited.any()) and self.size >= len(setup.unknowns.free)
        """Every term is a loss, so that `J` alone gives most of the objective's curvature."""

    @cached_property
    def read(self) -> set[str | None]:
        return {reading.term.output for reading in self.readings}

    def residuals(self, values: Array) -> Array:
        """For values with a row for each point."""
        parts = [reading.residuals(values.T).T for reading in self.readings]
        whole = len(parts) == 1 and not self.boxes
        return parts[0] if whole else np.hstack([*parts, values[:, self.outputs :]])

    def changes(self, values: Array, changes: Array) -> Array:
        """The residuals' Jacobian at one point, from that of the values."""
        parts = [reading.changes(values[:, None], changes) for reading in self.readings]
        return np.vstack([*parts, changes[self.outputs :]])

    def errors(self, values: Array, errors: Array) -> Array:
        """What independent errors in the values at one point do to the residuals."""
        parts = [reading.errors(values[:, None], errors) for reading in self.readings]
        return np.concatenate([*parts, errors[self.outputs :]])

    def magnitudes(self, values: Array) -> Array:
        """The outputs' own sizes, in the units of the residuals."""
        return self.errors(values, np.abs(values))

    def reference(self, values: Array) -> float:
        """The size of the measurements, or where there are none of the outputs, as residuals."""
        sizes, own = self.magnitudes(values), zip(self.readings, self.rows, strict=False)
        for reading, rows in own:
            sizes[rows] = reading.measured_sizes() if reading.is_measured else sizes[rows]
        return float(np.linalg.norm(sizes))

    def total(self, residuals: Array) -> float:
        """The costly terms' part of the objective."""
        parts = zip(self.functions, self.rows, strict=True)
        idle = sum(reading.idle_value for reading in self.readings)
        return sum(f.value(residuals[rows]) for f, rows in parts) - idle

    def outside(self, residuals: Array) -> Array:
        """How far each residual lies from its set."""
        parts = zip(self.functions, self.rows, strict=True)
        nearest: Array = np.concatenate([f.project(residuals[at]) for f, at in parts])
        return np.abs(residuals - nearest)
