import ctypes
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

import hjprox as hj
from hjprox_workers import fleet, scheduler, stranding
from hjprox_workers.errors import Cancelled


def held(x, folder):
    """Leaves its process's id in the folder, then waits there for `go`."""
    Path(folder, f"pid-{os.getpid()}").touch()
    while not Path(folder, "go").exists():
        time.sleep(0.01)
    return x[0]


@pytest.fixture
def holding(pool, job, batch, wait_for, tmp_path):
    """A batch of six, with both workers stuck on it: its future, outcomes so far and processes."""
    outcomes = {}

    def consume():
        box = hj.BlackBox(held, params={"folder": str(tmp_path)})
        for index, outcome in job.evaluate(batch(box, range(6))):
            outcomes[index] = outcome.values[0, 0]

    with ThreadPoolExecutor() as threads:
        future = threads.submit(consume)
        try:
            wait_for(lambda: len(list(tmp_path.glob("pid-*"))) == 2)
            yield future, outcomes, [int(path.name[4:]) for path in tmp_path.glob("pid-*")]
        finally:
            job.cancel()


def test_cancel_frees_hanging_workers(pool, job, holding, wait_for, run):
    future, _, pids = holding
    actors = {worker.pid for worker in pool.status().workers}
    job.cancel()
    with pytest.raises(Cancelled):
        future.result(30)
    wait_for(lambda: not pool.status().busy and not any(map(psutil.pid_exists, pids)), 30)
    assert {worker.pid for worker in pool.status().workers} == actors
    with pytest.raises(Cancelled):
        run(job, hj.BlackBox(np.sum), [1])


def test_drain_keeps_what_is_under_way_and_starts_nothing(job, holding, tmp_path):
    future, outcomes, _ = holding
    job.drain()
    (tmp_path / "go").touch()
    with pytest.raises(Cancelled):
        future.result(30)
    assert outcomes == {0: 0, 1: 1}


def test_a_killed_workers_evaluation_is_made_again(pool, holding, wait_for, tmp_path):
    future, outcomes, pids = holding
    before = pool.status()
    os.kill(before.workers[0].pid, signal.SIGKILL)
    wait_for(lambda: sum(map(psutil.pid_exists, pids)) == 1)
    (tmp_path / "go").touch()
    future.result(60)
    assert outcomes == {k: k for k in range(6)}
    after = pool.status()
    assert (after.workers_lost, after.retries) == (before.workers_lost + 1, before.retries + 1)


def test_a_point_that_kills_its_worker_is_given_up(pool, job, run, monkeypatch):
    monkeypatch.setattr(scheduler, "LOSSES", 2)  # Each loss costs a worker's start.

    def fatal(x):
        if x[0] == 3:
            actor = next(p for p in psutil.Process().parents() if p.name().startswith("ray::"))
            actor.kill()
            time.sleep(600)
        return x[0]

    outcomes = run(job, hj.BlackBox(fatal), range(6))
    assert [k for k, outcome in enumerate(outcomes) if outcome.errors] == [3]
    assert "its worker was lost 2 times" in outcomes[3].errors[0]


@pytest.mark.slow
def test_a_fault_that_kept_workers_from_starting_ends_with_its_cause(job, run, monkeypatch):
    box = hj.BlackBox(np.sum, resources={"CPU": 0.5})
    monkeypatch.setattr(stranding, "_STARTS", 2)
    with monkeypatch.context() as fault:
        fault.setattr(fleet, "_BACKOFF_SECONDS", 0)
        start, refused = fleet.Fleet._start, {"CPU": -1}
        fault.setattr(fleet.Fleet, "_start", lambda it, needs, _, at: start(it, needs, refused, at))
        with pytest.raises(hj.BlackBoxError, match="workers fail to start"):
            run(job, box, [1])
    assert run(job, box, [1])[0].values[0, 0] == 1


def test_points_that_crash_hang_or_eat_memory_harm_no_other_job(pool, job, run):
    def treacherous(x):
        if x[0] == 3:
            ctypes.string_at(0)
        if x[0] == 5:
            os._exit(1)
        return x[0]

    def greedy(x):
        hoard = np.ones(50_000_000 if x[0] else 1)
        time.sleep(600 * x[0])
        return hoard[0]

    class Counting:
        calls = 0

        def __call__(self, x):
            self.calls += 1
            return self.calls

    lost = pool.status().workers_lost
    with pool.evaluator("bystander") as bystander:
        counting = hj.BlackBox(Counting)
        assert run(bystander, counting, [0])[0].values[0, 0] == 1

        box = hj.BlackBox(treacherous)
        run(job, box, [0] * 50)  # Seen to be cheap, so that the bad points share a message.
        values = [outcome.values[0, 0] for outcome in run(job, box, range(8))]
        np.testing.assert_equal(values, [0, 1, 2, np.nan, 4, np.nan, 6, 7])
        hanging = hj.BlackBox(lambda x: time.sleep(600 * x[0]) or 1, timeout=1)
        assert [len(outcome.errors) for outcome in run(job, hanging, [1, 0])] == [1, 0]

        # Its process was never restarted: no count begins again on the worker that has one.
        counts = [outcome.values[0, 0] for outcome in run(bystander, counting, range(20))]
        assert counts.count(1) <= 1 and 2 in counts
    good, bad = run(job, hj.BlackBox(greedy, resources={"memory": 200e6}), [0, 1])
    assert not good.errors and "of memory" in bad.errors[0]
    assert pool.status().workers_lost == lost


@pytest.mark.parametrize("mishap", ["none", "kill", "drain", "cancel"])
def test_a_point_that_waits_at_a_busy_worker_is_not_lost(
    pool, job, batch, run, wait_for, tmp_path, mishap
):
    def steady(x):
        return held(x, tmp_path) if x[0] >= 0 else time.sleep(0.6) or 0

    box, outcomes = hj.BlackBox(steady), {}
    run(job, box, [-1] * 14)
    with ThreadPoolExecutor() as threads:
        future = threads.submit(outcomes.update, job.evaluate(batch(box, range(7))))
        try:
            wait_for(lambda: pool.status().queued == 3, 30)
            if mishap == "kill":
                os.kill(pool.status().workers[0].pid, signal.SIGKILL)
            elif mishap != "none":
                getattr(job, mishap)()
            wait_for(lambda: mishap != "cancel" or not pool.status().busy, 30)
        finally:
            (tmp_path / "go").touch()
        assert isinstance(future.exception(60), Cancelled) == (mishap in ("drain", "cancel"))
    expected = range({"drain": 4, "cancel": 0}.get(mishap, 7))
    assert {i: outcome.values[0, 0] for i, outcome in outcomes.items()} == {i: i for i in expected}
