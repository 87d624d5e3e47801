"""Reports in words, for reprs and terminals."""

import math

import numpy as np

from hjprox.base.reprs import in_words
from hjprox.result import Plan, PlannedTerm, Progress, Result

# Past this many entries, `x` is shown by its corners, so that a result fits one screen.
MOST_ENTRIES = 100
_LINE_WIDTH = 88
_LABEL_WIDTH = 9


@in_words.register(Result)
def describe_result(result: Result, most_entries: int = MOST_ENTRIES) -> str:
    fun = f"{result.fun:.10g}"
    if result.standard_error > 0:
        fun += f" +/- {result.standard_error:.2g}"
    x = np.array2string(
        result.x,
        precision=6,
        threshold=most_entries,
        max_line_width=_LINE_WIDTH - _LABEL_WIDTH,
    )
    rows = [
        ("status", result.status.value),
        ("success", str(result.success)),
        ("message", result.message),
        ("fun", fun),
        ("x", x),
    ]
    if result.violation > 0:
        rows.append(("violation", f"{result.violation:.3g}"))
    failed = f" ({result.failed_evaluations:,} failed)" if result.failed_evaluations else ""
    rows += [
        ("nit", f"{result.nit:,}"),
        ("nfev", f"{result.nfev:,}{failed}"),
        ("algorithm", result.plan.algorithm),
        ("seed", str(result.seed)),
        *(("warning", warning) for warning in result.warnings),
    ]
    if result.failures:
        first = result.failures[0]
        point = np.array2string(first.point, precision=6, threshold=most_entries)
        cause = first.message.strip().rpartition("\n")[2]
        rows.append(("failure", f"term {first.term} at {point}\n{cause}"))
    indent = "\n" + " " * (_LABEL_WIDTH + 2)
    return "\n".join(
        f"{label:>{_LABEL_WIDTH}}: " + text.replace("\n", indent) for label, text in rows
    )


@in_words.register(Plan)
def describe_plan(plan: Plan) -> str:
    width = max((len(term.kind) for term in plan.terms), default=0)
    terms = [f"  term {term.term}: {term.kind:<{width}}  {_use(term)}" for term in plan.terms]
    return "\n".join([plan.summary, *terms])


def _use(term: PlannedTerm) -> str:
    if not term.sampled:
        return f"{term.role}, exact"
    blocks = f" in {term.blocks:,} blocks" if term.blocks > 1 else ""
    return f"{term.role}, sampled{blocks}, {term.evaluations_per_batch:,} evaluations a batch"


def describe_progress(progress: Progress, *, brief: bool = False) -> str:
    """The figures of one row of the history, less those that aren't known yet."""
    parts = [] if brief and progress.evaluations else [f"iteration {progress.iteration:,}"]
    if progress.evaluations:
        parts.append(f"{progress.evaluations:,} evaluations")
    if math.isfinite(progress.objective):
        parts.append(f"objective {progress.objective:.{6 if brief else 8}g}")
    if math.isfinite(progress.residual):
        parts.append(f"residual {progress.residual:.1e}")
    return ", ".join(parts)
