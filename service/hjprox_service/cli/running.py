"""The steps that commands share: reading a job file, finding a job, following and reporting it."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from hjprox import Options, Result
from hjprox.display.progress import ProgressBar
from hjprox.display.text import MOST_ENTRIES, describe_result
from hjprox_client import Client, ConflictError, Job, JobState, NotFoundError, UnreachableError
from hjprox_client.files import FileError, JobFile, load_job, save_result
from hjprox_service.cli.exits import CommandError, ExitCode, for_status
from hjprox_service.cli.output import complain, print_json, say

# Shorter than this, a slip of the finger would too often name some other job.
_SHORTEST_PREFIX = 4


@contextmanager
def users_output_aside() -> Iterator[None]:
    """Send what users' code prints to standard error, where it can't spoil the answer."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(original, 1)
        os.close(original)


def read_job(path: Path, overrides: dict[str, Any]) -> JobFile:
    with users_output_aside():
        job = load_job(path)
    if "tolerance" in overrides:
        overrides = overrides | {"adapt_tolerance": False}
    return replace(job, options=Options(**dict(job.options) | overrides))


def send(client: Client, job: JobFile, name: str | None = None) -> Job:
    return client.submit(job.problem, name=job.name if name is None else name, **dict(job.options))


def find_job(client: Client, text: str) -> Job:
    """The job whose id is `text`, or the only one whose id starts with it."""
    if re.fullmatch(r"[\w-]+", text, re.ASCII):
        with suppress(NotFoundError):
            return client.job(text)
    found = []
    if len(text) >= _SHORTEST_PREFIX:
        found = [job for job in client.jobs() if job.id.startswith(text)]
    if len(found) > 1:
        raise CommandError(f"{len(found)} jobs have an id that starts with {text}; give more of it")
    if not found:
        raise CommandError(f"there is no job {text}; `hjprox jobs` lists them")
    return found[0]


def follow(job: Job) -> None:
    """Show progress until the job ends."""
    if job.state.ended:
        return
    if job.state is JobState.QUEUED and (reason := job.refresh().message):
        complain(reason)
    known = {k: v for k, v in job.info.options.items() if k in Options.model_fields}
    with ProgressBar(Options(**known)) as bar:
        for row in job.follow(after=max(job.info.history_rows - 1, 0)):
            bar(row)


def report(job: Job, output: Path | None, as_json: bool) -> ExitCode:
    """Print the result, or the best so far, and save it if asked."""
    try:
        result = job.best()
    except ConflictError:
        info = job.refresh()
        if as_json:
            print_json({"job": info.id, "status": info.state, "message": info.message})
        reason = "" if info.state is JobState.CANCELLED else info.message
        complain(f"Job {info.id} is {info.state}, and has no result. {reason}".rstrip())
        return ExitCode.FAILED if info.state is JobState.FAILED else ExitCode.UNCONVERGED
    try:
        if output:
            save_result(result, output, title=job.info.name)
    except FileError as error:
        # The disk may have filled during the run, and this may be the only copy.
        _print_result(job, result, as_json, result.x.size)
        complain(f"error: {error}")
        return ExitCode.FAILED
    _print_result(job, result, as_json, MOST_ENTRIES)
    if output:
        complain(f"Saved {output}.")
    return for_status(result.status)


def save_runs(job: Job, folder: Path) -> bool:
    """Returns whether all that the job has kept could be saved."""
    try:
        saved = job.download_runs(folder)
    except UnreachableError:
        raise
    except OSError as error:
        complain(f"error: the runs can't be saved in {folder}: {error}")
        return False
    names = ", ".join(place.name for place in saved)
    complain(f"Saved {names} in {folder}." if saved else "The job has kept no run of a program.")
    return True


def _print_result(job: Job, result: Result, as_json: bool, most_entries: int) -> None:
    if as_json:
        print_json({"job": job.id, **result.model_dump(mode="json")})
        return
    say(describe_result(result, most_entries))
    if result.failures and result.failures[0].message not in result.message:
        complain(f"\nThe first failure:\n{result.failures[0].message}")
