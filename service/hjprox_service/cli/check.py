"""`hjprox check`: what a job would do and cost, before a night is spent on it."""

import math
import os
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from hjprox_service.cli import parameters as p
from hjprox_service.cli.exits import ExitCode
from hjprox_service.cli.output import complain, duration, print_json, print_table, say

if TYPE_CHECKING:
    from hjprox.base.arrays import Array
    from hjprox.result import Comparison
    from hjprox_client.files import JobFile
    from hjprox_service.cli.forecast import Forecast
    from hjprox_service.cli.probe import Probe, Trial

# A longer output is shown by this many rows, spread over it. `--json` has them all.
_MOST_ROWS = 40


def check(
    file: p.File,
    workers: Annotated[
        int | None,
        Option(metavar="N", min=1, help="The workers to estimate for. Default: one a core."),
    ] = None,
    evaluate: Annotated[
        bool, Option(help="On this machine, run the simulator once and each black box five times.")
    ] = True,
    keep_runs: Annotated[
        Path | None,
        Option(metavar="DIR", file_okay=False, help="Keep the folder of a program's run here."),
    ] = None,
    objectives: p.Objectives = None,
    json: p.Json = False,
) -> None:
    """Validate a job, print its plan, try its start, and estimate its cost.

    It needs no service.
    """
    from hjprox.display.text import describe_plan
    from hjprox.planning.plan import make_plan
    from hjprox_service.cli.forecast import forecast
    from hjprox_service.cli.running import read_job

    job = read_job(file, {})
    workers = workers or os.cpu_count() or 1
    options = job.options.sized_for(workers)
    plan = make_plan(job.problem, options)
    if not json:
        shape = " x ".join(f"{side:,}" for side in job.problem.shape)
        say(f"{file} is valid. Unknowns: {shape}.\n\n{describe_plan(plan)}")
    probes, trial = _probe(job, objectives, keep_runs) if evaluate else ([], None)
    usable = all(each.failed < each.evaluations for each in probes) and not (
        trial and trial.failure
    )
    costs = {each.term: each.seconds_each for each in probes}
    costs |= {trial.term: trial.seconds} if trial else {}
    estimate = (
        forecast(plan, options, costs, workers, fits=bool(trial)) if costs and usable else None
    )
    if json:
        print_json(
            {
                "plan": plan.model_dump(mode="json"),
                "black_boxes": [each.model_dump(mode="json") for each in probes],
                "simulator": trial and trial.model_dump(mode="json"),
                "forecast": estimate and estimate.model_dump(mode="json"),
            }
        )
    else:
        _print_findings(probes, trial, estimate)
    raise Exit(ExitCode.OK if usable else ExitCode.FAILED)


def _probe(
    job: "JobFile", objectives: Path | None, keep_runs: Path | None
) -> "tuple[list[Probe], Trial | None]":
    from hjprox.problem import costly_parts
    from hjprox_service.cli.probe import probe
    from hjprox_service.cli.running import users_output_aside

    if sys.stderr.isatty() and costly_parts(job.problem):
        complain("\nTrying the start...")
    with users_output_aside():
        return probe(job.problem, job.options, objectives, keep_runs)


def _print_findings(
    probes: "list[Probe]", trial: "Trial | None", estimate: "Forecast | None"
) -> None:
    if trial:
        _print_trial(trial)
    for probe in probes:
        say("\n" + _describe_probe(probe))
    if estimate:
        say("\n" + _describe_forecast(estimate))


def _print_trial(trial: "Trial") -> None:
    say(f"\nThe simulator ran once, at the start, in {duration(trial.seconds)}.")
    for comparison in trial.comparisons:
        _print_comparison(comparison)
    compared = {comparison.output for comparison in trial.comparisons}
    for name, values in trial.outputs.items():
        if name not in compared:
            say(f"\nOutput {name}: {_describe_values(values)}")
    if trial.failure:
        say("\nIt failed:\n" + textwrap.indent(trial.failure, "  "))
    for warning in trial.warnings:
        say(f"warning: {warning}")


def _describe_values(values: "Array") -> str:
    if values.size == 1:
        return f"{values.item():.8g}"
    shape = " x ".join(f"{side:,}" for side in values.shape)
    return f"{shape} values, from {values.min():.6g} to {values.max():.6g}"


def _print_comparison(comparison: "Comparison") -> None:
    import numpy as np

    measured, at = comparison.measured, comparison.at
    residuals = comparison.residuals[~np.isnan(measured)].tolist()
    size = math.hypot(*residuals) / math.sqrt(len(residuals) or 1)
    say(
        f"\nOutput {comparison.output}, read by term {comparison.term}: {len(residuals):,} "
        f"measured, with residuals of root mean square {size:.3g}"
        + " sigma"
        * (comparison.sigma is not None)
    )
    rows = []
    for entry in np.unique(np.linspace(0, measured.size - 1, _MOST_ROWS).round().astype(int)):
        place = np.unravel_index(entry, measured.shape)
        labels = [str(index + 1) for index in place]
        if at is not None and at.ndim == 1:
            labels[0] = f"{at[place[0]]:.6g}"
        numbers = (comparison.simulated[place], measured[place], comparison.residuals[place])
        cells = [f"{number:.6g}" for number in numbers]
        rows.append([", ".join(labels), *(cells if cells[1] != "nan" else [cells[0], "-", "-"])])
    print_table(["entry" if at is None else "at", "simulated", "measured", "residual"], rows)
    if len(rows) < measured.size:
        say(f"These are {len(rows)} of {measured.size:,}. --json gives them all.")


def _describe_probe(probe: "Probe") -> str:
    lines = [
        f"Term {probe.term}, tried {probe.evaluations} times:",
        f"  cost     {duration(probe.seconds_each)} an evaluation",
    ]
    if probe.value is not None:
        lines.append(f"  value    {probe.value:.8g} at the start")
    if probe.noise is not None:
        noise = f"standard deviation {probe.noise:.2g}" if probe.noise else "none"
        lines.append(f"  noise    {noise}")
    lines += [f"  warning  {warning}" for warning in probe.warnings]
    if probe.first_failure:
        lines.append(f"  failed   {probe.failed} times, first with:")
        lines += [f"    {line}" for line in probe.first_failure.splitlines()]
    return "\n".join(lines)


def _describe_forecast(estimate: "Forecast") -> str:
    times = " to ".join(dict.fromkeys(map(duration, estimate.seconds)))
    counts = " to ".join(dict.fromkeys(f"{count:,}" for count in estimate.evaluations))
    workers = f"{estimate.workers:,} worker" + "s" * (estimate.workers > 1)
    return (
        f"Likely run time on {workers}: {times}, for {counts} evaluations.\n"
        f"A batch takes {duration(estimate.seconds_per_batch)}."
        + " The budget may end the run before it converges."
        * estimate.limited_by_budget
    )
