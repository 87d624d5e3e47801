"""`AsyncClient` and `AsyncJob`. They hold the logic, which `Client` and `Job` run too."""

import os
import re
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Any, ClassVar, Self
from urllib.parse import quote

import httpx

from hjprox import Options, Plan, Problem, Progress, Result
from hjprox.display.progress import ProgressBar
from hjprox.evaluation.kept import unpack
from hjprox.options import Estimator
from hjprox.single import SAMPLES, ProxEstimate, ProxFunction, ProxRequest, as_black_box
from hjprox_client.connection import Connection
from hjprox_client.errors import ApiError, ClientError, ConflictError, JobFailedError, NotFoundError
from hjprox_client.events import job_events
from hjprox_client.models import (
    Cluster,
    HistoryPage,
    JobInfo,
    JobPage,
    JobState,
    KeptRunNames,
    Objectives,
)
from hjprox_client.prox import ProxCalls
from hjprox_client.submission import Submission, key_headers
from hjprox_client.transport import AsyncTransport, BlockingTransport

_JOBS_PER_PAGE = 1_000
_ROWS_PER_PAGE = 10_000


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


class AsyncClient:
    """`Client` for asyncio: the same arguments and methods, awaited."""

    _transport: ClassVar[type[AsyncTransport | BlockingTransport]] = AsyncTransport

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        timeout: float = 30.0,
        retry_seconds: float = 60.0,
    ) -> None:
        self._connection = Connection(self._transport, url, token, timeout, retry_seconds)
        self._prox_calls = ProxCalls(self._connection)

    @property
    def url(self) -> str:
        return self._connection.url

    async def submit(
        self,
        problem: Problem,
        *,
        name: str = "",
        idempotency_key: str | None = None,
        **options: Any,
    ) -> "AsyncJob":
        info = await Submission(problem, options, name).queue(self._connection, idempotency_key)
        return AsyncJob(self._connection, info)

    async def plan(self, problem: Problem, **options: Any) -> Plan:
        return await Submission(problem, options).send(self._connection, "/v1/plans", Plan)

    async def prox(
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
        box = as_black_box(f, batched)
        call = ProxRequest(
            f=box, x=x, t=t, delta=delta, samples=samples, seed=seed, estimator=estimator
        )
        return await self._prox_calls.make(call, name, idempotency_key)

    async def job(self, id: str) -> "AsyncJob":
        # Dots are escaped too, and an empty id is a space, so that no id names another route.
        path = "/v1/jobs/" + quote(id or " ", safe="").replace(".", "%2E")
        return AsyncJob(self._connection, await self._connection.fetch(JobInfo, "GET", path))

    async def jobs(
        self, *, state: str | None = None, name: str | None = None, limit: int | None = None
    ) -> list["AsyncJob"]:
        found: list[JobInfo] = []
        cursor = None
        while limit is None or len(found) < limit:
            size = _JOBS_PER_PAGE if limit is None else min(_JOBS_PER_PAGE, limit - len(found))
            params = _given(state=state, name=name, limit=size, cursor=cursor)
            page = await self._connection.fetch(JobPage, "GET", "/v1/jobs", params=params)
            found += page.jobs
            if (cursor := page.next) is None:
                break
        return [AsyncJob(self._connection, info) for info in found]

    async def cluster(self) -> Cluster:
        return await self._connection.fetch(Cluster, "GET", "/v1/cluster")

    async def objectives(self) -> list[str]:
        return (await self._connection.fetch(Objectives, "GET", "/v1/objectives")).objectives

    async def ready(self) -> bool:
        try:
            async with self._connection.stream("GET", "/readyz"):
                return True
        except (ApiError, httpx.TransportError):
            return False

    async def close(self) -> None:
        await self._connection.transport.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"AsyncClient({self.url!r})"


class AsyncJob:
    """`Job` for asyncio: the same methods, awaited. `follow` is for `async for`."""

    def __init__(self, connection: Connection, info: JobInfo) -> None:
        self._connection = connection
        self._path = f"/v1/jobs/{info.id}"
        self.info = info

    @property
    def id(self) -> str:
        return self.info.id

    @property
    def state(self) -> JobState:
        return self.info.state

    async def _update(self, method: str, action: str = "", **content: Any) -> JobInfo:
        self.info = await self._connection.fetch(JobInfo, method, self._path + action, **content)
        return self.info

    async def refresh(self) -> JobInfo:
        return await self._update("GET")

    async def follow(
        self, *, after: int = 0, timeout: float | None = None
    ) -> AsyncGenerator[Progress, None]:
        events = job_events(self._connection, self.id, after=after, timeout=timeout)
        async with aclosing(events):
            async for event in events:
                if isinstance(event, Progress):
                    yield event
                else:
                    self.info = event

    async def _watch(self, timeout: float | None, show: Callable[[Progress], object]) -> None:
        async for event in job_events(self._connection, self.id, after=None, timeout=timeout):
            if isinstance(event, JobInfo):
                if event.progress:
                    show(event.progress)
                self.info = event

    async def wait(self, timeout: float | None = None) -> JobInfo:
        await self._watch(timeout, lambda _: None)
        return self.info

    async def result(self, timeout: float | None = None, *, progress: bool = False) -> Result:
        if progress:
            known = {k: v for k, v in self.info.options.items() if k in Options.model_fields}
            with ProgressBar(Options(**known)) as bar:
                await self._watch(timeout, bar)
        else:
            await self.wait(timeout)
        if self.state != JobState.FAILED:
            return await self.best()
        best = None
        with suppress(ConflictError):
            best = await self.best()
        raise JobFailedError(self.info, best)

    async def best(self) -> Result:
        return await self._connection.result(f"{self._path}/result")

    async def history(self, *, points: int | None = None) -> list[Progress]:
        rows: list[Progress] = []
        after: int | None = 0
        while after is not None:
            params = _given(after=after, limit=_ROWS_PER_PAGE, points=points)
            path = f"{self._path}/history"
            page = await self._connection.fetch(HistoryPage, "GET", path, params=params)
            rows += page.rows
            after = page.next
        return rows

    async def cancel(self) -> JobInfo:
        return await self._update("POST", "/cancel")

    async def resume(
        self,
        *,
        max_evaluations: int | None = None,
        max_iterations: int | None = None,
        max_seconds: float | None = None,
        tolerance: float | None = None,
    ) -> JobInfo:
        budget = _given(
            max_evaluations=max_evaluations, max_iterations=max_iterations, max_seconds=max_seconds
        )
        return await self._update("POST", "/resume", json=budget | _given(tolerance=tolerance))

    async def restart(self, **options: Any) -> "AsyncJob":
        changes = Options(**options).model_dump(mode="json", include=set(options))
        path, headers = f"{self._path}/restart", key_headers(None)
        info = await self._connection.fetch(JobInfo, "POST", path, json=changes, headers=headers)
        return AsyncJob(self._connection, info)

    async def export_evaluations(self, path: str | os.PathLike[str]) -> Path:
        target = Path(path)
        params = {"format": target.suffix.lower().lstrip(".")}
        if params["format"] not in ("csv", "npz"):
            raise ValueError(f"evaluations are exported as .csv or .npz, not as {target.name!r}")
        partial = target.with_name(f".{target.name}.part")
        connection, route = self._connection, f"{self._path}/evaluations"
        retries = connection.retries()
        try:
            while True:
                async with retries, connection.stream("GET", route, params=params) as response:
                    with partial.open("wb") as file:
                        async for chunk in connection.transport.chunks(response):
                            file.write(chunk)
                    return partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    async def download_runs(self, folder: str | os.PathLike[str]) -> list[Path]:
        kept = await self._connection.fetch(KeptRunNames, "GET", f"{self._path}/runs")
        route, places = f"{self._path}/run", []
        for name in kept.runs:
            if not re.fullmatch(r"[\w-]+", name):
                raise ClientError(f"the service names a run {name!r}, which is no folder's name")
            # A running job may have replaced it since.
            with suppress(NotFoundError):
                run = await self._connection.request("GET", route, params={"name": name})
                unpack(run.content, Path(folder, name))
                places.append(Path(folder, name))
        return places

    async def delete(self) -> None:
        # A retry finds it gone, if only the answer to the first attempt was lost.
        with suppress(NotFoundError):
            await self._connection.request("DELETE", self._path)

    def __repr__(self) -> str:
        return f"<AsyncJob {summarise(self.info)}>"


def summarise(job: JobInfo) -> str:
    words = [job.id, *([repr(job.name)] if job.name else []), job.state.value]
    if job.progress:
        words.append(f"objective={job.progress.objective:.6g}")
        words.append(f"evaluations={job.progress.evaluations}")
    return " ".join(words)
