"""Reports in words, for reprs and terminals."""

import math
import textwrap

import numpy as np

from hjprox.base.reprs import in_words
from hjprox.display.parts import Table
from hjprox.display.tables import summarise, verdict
from hjprox.result import Plan, PlannedTerm, Progress, Result

# Past this many entries, `x` is shown by its corners, so that a result fits one screen.
MOST_ENTRIES = 100
_LINE_WIDTH = 88
_LABEL_WIDTH = 9


def _objective(result: Result) -> str:
    error = f" +/- {result.standard_error:.2g}" if result.standard_error > 0 else ""
    return f"{result.fun:.10g}{error}"


def _evaluations(result: Result) -> str:
    failed = f" ({result.failed_evaluations:,} failed)" if result.failed_evaluations else ""
    return f"{result.nfev:,}{failed}"


def run_facts(result: Result) -> list[tuple[str, str]]:
    """The run's figures under names that need no knowledge of `Result`."""
    facts = [
        ("objective", _objective(result)),
        ("precision", f"{result.precision:.1g}" if result.precision > 0 else ""),
        ("violation", f"{result.violation:.3g}" if result.violation > 0 else ""),
        ("evaluations", _evaluations(result)),
        ("iterations", f"{result.nit:,}"),
        ("seed", str(result.seed)),
    ]
    return [(label, text) for label, text in facts if text]


@in_words.register(Result)
def describe_result(result: Result, most_entries: int = MOST_ENTRIES) -> str:
    tables = map(describe_table, summarise(result, most_entries))
    return "\n\n".join([_describe_run(result, most_entries), *tables])


def describe_table(table: Table) -> str:
    lines = [[" ".join(cell.split()) for cell in row] for row in (table.header, *table.rows) if row]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = ["<" if n in table.words else ">" for n in range(len(widths))]
    rows = ("  ".join(map("{:{}{}}".format, line, sides, widths)).rstrip() for line in lines)
    notes = (textwrap.fill(note, _LINE_WIDTH - 2, subsequent_indent="  ") for note in table.notes)
    return table.title + "\n" + textwrap.indent("\n".join([*rows, *notes]), "  ")


def _describe_run(result: Result, most_entries: int) -> str:
    rows = [("status", result.status.value), ("success", str(result.success))]
    if message := verdict(result.status, result.message):
        rows.append(("message", message))
    rows.append(("fun", _objective(result)))
    if not (result.estimates or result.uncertainty):  # Else a table shows it.
        width = _LINE_WIDTH - _LABEL_WIDTH
        x = np.array2string(result.x, precision=6, threshold=most_entries, max_line_width=width)
        rows.append(("x", x))
    if result.violation > 0:
        rows.append(("violation", f"{result.violation:.3g}"))
    rows += [
        ("nit", f"{result.nit:,}"),
        ("nfev", _evaluations(result)),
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
