"""Runs every costly part at the points of a batch, and gathers what they return."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.evaluation.protocol import Outcome, OutputShapes
from hjprox.models.outputs.frame import Frame
from hjprox.planning.fitting import FitSetup
from hjprox.planning.readings import split
from hjprox.sampling.calls import Call
from hjprox.sampling.rounds import Sampling
from hjprox.splitting.functions import BoundTerm
from hjprox.terms.black_box import BlackBox
from hjprox.terms.simulator import Costly

# Sums of the squares of smaller residuals, and of their slopes, stay within double precision.
_LARGEST = 1e100


@dataclass(frozen=True)
class Observed:
    """A row for each point."""

    frame: Frame | None
    """None while no run of the simulator has worked."""
    x: Array
    z: Array
    values: Array
    residuals: Array
    works: NDArray[np.bool_]
    jacobians: dict[int, Array]
    """At the centres: the rows of the residuals' Jacobian that the user gives, and zeros."""


class Observer:
    def __init__(self, setup: FitSetup) -> None:
        self.setup, self.unknowns = setup, setup.unknowns
        self.latest: object = None
        self._frames: dict[OutputShapes, Frame] = {}
        self.terms = {
            index: BoundTerm.of(part, setup.problem.shape)
            for index, part in setup.parts.items()
            if isinstance(part, BlackBox)
        }

    def frame(self, shapes: OutputShapes) -> Frame:
        if shapes not in self._frames:
            self._frames[shapes] = Frame(self.setup, shapes)
        return self._frames[shapes]

    def place(self, z: Array) -> tuple[Array, Array]:
        """The unknowns as the simulator will get them, and the coordinates that those have."""
        wanted = x = self.unknowns.to_x(z)
        for part in self.setup.parts.values():
            if part.names:
                x = part.as_written(x)
        z = np.clip(z, *self.unknowns.bounds())
        return x, np.where((x == wanted)[:, self.unknowns.free], z, self.unknowns.to_z(x))

    def _arguments(self, index: int, x: Array) -> Array:
        if (bound := self.terms.get(index)) is None:
            return x.reshape(len(x), *self.unknowns.shape)
        flat = np.array([bound.map.forward(row) for row in x]).reshape(len(x), bound.map.rows)
        points = (flat if bound.target is None else flat - bound.target).reshape(-1, *bound.shape)
        domain = self.setup.parts[index].domain
        return np.clip(points, *domain.bounds()) if domain else points

    def observe(
        self, frame: Frame | None, z: Array, centres: int = 0, whole: int | None = None
    ) -> Sampling[Observed]:
        """Evaluate the rows of `z`, with the user's derivatives at the first `centres`.

        A part that has derivatives skips the rows from `whole` on, which only serve differences.
        """
        x, z = self.place(z)
        if frame is None and not self.setup.problem.simulator:
            frame = self.frame(())
        batch, calls = _Gathering(self, frame, x), []
        for index, part in self.setup.parts.items():
            spans = [(0, centres), (centres, whole)] if part.gradient else [(0, None)]
            for place, (first, last) in enumerate(spans):
                points, take = self._arguments(index, x[first:last]), batch.taker(index, first)
                calls.append(Call(index, part, points, bool(part.gradient) and not place, take))
        yield calls
        return batch.observed(z)


