"""`hjprox check`: what a job would do and cost, before a night is spent on it."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from hjprox_service.cli import parameters as p
from hjprox_service.cli.exits import ExitCode
from hjprox_service.cli.output import complain, duration, print_json, say

if TYPE_CHECKING:
    from hjprox_client.files import JobFile
    from hjprox_service.cli.forecast import Forecast
    from hjprox_service.cli.probe import Probe


def check(
    file: p.File,
    workers: Annotated[
        int | None,
        Option(metavar="N", min=1, help="The workers to estimate for. Default: one a core."),
    ] = None,
    evaluate: Annotated[
        bool, Option(help="Try each black box five times, on this machine.")
    ] = True,
    objectives: p.Objectives = None,
    json: p.Json = False,
) -> None:
    """Validate a job, print its plan, and estimate its cost.

    It needs no service.
    """
    from hjprox.display.text import describe_plan
    from hjprox.planning.plan import make_plan
    from hjprox_service.cli.forecast import forecast
    from hjprox_service.cli.running import read_job

    job = read_job(file, {})
    plan = make_plan(job.problem, job.options)
    if not json:
        shape = " x ".join(f"{side:,}" for side in job.problem.shape)
        say(f"{file} is valid. Unknowns: {shape}.\n\n{describe_plan(plan)}")
    probes = _probe(job, objectives) if evaluate else []
    usable = all(probe.failed < probe.evaluations for probe in probes)
    costs = {probe.term: probe.seconds_each for probe in probes}
    workers = workers or os.cpu_count() or 1
    estimate = forecast(plan, job.options, costs, workers) if probes and usable else None
    if json:
        print_json(
            {
                "plan": plan.model_dump(mode="json"),
                "black_boxes": [probe.model_dump(mode="json") for probe in probes],
                "forecast": estimate and estimate.model_dump(mode="json"),
            }
        )
    else:
        for probe in probes:
            say("\n" + _describe_probe(probe))
        if estimate:
            say("\n" + _describe_forecast(estimate))
    raise Exit(ExitCode.OK if usable else ExitCode.FAILED)


def _probe(job: "JobFile", objectives: Path | None) -> "list[Probe]":
    from hjprox import BlackBox
    from hjprox_service.cli.probe import probe_black_boxes
    from hjprox_service.cli.running import users_output_aside

    if sys.stderr.isatty() and any(isinstance(term, BlackBox) for term in job.problem.terms):
        complain("\nTrying each black box...")
    with users_output_aside():
        return list(probe_black_boxes(job.problem, job.options, objectives))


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
