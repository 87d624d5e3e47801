"""Which splitting fits a problem, and the role of each term in it. Allocates nothing large."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hjprox.base.arrays import Shape
from hjprox.errors import ProblemError
from hjprox.operators import Convolution
from hjprox.options import Options
from hjprox.problem import Problem
from hjprox.splitting.base import Role
from hjprox.splitting.iteration import Scheme
from hjprox.splitting.normal import DENSE_LIMIT
from hjprox.terms.base import Constraint, KnownTerm, SmoothTerm, Term
from hjprox.terms.black_box import BlackBox
from hjprox.terms.losses import LeastSquares, Linear, Quadratic
from hjprox.terms.penalties import GroupL2, TotalVariation
from hjprox.terms.sets import Interval

# Up to this many unknowns a dense solve costs less than the iterations that it saves.
_SMALL = 200
_WITH_OPERATORS = {
    "gradient": "only smooth terms have operators, so no system needs solving",
    "drs": "its linear system is cheap here, and removes the operators' conditioning",
    "pdhg": "it only applies the operators, whose linear system would be costly",
}
_WITH_NONE = {
    "gradient": "the smooth terms need only their gradients",
    "drs": "it takes any terms, with any step size",
    "pdhg": "it solves no linear system, which would be costly at this size",
}


@dataclass(frozen=True)
class Slot:
    """One piece of the splitting."""

    term: int
    direct: bool
    """No operator stands before it."""
    sampled: bool = False
    smooth: bool = False
    quadratic: bool = False
    domain: bool = False
    """It stands for the domain of the term, which is a black box."""
    intervals: tuple["Slot", ...] = ()
    """Bounds that are folded into its prox."""
    role: Role = "prox"


@dataclass(frozen=True)
class Layout:
    algorithm: str
    slots: list[Slot]
    reason: str

    @property
    def scheme(self) -> Scheme:
        return Scheme(self.algorithm, [slot.role for slot in self.slots])

    @property
    def sampled(self) -> list[Slot]:
        return [slot for slot in self.slots if slot.sampled]


def is_sampled(term: Term) -> bool:
    return not isinstance(term, KnownTerm) or term.prox == "hj"


def _is_direct(term: Term) -> bool:
    if isinstance(term, GroupL2) and term.groups:
        members = [index for group in term.groups for index in group]
        if len(set(members)) < len(members):
            return False
    return term.operator is None and not isinstance(term, TotalVariation)


def _slots(problem: Problem, options: Options) -> list[Slot]:
    slots, intervals = [], []
    modelled, bounded = options.estimator == "adaptive", options.estimator != "paper"
    for index, term in enumerate(problem.terms):
        if not term.factor:
            continue
        slot = Slot(index, _is_direct(term), is_sampled(term))
        if slot.sampled:
            smooth = modelled and isinstance(term, BlackBox) and term.gradient is not None
            slots.append(replace(slot, smooth=smooth))
        elif isinstance(term, Interval) and slot.direct:
            intervals.append(slot)
        else:
            quadratic = isinstance(term, LeastSquares | Linear | Quadratic)
            slots.append(replace(slot, smooth=isinstance(term, SmoothTerm), quadratic=quadratic))
        if isinstance(term, BlackBox) and term.domain and bounded:
            (intervals if slot.direct else slots).append(Slot(index, slot.direct, domain=True))
    if not intervals:
        return slots
    for place, slot in enumerate(slots):
        term = problem.terms[slot.term]
        foldable = isinstance(term, KnownTerm) and term.entrywise and not slot.sampled
        if foldable and slot.direct and not slot.smooth:
            slots[place] = replace(slot, intervals=tuple(intervals))
            return slots
    return [*slots, replace(intervals[0], intervals=tuple(intervals[1:]))]


def _misfit(algorithm: str, slots: list[Slot]) -> str | None:
    """Why the algorithm can't take these terms, if it can't."""
    if algorithm in ("pgd", "dys"):
        rough = [slot for slot in slots if not slot.smooth]
        for slot in rough:
            if not slot.direct:
                return f"terms[{slot.term}] has no gradient and stands behind an operator"
        if algorithm == "pgd" and len(rough) > 1:
            names = " and ".join(f"terms[{slot.term}]" for slot in rough)
            return f"it takes one term with no gradient, and {names} have none"
    return None


def _choose(problem: Problem, slots: list[Slot], options: Options) -> tuple[str, str]:
    size, terms = math.prod(problem.shape), [problem.terms[slot.term] for slot in slots]
    dense = any(
        isinstance(term.operator, np.ndarray) or isinstance(term, Quadratic) for term in terms
    )
    sparse = not dense and not any(_is_wide_filter(term) for term in terms)
    banded = sparse and len(problem.shape) == 1 and not any(map(_is_matrix, terms))
    curved = any(
        slot.smooth and not slot.sampled and not isinstance(term, Linear)
        for slot, term in zip(slots, terms, strict=True)
    )
    reasons = _WITH_OPERATORS if any(term.operator is not None for term in terms) else _WITH_NONE
    if curved and size > _SMALL:
        for algorithm in ("pgd", "dys"):
            if not _misfit(algorithm, slots):
                return algorithm, reasons["gradient"]
    algorithm = "drs" if banded or size <= DENSE_LIMIT or all(s.direct for s in slots) else "pdhg"
    return algorithm, reasons[algorithm]


def _is_matrix(term: Term) -> bool:
    return hasattr(term.operator, "ndim")


def _is_wide_filter(term: Term) -> bool:
    return isinstance(term.operator, Convolution) and term.operator.kernel.size > 25


def _primal(problem: Problem, slots: list[Slot]) -> Slot | None:
    """The term whose prox PDHG takes on the unknowns: a constraint if it can, for feasibility."""

    def rank(slot: Slot) -> int:
        term = problem.terms[slot.term]
        periodic = isinstance(term.operator, Convolution) and term.operator.boundary == "periodic"
        if slot.direct:
            return 3 if slot.intervals or slot.domain or isinstance(term, Constraint) else 2
        return int(periodic and slot.quadratic and isinstance(term, LeastSquares))

    return max((slot for slot in slots if rank(slot)), key=rank, default=None)


def make_layout(problem: Problem, options: Options) -> Layout:
    slots = _slots(problem, options)
    if not slots:
        raise ProblemError("every term has weight zero", ("problem", "terms"))
    algorithm, reason = _choose(problem, slots, options)
    if options.algorithm != "auto":
        if misfit := _misfit(options.algorithm, slots):
            message = f"{options.algorithm} can't solve this problem: {misfit}. Use {algorithm}"
            raise ProblemError(f"{message}, or auto.", ("options", "algorithm"))
        algorithm, reason = options.algorithm, "it was asked for"
    primal = _primal(problem, slots)

    def role(slot: Slot) -> Role:
        if algorithm == "pdhg":
            return "prox" if slot is primal else "dual"
        if algorithm == "drs":
            return "quadratic" if slot.quadratic else "prox"
        return "gradient" if slot.smooth else "prox"

    return Layout(algorithm, [replace(slot, role=role(slot)) for slot in slots], reason)


def block_shape(term: Term, unknowns: Shape) -> tuple[int, int]:
    """How many blocks a term has and the size of the largest, with no index built."""
    shape = term.argument_shape(unknowns)
    size = math.prod(shape)
    if isinstance(term, GroupL2) and term.groups:
        return len(term.groups), max(map(len, term.groups))
    if isinstance(term, TotalVariation):
        return (size, len(shape)) if term.isotropic else (size * len(shape), 1)
    if isinstance(term, GroupL2):
        width = shape[term.axis or 0]
    elif isinstance(term, BlackBox):
        width = term.block_size or size
    else:
        width = 1 if isinstance(term, KnownTerm) and term.entrywise else size
    return size // width, width
