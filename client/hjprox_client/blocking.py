"""`Client` and `Job`, for code that can wait."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from hjprox import Plan, Problem, Progress, Result
from hjprox.options import Estimator
from hjprox.single import SAMPLES, ProxEstimate, ProxFunction
from hjprox_client.asynchronous import AsyncClient, AsyncJob, summarise
from hjprox_client.models import Cluster, JobInfo, JobState
from hjprox_client.transport import BlockingTransport, run_blocking


class _NeverSuspends(AsyncClient):
    _transport = BlockingTransport


class Client:
    """A connection to an hjprox service. Threads may share it.

    `url` and `token` default to `HJPROX_URL` and `HJPROX_TOKEN`, and then to those of the service
    that runs on this machine. `timeout` bounds each request. A service that stops answering is
    retried, with backoff, for `retry_seconds`.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        timeout: float = 30.0,
        retry_seconds: float = 60.0,
    ) -> None:
        self._inner = _NeverSuspends(url, token=token, timeout=timeout, retry_seconds=retry_seconds)

    @property
    def url(self) -> str:
        return self._inner.url

    def submit(
        self,
        problem: Problem,
        *,
        name: str = "",
        idempotency_key: str | None = None,
        **options: Any,
    ) -> "Job":
        """Queue a job, with the options of `hjprox.solve`. On return it is on the service's disk.

        Submitting the same request under the same `idempotency_key` gives the first job again.
        """
        submitted = self._inner.submit(
            problem, name=name, idempotency_key=idempotency_key, **options
        )
        return Job(run_blocking(submitted))

    def plan(self, problem: Problem, **options: Any) -> Plan:
        """Validate a job and say how it would be solved. Nothing is evaluated."""
        return run_blocking(self._inner.plan(problem, **options))

    def prox(
        self,
        f: ProxFunction,
        x: Any,
        *,
        t: float,
        delta: float,
        samples: int = SAMPLES,
        seed: int | None = None,
        batched: bool = False,
        estimator: Estimator = "adaptive",
        name: str = "",
        idempotency_key: str | None = None,
    ) -> ProxEstimate:
        """`hjprox.prox` on the service's workers, with the same arguments and the same bits.

        The call is a job, which is removed once its answer is here. With an `idempotency_key` it
        is kept, so that a script's second run gets the first one's answer.
        """
        call = self._inner.prox(
            f,
            x,
            t=t,
            delta=delta,
            samples=samples,
            seed=seed,
            batched=batched,
            estimator=estimator,
            name=name,
            idempotency_key=idempotency_key,
        )
        return run_blocking(call)

    def job(self, id: str) -> "Job":
        return Job(run_blocking(self._inner.job(id)))

    def jobs(
        self, *, state: str | None = None, name: str | None = None, limit: int | None = None
    ) -> list["Job"]:
        """Newest first: those in `state`, and whose name contains `name`, if given."""
        found = run_blocking(self._inner.jobs(state=state, name=name, limit=limit))
        return [Job(job) for job in found]

    def cluster(self) -> Cluster:
        return run_blocking(self._inner.cluster())

    def objectives(self) -> list[str]:
        """The names that the operator registered, which any token may use."""
        return run_blocking(self._inner.objectives())

    def ready(self) -> bool:
        """Whether the service answers, with its store, coordinator and Ray all in order."""
        return run_blocking(self._inner.ready())

    def close(self) -> None:
        run_blocking(self._inner.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Client({self.url!r})"


class Job:
    """A job on a service. It runs on when this process ends."""

    def __init__(self, inner: AsyncJob) -> None:
        self._inner = inner

    @property
    def info(self) -> JobInfo:
        """The job as it was last seen. `refresh` asks again."""
        return self._inner.info

    @property
    def id(self) -> str:
        return self.info.id

    @property
    def state(self) -> JobState:
        return self.info.state

    def refresh(self) -> JobInfo:
        return run_blocking(self._inner.refresh())

    def follow(self, *, after: int = 0, timeout: float | None = None) -> Iterator[Progress]:
        """Each row of the history past the first `after`, as it comes, until the job ends."""
        rows = self._inner.follow(after=after, timeout=timeout)
        try:
            while True:
                yield run_blocking(rows.__anext__())
        except StopAsyncIteration:
            return
        finally:
            run_blocking(rows.aclose())

    def wait(self, timeout: float | None = None) -> JobInfo:
        """Wait until the job has ended, in whatever state, or raise `JobTimeoutError`."""
        return run_blocking(self._inner.wait(timeout))

    def result(self, timeout: float | None = None, *, progress: bool = False) -> Result:
        """Wait for the result, with a progress bar if asked. Raises `JobFailedError`."""
        return run_blocking(self._inner.result(timeout, progress=progress))

    def best(self) -> Result:
        """The best so far, with no wait. Raises `ConflictError` if the job has never started."""
        return run_blocking(self._inner.best())

    def history(self, *, points: int | None = None) -> list[Progress]:
        """The whole history, or at most `points` rows spread evenly over it."""
        return run_blocking(self._inner.history(points=points))

    def cancel(self) -> JobInfo:
        """Stop the job and kill its evaluations. What it has done is kept."""
        return run_blocking(self._inner.cancel())

    def resume(
        self,
        *,
        max_evaluations: int | None = None,
        max_iterations: int | None = None,
        max_seconds: float | None = None,
        tolerance: float | None = None,
    ) -> JobInfo:
        """Go on with a job that has ended. Budgets count from its start."""
        resumed = self._inner.resume(
            max_evaluations=max_evaluations,
            max_iterations=max_iterations,
            max_seconds=max_seconds,
            tolerance=tolerance,
        )
        return run_blocking(resumed)

    def restart(self, **options: Any) -> "Job":
        """A new job that starts from this one's best point, with these options changed."""
        return Job(run_blocking(self._inner.restart(**options)))

    def export_evaluations(self, path: str | os.PathLike[str]) -> Path:
        """Save each point, with its value or outputs, duration and error, as `.csv` or `.npz`."""
        return run_blocking(self._inner.export_evaluations(path))

    def download_runs(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Save the scratch folders of a program's best run and first failed ones, in `folder`."""
        return run_blocking(self._inner.download_runs(folder))

    def delete(self) -> None:
        """Remove the job and free its space. A running job must be cancelled first."""
        run_blocking(self._inner.delete())

    def __repr__(self) -> str:
        return f"<Job {summarise(self.info)}>"
