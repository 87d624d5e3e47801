"""Explains how a problem will be solved, with no evaluation."""

from hjprox.errors import ProblemError
from hjprox.options import Options
from hjprox.planning.costs import (
    FEWEST_FRESH,
    PAPER_SAMPLES,
    SPREAD_POINTS,
    first_size,
    tracked_size,
    usual_size,
)
from hjprox.planning.fitting import describe_fit, make_fit_setup, models_outputs
from hjprox.planning.layout import Layout, Slot, block_shape, make_layout
from hjprox.planning.restating import Restated, restate
from hjprox.planning.setup import Setup, make_setup, starting_point
from hjprox.planning.width import with_workers
from hjprox.problem import Problem
from hjprox.result import Plan, PlannedTerm
from hjprox.terms.black_box import BlackBox

_NAMES = {
    "pgd": "Proximal gradient descent",
    "drs": "Douglas-Rachford splitting",
    "dys": "Davis-Yin splitting",
    "pdhg": "The primal-dual hybrid gradient method",
}


def _costs(problem: Problem, options: Options, slot: Slot) -> tuple[int, int]:
    """Evaluations of a sampled term in an ordinary batch, and the fewest that give a result."""
    term = problem.terms[slot.term]
    box = term if isinstance(term, BlackBox) else None
    gradient, noisy = bool(box and box.gradient), bool(box and box.noisy)
    if options.estimator == "paper":
        usual = first = (options.batch or PAPER_SAMPLES) + 1
    elif options.estimator == "tracking":
        usual = tracked_size(*block_shape(term, problem.shape), options.batch) + 1
        first = usual + SPREAD_POINTS
    else:
        size = block_shape(term, problem.shape)[1]
        usual = usual_size(size, gradient, noisy, options.batch)
        first = first_size(size, bool(box), gradient, noisy)
    return usual, first + noisy * FEWEST_FRESH


def _terms(problem: Problem, options: Options, layout: Layout) -> list[PlannedTerm]:
    parts = [part for slot in layout.slots for part in (slot, *slot.intervals)]
    slots = {part.term: part for part in parts if not part.domain}
    return [
        PlannedTerm(
            term=index,
            kind=problem.terms[index].kind,
            role="prox" if slot.role == "quadratic" else slot.role,
            sampled=slot.sampled,
            blocks=block_shape(problem.terms[index], problem.shape)[0],
            evaluations_per_batch=_costs(problem, options, slot)[0] if slot.sampled else 0,
        )
        for index, slot in sorted(slots.items())
    ]


def make_plan(problem: Problem, options: Options) -> Plan:
    """Raises `ProblemError` if the options can't work for this problem."""
    if models_outputs(problem):
        return with_workers(describe_fit(problem, options), problem, options)
    restated = restate(problem, options)
    return _describe_restated(problem, restated, make_layout(restated.problem, restated.options))


def prepare(problem: Problem, options: Options) -> tuple[Plan, Setup, Restated]:
    """All that a run needs before its first evaluation."""
    if models_outputs(problem):
        plan = with_workers(describe_fit(problem, options), problem, options)
        return plan, make_fit_setup(problem, options), Restated(problem, options)
    restated = restate(problem, options)
    layout = make_layout(restated.problem, restated.options)
    plan = _describe_restated(problem, restated, layout)
    return plan, make_setup(restated.problem, restated.options, layout), restated


def _describe_restated(problem: Problem, restated: Restated, layout: Layout) -> Plan:
    if restated.options.draws:
        advice = "wrap the function in hj.Simulator, and read its value with hj.Linear"
        raise ProblemError(f"draws need a simulator: {advice}", ("options", "draws"))
    if restated.options.starts > 1 and restated.options.estimator != "adaptive":
        raise ProblemError("starts needs the estimator 'adaptive'", ("options", "starts"))
    plan = describe(restated.problem, restated.options, layout)
    own = [term for term in plan.terms if term.term < len(problem.terms)]
    return with_workers(plan.model_copy(update={"terms": own}), problem, restated.options)


def describe(problem: Problem, options: Options, layout: Layout) -> Plan:
    """The plan for a layout that is already worked out."""
    starting_point(problem, options)
    terms = _terms(problem, options, layout)
    fewest = sum(_costs(problem, options, slot)[1] for slot in layout.sampled) * options.starts
    if options.max_evaluations is not None and options.max_evaluations < fewest:
        message = f"max_evaluations is {options.max_evaluations}, and the least that would do is"
        raise ProblemError(f"{message} {fewest}", ("options", "max_evaluations"))
    batch = sum(term.evaluations_per_batch for term in terms)
    batch = batch if options.batch else batch * options.starts
    sampled = ", ".join(f"terms[{slot.term}]" for slot in layout.sampled)
    how = f"HJ-Prox samples {sampled}, about {batch} evaluations a batch" if sampled else None
    if how and options.estimator == "tracking" and not options.batch:
        how += f" at first, and up to {PAPER_SAMPLES} for each term as the run needs"
    return Plan(
        algorithm=layout.algorithm,
        estimator=options.estimator if sampled else None,
        terms=terms,
        evaluations_per_batch=batch,
        summary=f"{_NAMES[layout.algorithm]}, as {layout.reason}. {how or 'Every prox is exact'}.",
    )
