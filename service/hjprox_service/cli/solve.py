"""`hjprox solve`: one job from file to answer."""

import math
import os
import signal
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from hjprox_service.cli import parameters as p
from hjprox_service.cli.exits import CommandError, ExitCode
from hjprox_service.cli.output import complain

if TYPE_CHECKING:
    from hjprox_client import Client


def solve(
    file: p.File,
    output: p.Output = None,
    evaluations: Annotated[
        Path | None, Option(metavar="FILE", help="Save every evaluation as .csv or .npz.")
    ] = None,
    keep_runs: p.KeepRuns = None,
    seed: p.Seed = None,
    tolerance: p.Tolerance = None,
    max_evaluations: p.MaxEvaluations = None,
    max_iterations: p.MaxIterations = None,
    max_seconds: p.MaxSeconds = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Run on a service of its own, with this many workers.")
    ] = None,
    objectives: p.Objectives = None,
    data_dir: Annotated[
        Path | None,
        Option(metavar="DIR", help="Run on a service of its own, and keep the job here."),
    ] = None,
    url: p.Url = None,
    json: p.Json = False,
) -> None:
    """Run a job and print its result.

    With no service up, it starts one for this job alone. Ctrl-C gives the best point so far.
    """
    from hjprox.display.text import MOST_ENTRIES
    from hjprox.planning.plan import make_plan
    from hjprox_client.files.results import check_destination
    from hjprox_service.cli.running import follow, read_job, report, save_runs, send

    overrides = p.given(
        seed=seed,
        tolerance=tolerance,
        max_evaluations=max_evaluations,
        max_iterations=max_iterations,
        max_seconds=max_seconds,
    )
    request = read_job(file, overrides)
    # Options that don't fit the problem are refused here, with no wait for a service to start.
    make_plan(request.problem, request.options)
    if output:
        check_destination(output)
    if evaluations:
        check_destination(evaluations, p.EVALUATION_FORMATS)
    settings = p.given(workers=workers, objectives=objectives, data_dir=data_dir)
    private = _needs_own_service(url, settings)
    with ExitStack() as stack:
        _interrupt_on_signals(stack)
        job = send(_connect(stack, url, settings if private else None), request)
        abridged = math.prod(request.problem.shape) > MOST_ENTRIES and not json
        if private and abridged and not (output or data_dir):
            # The store goes with the service, and with it the only whole copy of the answer.
            output = Path(f"result-{job.id}.json")
        interrupted = False
        try:
            complain(f"Job {job.id}. {job.info.plan.summary}")
            follow(job)
        except KeyboardInterrupt:
            interrupted = True
            complain("Stopping, with the best point so far.")
            job.cancel()
        try:
            code = report(job, output, json)
        finally:
            if evaluations:
                complain(f"Saved {job.export_evaluations(evaluations)}.")
            if keep_runs and not save_runs(job, keep_runs):
                code = ExitCode.FAILED
    raise Exit(ExitCode.INTERRUPTED if interrupted else code)


def _interrupt_on_signals(stack: ExitStack) -> None:
    """Treat a batch scheduler's SIGTERM, and a closed terminal, as Ctrl-C. `nohup` still holds."""
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
            stack.callback(signal.signal, number, signal.SIG_DFL)


def _needs_own_service(url: str | None, settings: dict[str, Any]) -> bool:
    from hjprox_client import find_local_service

    if url and settings:
        flag = next(iter(settings)).replace("_", "-")
        raise CommandError(f"--{flag} sets up a service of its own, so it can't go with --url")
    return bool(settings) or not (url or os.environ.get("HJPROX_URL") or find_local_service())


def _connect(stack: ExitStack, url: str | None, settings: dict[str, Any] | None) -> "Client":
    from hjprox_client import Client

    if settings is None:
        return stack.enter_context(Client(url))

    from hjprox_service.server import temporary_service

    complain("Starting a service for this job.")
    service = stack.enter_context(temporary_service(**settings))
    return stack.enter_context(Client(service.url, token=service.token))
