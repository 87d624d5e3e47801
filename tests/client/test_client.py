"""`Client` and `AsyncClient` against the live service."""

import asyncio
import inspect
import pickle
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from pydantic import ValidationError

import hjprox as hj
from hjprox_client import (
    AsyncClient,
    AsyncJob,
    AuthenticationError,
    Client,
    ClientError,
    InvalidRequestError,
    Job,
    JobTimeoutError,
    NotFoundError,
    PermissionDeniedError,
)
from hjprox_service.tokens import create_token


def near(target):
    return hj.Problem(shape=len(target), terms=[hj.LeastSquares(target=target)])


def closure(target):
    return hj.Problem(
        shape=2, terms=[hj.BlackBox(lambda x: ((x - target) ** 2).sum() / 2), hj.L1()]
    )


def test_a_closure_is_solved_and_followed(client):
    job = client.submit(closure(np.array([3, 0.5])), name="closure", seed=0)
    followed = [row.model_dump_json() for row in job.follow(timeout=120)]
    assert job.state == "finished" and "'closure' finished" in repr(job)

    result = client.job(job.id).result(timeout=0)
    np.testing.assert_allclose(result.x, [2, 0], atol=5e-3)
    for rows in (result.history, job.history(), [*result.history[:2], *job.follow(after=2)]):
        assert [row.model_dump_json() for row in rows] == followed
    assert [row.iteration for row in job.history(points=1)] == [result.history[-1].iteration]


def test_progress_is_shown_on_request(client, capsys):
    result = client.submit(closure(np.ones(2)), seed=0).result(120, progress=True)
    shown = capsys.readouterr()
    assert f"{result.history[-1].evaluations:,} evaluations" in shown.err and not shown.out


def test_a_timeout_leaves_the_job_running(client):
    job = client.submit(hj.Problem(shape=2, terms=[hj.BlackBox(lambda x: time.sleep(600))]))
    for wait in (job.result, job.wait, lambda timeout: list(job.follow(timeout=timeout))):
        with pytest.raises(JobTimeoutError, match=job.id):
            wait(0.1)
    assert not job.refresh().state.ended
    job.cancel()
    assert job.wait(120).state == "cancelled"


def test_large_arrays_upload_themselves(client, http):
    rng = np.random.default_rng(0)
    dense, sparse = rng.random((600, 30)), sp.random_array((900, 30), density=0.5, rng=rng)
    terms = [
        hj.LeastSquares(operator=matrix, target=matrix @ np.ones(30)) for matrix in (dense, sparse)
    ]
    problem = hj.Problem(shape=30, terms=terms)
    job = client.submit(problem)
    sent = http.get(f"/v1/jobs/{job.id}/request").json()["problem"]["terms"]
    assert [list(term["operator"]) for term in sent] == [["sha256"]] * 2
    np.testing.assert_array_equal(job.result(120).x, hj.solve(problem).x)


def test_a_warm_start_travels(client):
    problem = hj.Problem(shape=3, terms=[hj.L2(target=[5, 6, 7]), hj.L1(weight=0.1)])
    first = client.submit(problem).result(120)
    again = client.submit(problem, warm_start=first, max_iterations=1).result(120)
    np.testing.assert_array_equal(again.x, hj.solve(problem, warm_start=first, max_iterations=1).x)


def test_jobs_are_listed_across_pages(server, monkeypatch):
    monkeypatch.setattr("hjprox_client.asynchronous._JOBS_PER_PAGE", 2)
    with server.client(token=create_token(server.data_dir, "lister")) as client:
        ids = [client.submit(near([1]), name=f"fit {n} & co").id for n in range(5)][::-1]
        assert [job.id for job in client.jobs()] == ids
        assert [job.id for job in client.jobs(limit=3)] == ids[:3]
        assert [job.id for job in client.jobs(name="4 & c")] == ids[:1]
        assert client.jobs(state="failed") == []


def test_errors_are_typed(server, client):
    with server.client(token="wrong") as stranger, pytest.raises(AuthenticationError):
        stranger.submit(near(np.ones(20_000)))
    plain = server.client(token=create_token(server.data_dir, "no-code"))
    with plain, pytest.raises(PermissionDeniedError, match="`code` scope"):
        plain.submit(closure(0))
    for no_job in ("0123", "", "..", "../cluster", "a?b#c"):
        with pytest.raises(NotFoundError):
            client.job(no_job)
    with pytest.raises(ValidationError, match="max_evaluations"):
        client.submit(near([1]), max_evaluation=5)
    with pytest.raises(InvalidRequestError, match="least that would do") as refused:
        client.submit(closure(0), max_evaluations=1)
    copy = pickle.loads(pickle.dumps(refused.value))
    assert (copy.status, copy.field, str(copy)) == (
        422,
        "options.max_evaluations",
        str(refused.value),
    )


def test_what_cannot_be_sent_says_why(client, server):
    generator = (n for n in range(3))
    with pytest.raises(ClientError, match="cannot pickle 'generator'"):
        client.submit(hj.Problem(shape=1, terms=[hj.BlackBox(lambda x: next(generator))]))
    with pytest.raises(ClientError) as refused:
        server.client(token="sesame\nX-Other: 1")
    assert "sesame" not in str(refused.value)


def test_threads_share_a_client_and_a_key_gives_one_job(client):
    key = f"shared \N{SNOWMAN} {time.time()}"
    with ThreadPoolExecutor(6) as threads:
        jobs = list(threads.map(lambda _: client.submit(near([1]), idempotency_key=key), range(6)))
    assert len({job.id for job in jobs}) == 1


def test_the_async_client_follows_jobs_side_by_side(server):
    async def solve(client, target):
        job = await client.submit(near([target]))
        rows = [row async for row in job.follow(timeout=120)]
        result = await job.result()
        assert len(rows) == len(result.history) > 0
        await job.delete()
        return result.x.item()

    async def main():
        async with AsyncClient(server.url, token=server.token) as client:
            answers = await asyncio.gather(*(solve(client, target) for target in range(1, 5)))
        # The blocking client works inside a running loop too, as it must in a notebook.
        with server.client() as blocking:
            assert blocking.ready()
        return answers

    assert asyncio.run(main()) == pytest.approx([1, 2, 3, 4], abs=1e-3)


@pytest.mark.parametrize(("blocking", "awaited"), [(Client, AsyncClient), (Job, AsyncJob)])
def test_both_clients_take_the_same_arguments(blocking, awaited):
    def methods(cls):
        found = inspect.getmembers(cls, inspect.isfunction)
        return {n: inspect.signature(f).parameters for n, f in found if not n.startswith("_")}

    assert methods(blocking) == methods(awaited)


def test_importing_the_sdk_loads_neither_ray_nor_fastapi():
    code = "import sys, hjprox_client; print(*{'ray', 'fastapi', 'sqlalchemy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
