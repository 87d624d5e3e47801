"""Solving a problem in this process."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from hjprox.evaluation.kept import keeping_runs
from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Evaluator
from hjprox.options import Options
from hjprox.problem import Problem
from hjprox.result import Progress, Result, Status
from hjprox.solving.driver import Run


def solve(
    problem: Problem,
    *,
    evaluator: Evaluator | None = None,
    callback: Callable[[Progress], object] | None = None,
    progress: bool = False,
    keep_runs: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Result:
    """Minimise `problem`. The keyword arguments left over are the fields of `Options`.

    `evaluator` says where black boxes run: here by default, or on Ray with
    `hjprox_workers.RayEvaluator`. `callback` gets each row of the history, and stops the run by
    returning a true value. `progress` shows a bar. Ctrl-C returns the best point so far, with
    the status `cancelled`. For a simulator that is a program, `keep_runs` names a folder that
    gets the files of the best run and of the first failed ones.
    """
    if not isinstance(problem, Problem):
        raise TypeError("solve takes a Problem, as in hj.Problem(shape=3, terms=[hj.BlackBox(f)])")
    settings = Options(**options)
    if settings.samples == "auto":
        settings = settings.sized_for(getattr(evaluator, "workers", 1))
    with ExitStack() as stack:
        evaluator = evaluator or stack.enter_context(LocalEvaluator())
        kept = stack.enter_context(keeping_runs(evaluator, keep_runs)) if keep_runs else None
        run = Run(problem, settings, kept or evaluator)
        watchers = [callback] if callback else []
        if progress:
            from hjprox.display.progress import ProgressBar

            watchers.insert(0, stack.enter_context(ProgressBar(settings)))
        try:
            while not run.finished:
                seen = len(run.history)
                run.advance()
                if kept and run.best_x is not None:
                    kept.mark(run.best_x)
                if any(watch(row) for row in run.history[seen:] for watch in watchers):
                    return run.result(Status.CANCELLED, "Stopped by the callback.")
        except KeyboardInterrupt:
            return run.result(Status.CANCELLED, "Interrupted. `x` is the best point so far.")
        return run.result()
