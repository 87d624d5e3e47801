"""The commands for jobs on a running service."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Exit, Option

from hjprox_service.cli import parameters as p
from hjprox_service.cli.exits import ExitCode
from hjprox_service.cli.output import complain, duration, print_json, print_table, say

if TYPE_CHECKING:
    from hjprox_client import JobInfo

_State = Literal["queued", "running", "finished", "failed", "cancelled"]
_LONGEST_NAME = 32


def submit(
    file: p.File,
    name: Annotated[str | None, Option(metavar="TEXT", help="In place of the file's own.")] = None,
    seed: p.Seed = None,
    tolerance: p.Tolerance = None,
    max_evaluations: p.MaxEvaluations = None,
    max_iterations: p.MaxIterations = None,
    max_seconds: p.MaxSeconds = None,
    url: p.Url = None,
    json: p.Json = False,
) -> None:
    """Queue a job and print its id."""
    from hjprox_client import Client
    from hjprox_service.cli.running import read_job, send

    overrides = p.given(
        seed=seed,
        tolerance=tolerance,
        max_evaluations=max_evaluations,
        max_iterations=max_iterations,
        max_seconds=max_seconds,
    )
    request = read_job(file, overrides)
    with Client(url) as client:
        job = send(client, request, name)
    if json:
        print_json(job.info.model_dump(mode="json"))
    else:
        say(job.id)


def jobs(
    state: Annotated[_State | None, Option(help="Only those in this state.")] = None,
    name: Annotated[
        str | None, Option(metavar="TEXT", help="Only those whose name holds this.")
    ] = None,
    limit: Annotated[int, Option(metavar="N", min=1, help="The most to list.")] = 50,
    url: p.Url = None,
    json: p.Json = False,
) -> None:
    """List jobs, newest first."""
    from hjprox_client import Client

    with Client(url) as client:
        found = [job.info for job in client.jobs(state=state, name=name, limit=limit + 1)]
    if json:
        print_json([info.model_dump(mode="json") for info in found[:limit]])
    else:
        header = ("ID", "NAME", "STATE", "STATUS", "EVALUATIONS", "OBJECTIVE", "TIME", "SUBMITTED")
        print_table(header, [_row(info) for info in found[:limit]])
    if len(found) > limit:
        complain("There are more; raise --limit to see them.")


def _row(info: "JobInfo") -> tuple[str, ...]:
    name = info.name if len(info.name) <= _LONGEST_NAME else info.name[: _LONGEST_NAME - 3] + "..."
    return (
        info.id,
        name or "-",
        info.state,
        info.status or "-",
        f"{info.progress.evaluations if info.progress else info.failed_evaluations:,}",
        f"{info.progress.objective:.8g}" if info.progress else "-",
        duration(info.seconds) if info.started_at else "-",
        f"{info.created_at.astimezone():%Y-%m-%d %H:%M}",
    )


def watch(job: p.JobId, output: p.Output = None, url: p.Url = None, json: p.Json = False) -> None:
    """Follow a job to its end, and print its result.

    Ctrl-C leaves the job running.
    """
    from hjprox_client import Client
    from hjprox_client.files.results import check_destination
    from hjprox_service.cli.running import find_job, follow, report

    if output:
        check_destination(output)
    with Client(url) as client:
        found = find_job(client, job)
        try:
            follow(found)
        except KeyboardInterrupt:
            complain(f"The job goes on. To stop it: hjprox cancel {found.id}")
            raise Exit(ExitCode.INTERRUPTED) from None
        raise Exit(report(found, output, json))


def result(
    job: p.JobId,
    output: p.Output = None,
    keep_runs: p.KeepRuns = None,
    url: p.Url = None,
    json: p.Json = False,
) -> None:
    """Print a job's result, or its best point so far."""
    from hjprox_client import Client
    from hjprox_client.files.results import check_destination
    from hjprox_service.cli.running import find_job, report, save_runs

    if output:
        check_destination(output)
    with Client(url) as client:
        found = find_job(client, job)
        code = report(found, output, json)
        if keep_runs and not save_runs(found, keep_runs):
            code = ExitCode.FAILED
    raise Exit(code)


def evaluations(
    job: p.JobId,
    file: Annotated[Path, Argument(metavar="FILE", help="Where to save them: .csv or .npz.")],
    url: p.Url = None,
    json: p.Json = False,
) -> None:
    """Save every evaluation of a job's simulator and black boxes.

    Each has its point, value or outputs, duration and error.
    """
    from hjprox_client import Client
    from hjprox_client.files.results import check_destination
    from hjprox_service.cli.running import find_job

    check_destination(file, p.EVALUATION_FORMATS)
    with Client(url) as client:
        found = find_job(client, job)
        found.export_evaluations(file)
    if json:
        print_json({"job": found.id, "file": str(file)})
    else:
        complain(f"Saved {file}.")


def cancel(job: p.JobId, url: p.Url = None, json: p.Json = False) -> None:
    """Stop a job. Its best point and evaluations are kept."""
    from hjprox_client import Client
    from hjprox_service.cli.running import find_job

    with Client(url) as client:
        _print_state(find_job(client, job).cancel(), json)


def resume(
    job: p.JobId,
    tolerance: p.Tolerance = None,
    max_evaluations: p.MaxEvaluations = None,
    max_iterations: p.MaxIterations = None,
    max_seconds: p.MaxSeconds = None,
    url: p.Url = None,
    json: p.Json = False,
) -> None:
    """Go on with a job that has ended, perhaps with another budget or tolerance."""
    from hjprox_client import Client
    from hjprox_service.cli.running import find_job

    with Client(url) as client:
        info = find_job(client, job).resume(
            max_evaluations=max_evaluations,
            max_iterations=max_iterations,
            max_seconds=max_seconds,
            tolerance=tolerance,
        )
    _print_state(info, json)


def delete(job: p.JobId, url: p.Url = None, json: p.Json = False) -> None:
    """Remove a job for good, with its result and evaluations."""
    from hjprox_client import Client
    from hjprox_service.cli.running import find_job

    with Client(url) as client:
        found = find_job(client, job)
        found.delete()
    if json:
        print_json({"job": found.id, "deleted": True})
    else:
        say(f"{found.id} deleted")


def _print_state(info: "JobInfo", as_json: bool) -> None:
    if as_json:
        print_json(info.model_dump(mode="json"))
    else:
        say(f"{info.id} {info.state}")
