"""How many workers a job can keep busy, and what would keep more of them busy."""

import math

from hjprox.options import Options
from hjprox.problem import Problem, costly_parts
from hjprox.result import Plan
from hjprox.terms.simulator import Costly


def _calls(part: Costly, count: int) -> int:
    """A worker makes one call at a time. A batched call takes the root of the batch's points."""
    return math.ceil(count / math.ceil(math.sqrt(count))) if part.batched else count


def _advice(parts: list[Costly], options: Options) -> str:
    if options.samples == "auto":
        return '`samples="auto"` widens the batch to the pool when the run starts.'
    if options.estimator != "adaptive":
        wider = "A larger `samples`"
    elif all(part.gradient and not part.noisy for part in parts):
        wider = "More `starts`"
    else:
        wider = 'A larger `samples`, `samples="auto"` or more `starts`'
    split = ", and so would `batched=False`" if any(part.batched for part in parts) else ""
    return f"{wider} would use more{split}."


def with_workers(plan: Plan, problem: Problem, options: Options) -> Plan:
    """The plan, with its `workers` and a word on them. Only users' own code runs on workers."""
    parts = costly_parts(problem)
    counts = {term.term: term.evaluations_per_batch for term in plan.terms if term.term in parts}
    counts = {term: count for term, count in counts.items() if count}
    if not counts:
        return plan
    if options.estimator == "adaptive":
        workers = sum(_calls(parts[term], count) for term, count in counts.items())
    else:  # One prox follows another, and the value at the step's point follows them all.
        workers = max(_calls(parts[term], count - 1) for term, count in counts.items())
    busy = f"A batch can keep {workers} worker{'s' * (workers > 1)} busy."
    advice = _advice([parts[term] for term in counts], options)
    return plan.model_copy(
        update={"workers": workers, "summary": f"{plan.summary} {busy} {advice}"}
    )