class _Gathering:
    """Takes the outcomes of one batch. What a part skipped stays NaN, and fails no point."""

    def __init__(self, observer: Observer, frame: Frame | None, x: Array) -> None:
        self._observer, self._frame, self._x = observer, frame, x
        self._outputs: Array | None = None
        self._totals = np.full((len(x), len(observer.terms)), np.nan)
        self._slopes: dict[int, dict[int, Array]] = {}
        self._works = np.ones(len(x), bool)

    def taker(self, index: int, first: int) -> "partial[dict[int, str]]":
        return partial(self._take, index, first)

    def _take(self, index: int, first: int, at: int, outcome: Outcome) -> dict[int, str]:
        rows = np.arange(len(outcome.values)) + first + at
        part: Costly = self._observer.setup.parts[index]
        read = self._take_totals if isinstance(part, BlackBox) else self._take_outputs
        failures = outcome.errors
        if len(failures) < len(rows):
            failures = read(index, rows, outcome) | failures
        self._works[rows[list(failures)]] = False
        return failures

    def _take_totals(self, index: int, rows: NDArray[np.intp], outcome: Outcome) -> dict[int, str]:
        totals = outcome.values.sum(axis=1)
        self._totals[rows, list(self._observer.terms).index(index)] = totals
        bad = np.flatnonzero(~(np.abs(totals) < _LARGEST)).tolist()
        failures = {row: f"the function returned {totals[row]:g}" for row in bad}
        for row, gradient in enumerate([] if outcome.gradients is None else outcome.gradients):
            slope = self._observer.terms[index].map.adjoint(gradient.ravel())
            self._slopes.setdefault(int(rows[row]), {})[index] = slope[None]
            if not np.isfinite(slope[self._observer.unknowns.free]).all():
                failures.setdefault(row, "the function returned a gradient that is not finite")
        return failures

    def _take_outputs(self, index: int, rows: NDArray[np.intp], outcome: Outcome) -> dict[int, str]:
        if not outcome.shapes:
            return dict.fromkeys(range(len(rows)), "the simulator returned no outputs")
        frame = self._frame = self._frame or self._observer.frame(outcome.shapes)
        if complaint := _misfit(frame, outcome.shapes):
            return dict.fromkeys(range(len(rows)), complaint)
        if self._outputs is None:
            self._outputs = np.full((len(self._x), frame.outputs), np.nan)
        self._outputs[rows] = values = _aligned(outcome.values, outcome.shapes, frame)
        failures = {}
        for reading in frame.readings:
            usable = np.all(np.abs(reading.residuals(values.T)) < _LARGEST, axis=0)
            for row in np.flatnonzero(~usable).tolist():
                failures[row] = reading.complaint(values[row, :, None])
        for row, jacobian in enumerate([] if outcome.gradients is None else outcome.gradients):
            slopes = _aligned(jacobian.T, outcome.shapes, frame).T
            self._slopes.setdefault(int(rows[row]), {})[index] = slopes
            free = slopes[:, self._observer.unknowns.free]
            for reading in frame.readings:
                if not np.all(np.abs(reading.changes(values[row, :, None], free)) < _LARGEST):
                    name = reading.term.output
                    failures.setdefault(row, f"the jacobian of {name!r} is missing or not finite")
        return failures

    def _jacobian(self, frame: Frame, row: int, values: Array) -> Array:
        unknowns, x = self._observer.unknowns, self._x[row]
        whole = np.zeros((len(values), len(unknowns.free)))
        for index, slopes in self._slopes[row].items():
            at = frame.outputs + list(frame.boxes).index(index) if index in frame.boxes else 0
            whole[at : at + len(slopes)] = slopes[:, unknowns.free] * unknowns.slopes(x)
        return frame.changes(values, whole)

    def observed(self, z: Array) -> Observed:
        frame, outputs = self._frame, self._outputs
        if frame is None:
            return Observed(None, self._x, z, self._totals, self._totals, self._works, {})
        if outputs is None:
            outputs = np.full((len(z), frame.outputs), np.nan)
        values = np.hstack([outputs, self._totals]) if frame.boxes else outputs
        jacobians = {
            row: self._jacobian(frame, row, values[row]) for row in self._slopes if self._works[row]
        }
        self._outputs, self._slopes = None, {}  # The calls outlive their batch.
        return Observed(frame, self._x, z, values, frame.residuals(values), self._works, jacobians)


def _misfit(frame: Frame, shapes: OutputShapes) -> str | None:
    """How a later run's outputs differ from the first's, in those that terms read."""
    returned = dict(shapes)
    for name, shape in frame.shapes:
        if name in frame.read and returned.get(name) != shape:
            now = f"has shape {returned[name]}" if name in returned else "is missing"
            return f"the output {name!r} {now}, and had shape {shape} in the first run that worked"
    return None


def _aligned(values: Array, shapes: OutputShapes, frame: Frame) -> Array:
    """Rows in the frame's order. An output that no term reads is NaN if its shape has changed."""
    if shapes == frame.shapes:
        return values
    named, count = split(values, shapes), len(values)
    parts = [
        named[name] if (name, shape) in shapes else np.full((count, *shape), np.nan)
        for name, shape in frame.shapes
    ]
    return np.hstack([part.reshape(count, -1) for part in parts])
