"""`hjprox solve`: one job from file to answer."""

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
    from hjprox_client.files.results import check_destination
    from hjprox_service.cli.running import follow, read_job, report, send

    overrides = p.given(
        seed=seed,
        tolerance=tolerance,
        max_evaluations=max_evaluations,
        max_iterations=max_iterations,
        max_seconds=max_seconds,
    )
    request = read_job(file, overrides)
    if output:
        check_destination(output)
    if evaluations:
        check_destination(evaluations, p.EVALUATION_FORMATS)
    # A batch scheduler ends a job that is out of time with SIGTERM.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        settings = p.given(workers=workers, objectives=objectives, data_dir=data_dir)
        job = send(_connect(stack, url, settings), request)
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
    raise Exit(ExitCode.INTERRUPTED if interrupted else code)


def _connect(stack: ExitStack, url: str | None, settings: dict[str, Any]) -> "Client":
    from hjprox_client import Client, find_local_service

    if url and settings:
        flag = next(iter(settings)).replace("_", "-")
        raise CommandError(f"--{flag} sets up a service of its own, so it can't go with --url")
    if not settings and (url or os.environ.get("HJPROX_URL") or find_local_service()):
        return stack.enter_context(Client(url))

    from hjprox_service.server import temporary_service

    complain("Starting a service for this job.")
    service = stack.enter_context(temporary_service(**{"workers": None, **settings}))
    return stack.enter_context(Client(service.url, token=service.token))
