"""The set-up and the plan of a problem whose costly parts are modelled by their outputs."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.base.linear import Identity
from hjprox.errors import ProblemError
from hjprox.options import Options
from hjprox.planning.costs import FEWEST_FRESH
from hjprox.planning.feasibility import approach
from hjprox.planning.layout import Layout
from hjprox.planning.setup import Setup, check_convex, starting_point
from hjprox.planning.unknowns import Unknowns, is_bound, is_known_on_x
from hjprox.problem import Problem, costly_parts
from hjprox.result import Plan, PlannedTerm
from hjprox.splitting.functions import BoundTerm, Exact, Piece
from hjprox.terms.base import KnownTerm, SmoothTerm
from hjprox.terms.black_box import BlackBox
from hjprox.terms.sets import Box
from hjprox.terms.simulator import Costly

MOST_ENTRIES = 50_000_000
"""Of the Jacobian: outputs times unknowns. It then takes 400 MB, and a run about ten times that."""
# The model's minimum takes dense factorisations, whose cost grows as the cube of this.
_MOST_UNKNOWNS = 2000
_ALGORITHM = "multipliers"
LINE_POINTS = 4
"""A line on which noise is measured has these and its centre: two more than fix a parabola."""


def is_plain(problem: Problem) -> bool:
    """Whether every term is a bound, or a black box that takes the unknowns as they are."""
    return all(
        term.operator is None and term.target is None and term.block_size is None
        if isinstance(term, BlackBox)
        else is_bound(term) or not term.factor
        for term in problem.terms
    )


def models_outputs(problem: Problem) -> bool:
    """A simulator needs that model, and so do logarithms beside terms that are convex in `x`."""
    logs = any(each.log and not each.fixed for each in (problem.parameters or {}).values())
    return bool(problem.simulator or (logs and costly_parts(problem) and not is_plain(problem)))


def too_large(rows: int, unknowns: int) -> str | None:
    if rows * unknowns <= MOST_ENTRIES:
        return None
    return (
        f"{rows:,} outputs times {unknowns:,} unknowns are past the limit of {MOST_ENTRIES:,}. "
        "Return fewer outputs, or fix some unknowns"
    )


@dataclass(frozen=True)
class FitSetup(Setup):
    """Its `pieces` are the known terms on `x`, then the bounds. It has no sampled sites."""

    problem: Problem
    unknowns: Unknowns
    parts: dict[int, Costly]
    positive: NDArray[np.bool_]
    """Coordinates with `log` that a known term reads. They move in `x`, relative to their size."""

    @property
    def known(self) -> list[Piece]:
        return self.pieces[:-1]

    @property
    def declared_noisy(self) -> bool:
        return any(part.noisy for part in self.parts.values())

    @property
    def calls_per_point(self) -> int:
        return len(self.parts)


def _parts(problem: Problem) -> dict[int, Costly]:
    parts = costly_parts(problem).items()
    return {i: part for i, part in parts if not isinstance(part, BlackBox) or part.factor}


def _known_pieces(problem: Problem) -> list[Piece]:
    pieces = []
    for term in problem.terms:
        if is_known_on_x(term):
            bound = BoundTerm.of(term, problem.shape)
            assert isinstance(bound.phi, KnownTerm)
            pieces.append(bound.exact(bound.phi))
        elif isinstance(term, BlackBox) and term.domain and term.operator is not None:
            pieces.append(BoundTerm.of(term, problem.shape).exact(term.domain))
    return pieces


def _read_by(pieces: list[Piece], unknowns: Unknowns) -> NDArray[np.bool_]:
    read = np.zeros(len(unknowns.origin), bool)
    for piece in pieces:
        read |= piece.map.column_squares(np.ones(piece.map.rows)) > 0
    return read[unknowns.free]


def make_fit_setup(problem: Problem, options: Options) -> FitSetup:
    check_convex(problem)
    unknowns, known = Unknowns.of(problem), _known_pieces(problem)
    positive = unknowns.logged & _read_by(known, unknowns)
    unknowns, lower, upper = unknowns.unlogged(positive), unknowns.lower, unknowns.upper
    start = np.broadcast_to(starting_point(problem, options), problem.shape).ravel()
    start = np.clip(start, lower, upper)
    scale: Array = np.where(start != 0, np.abs(start), 1.0)
    if problem.scale is not None:
        scale = np.broadcast_to(problem.scale, problem.shape).flatten()
    box = Box(lower=np.minimum(lower, upper), upper=upper)
    pieces = [*known, Piece(Identity(len(start)), Exact(box, start.shape, 1.0, None))]
    sets, contradictory = [p for p in pieces if p.function.constrains], bool(np.any(lower > upper))
    if len(sets) > 1 and not contradictory:
        start, contradictory = approach(sets, start, scale)
    start = start if contradictory else np.clip(start, lower, upper)
    layout = Layout(_ALGORITHM, [], "")
    own = problem, unknowns, _parts(problem), positive
    return FitSetup(options, layout, pieces, {}, start, scale, contradictory, *own)


def _refuse_misfits(problem: Problem, options: Options, free: int) -> None:
    if options.estimator != "adaptive":
        message = f"the estimator {options.estimator!r} takes no simulator, and no `log` here"
        raise ProblemError(f"{message}: use 'adaptive'", ("options", "estimator"))
    for name in ("step", "relaxation", "delta"):
        if getattr(options, name) is not None:
            message = f"{name} has no meaning for a model of outputs, which sets its own"
            raise ProblemError(message, ("options", name))
    if options.draws and not problem.simulator:
        raise ProblemError("draws need a simulator", ("options", "draws"))
    rows = 0
    for index, term in enumerate(problem.terms):
        if isinstance(term, KnownTerm) and term.prox == "hj":
            message = "beside a simulator, a term of the catalogue takes its exact prox"
            raise ProblemError(message, ("problem", "terms", index, "prox"))
        if term.output is not None:
            rows += 1 if term.target is None else term.target.size
        elif is_known_on_x(term):
            rows += math.prod(term.argument_shape(problem.shape))
    if free > _MOST_UNKNOWNS:
        message = f"{free:,} unknowns are past the limit of {_MOST_UNKNOWNS:,} for a simulator"
        raise ProblemError(message, ("problem", "shape"))
    if complaint := too_large(rows, free):
        raise ProblemError(complaint, ("problem", "terms"))


def describe_fit(problem: Problem, options: Options) -> Plan:
    """Raises `ProblemError` if the options can't work for this problem."""
    starting_point(problem, options)
    if math.prod(problem.shape) > MOST_ENTRIES:  # Before anything of that size is made.
        _refuse_misfits(problem, options, math.prod(problem.shape))
    free, parts = len(Unknowns.of(problem).free), _parts(problem)
    _refuse_misfits(problem, options, free)
    first = {index: 1 if part.gradient else free + 1 for index, part in parts.items()}
    noisy = any(part.noisy for part in parts.values())
    fewest = sum(first.values()) * options.starts
    fewest += noisy * len(parts) * (LINE_POINTS * options.starts + FEWEST_FRESH)
    if options.max_evaluations is not None and options.max_evaluations < fewest:
        message = f"max_evaluations is {options.max_evaluations}, and the least that would do is"
        raise ProblemError(f"{message} {fewest}", ("options", "max_evaluations"))
    each = max(1, (options.batch or 0) // (options.starts * max(first.values()))) * options.starts
    terms = [
        PlannedTerm(
            term=index,
            kind=term.kind,
            role="gradient" if isinstance(term, SmoothTerm | BlackBox) else "prox",
            sampled=term.output is not None or isinstance(term, BlackBox),
            blocks=1,
            evaluations_per_batch=first.get(index, 0) * each,
        )
        for index, term in enumerate(problem.terms)
        if term.factor or index in parts
    ]
    batch = sum(first.values()) * each
    summary = (
        f"Prox-linear steps on a model of the outputs, which about {batch} evaluations a batch "
        "keep up to date. Splitting minimises that model beside the other terms."
    )
    return Plan(
        algorithm=_ALGORITHM,
        estimator=options.estimator,
        terms=terms,
        evaluations_per_batch=batch,
        summary=summary,
    )
