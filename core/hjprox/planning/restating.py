"""A problem with named parameters and no simulator, restated for the methods that know only `x`.

Bounds become a box. If no term needs `x` itself, the run moves in the coordinates `z`, so that a
fixed unknown costs nothing and one with `log` moves by factors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.arrays import Array
from hjprox.evaluation.protocol import Evaluator, Outcome, Slice
from hjprox.options import Options, WarmStart
from hjprox.planning.fitting import is_plain
from hjprox.planning.setup import starting_point
from hjprox.planning.unknowns import Unknowns
from hjprox.problem import Problem, costly_parts
from hjprox.terms.base import Term
from hjprox.terms.black_box import BlackBox
from hjprox.terms.sets import Box
from hjprox.terms.simulator import Costly


@dataclass(frozen=True)
class Restated:
    problem: Problem
    options: Options
    unknowns: Unknowns | None = None
    """Set if the restated problem's unknowns are the coordinates."""
    parts: dict[int, Costly] | None = None
    """The black boxes that take a dict."""

    def to_x(self, z: Array) -> Array:
        return z if self.unknowns is None else self.unknowns.to_x(z)

    def evaluator(self, inner: Evaluator) -> Evaluator:
        return _Translating(inner, self) if self.parts else inner


def restate(problem: Problem, options: Options) -> Restated:
    if not problem.parameters:
        return Restated(problem, options)
    unknowns, parts = Unknowns.of(problem), costly_parts(problem)
    start = np.broadcast_to(starting_point(problem, options), problem.shape)
    if not (parts and is_plain(problem) and np.all(unknowns.lower <= unknowns.upper)):
        lower, upper = np.array([each.bounds() for each in problem.parameters.values()]).T
        terms = [*problem.terms, *_box(lower, upper)]
        plain = Problem(shape=problem.shape, terms=terms, x0=unknowns.origin, scale=problem.scale)
        return Restated(plain, options, None, parts)
    box, scale = _box(*unknowns.bounds()), problem.scale
    if scale is not None:
        scale = np.broadcast_to(scale, problem.shape)[unknowns.free] / unknowns.slopes(
            unknowns.origin
        )
    if options.warm_start:
        z = unknowns.to_z(np.clip(start, unknowns.lower, unknowns.upper))
        warm = WarmStart(x=z, learned=options.warm_start.learned)
        options = options.model_copy(update={"warm_start": warm})
    # Each term keeps its place. The box at the end stands for all the bounds and domains.
    terms = [
        term.model_copy(update={"domain": None}) if isinstance(term, BlackBox) else Box()
        for term in problem.terms
    ]
    z0 = unknowns.to_z(unknowns.origin)
    plain = Problem(shape=len(z0), terms=[*terms, *box], x0=z0, scale=scale)
    return Restated(plain, options, unknowns, parts)


def _box(lower: Array, upper: Array) -> list[Term]:
    bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
    return [Box(lower=lower, upper=upper)] if bounded else []


class _Translating:
    """Gives the evaluator the user's own points, and the run the gradients by its coordinates."""

    def __init__(self, inner: Evaluator, restated: Restated) -> None:
        self._inner, self._restated, self._parts = inner, restated, restated.parts or {}

    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        to_x, unknowns = self._restated.to_x, self._restated.unknowns
        own = [replace(s, box=self._parts[s.term], points=to_x(s.points)) for s in slices]
        for index, outcome in self._inner.evaluate(own):
            if unknowns and outcome.gradients is not None:
                slopes = outcome.gradients[:, unknowns.free] * unknowns.slopes(own[index].points)
                outcome = replace(outcome, gradients=slopes)
            yield index, outcome
