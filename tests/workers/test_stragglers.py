import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import hjprox as hj
from hjprox.evaluation.protocol import Slice
from hjprox_workers.pace import Pace


class Sticky:
    """The first call at 1 waits for `go`. A second raises, if there is a file `refuse`."""

    def __init__(self, folder, set_up_seconds=0):
        self.folder = folder
        (folder / f"set-up-{os.getpid()}").touch()
        if (folder / "no-licence").exists():
            (folder / "refused").touch()
            raise RuntimeError("no licence")
        time.sleep(set_up_seconds)

    def __call__(self, x):
        if x[0] == 1 and not (self.folder / "stuck").exists():
            (self.folder / "stuck").write_text(str(os.getpid()))
            while not (self.folder / "go").exists():
                time.sleep(0.01)
        elif x[0] == 1 and (self.folder / "refuse").exists():
            (self.folder / "refused").touch()
            raise RuntimeError("no licence")
        return np.sqrt(x[0] + 1)


@pytest.fixture
def stick(job, run, wait_for, tmp_path):
    """Learns a black box's pace on some workers, then sends it to the point where it sticks."""

    def stick(workers=2, set_up_seconds=0, files=(), **fields):
        params = {"folder": tmp_path, "set_up_seconds": set_up_seconds}
        box = hj.BlackBox(Sticky, params=params, **fields)
        numbers = [0] if workers == 1 else [0] * 200
        wait_for(lambda: run(job, box, numbers) and len(list(tmp_path.glob("set-up-*"))) >= workers)
        for name in files:
            (tmp_path / name).touch()
        return threads.submit(lambda: run(job, box, [1])[0].values[0, 0])

    with ThreadPoolExecutor() as threads:
        yield stick
        job.cancel()


@pytest.mark.parametrize("workers_set_up", [1, 2])
def test_an_idle_worker_answers_for_one_that_hangs(pool, stick, wait_for, tmp_path, workers_set_up):
    before = pool.status()
    assert stick(workers_set_up).result(60) == np.sqrt(2)
    loser = int((tmp_path / "stuck").read_text())
    wait_for(lambda: not psutil.pid_exists(loser) and not pool.status().busy, 30)
    assert pool.status().reruns > before.reruns
    assert pool.status().workers_lost == before.workers_lost


def test_a_loser_whose_set_up_is_costly_may_finish(pool, stick, wait_for, tmp_path):
    assert stick(set_up_seconds=1.5).result(60) == np.sqrt(2)
    time.sleep(0.2)
    (tmp_path / "go").touch()
    wait_for(lambda: not pool.status().busy, 30)
    assert psutil.pid_exists(int((tmp_path / "stuck").read_text()))


@pytest.mark.parametrize(("workers", "fault"), [(2, "refuse"), (1, "no-licence")])
def test_a_rerun_that_fails_does_no_harm(pool, stick, wait_for, tmp_path, workers, fault):
    answer = stick(workers, files=[fault])
    wait_for(lambda: (tmp_path / "refused").exists() and pool.status().busy == 1, 60)
    (tmp_path / "go").touch()
    assert answer.result(60) == np.sqrt(2)


@pytest.mark.parametrize("field", [{"rerun_stragglers": False}, {"noisy": True}], ids=str)
def test_no_rerun_where_it_is_unwanted_or_could_bias_the_values(stick, wait_for, tmp_path, field):
    answer = stick(**field)
    wait_for((tmp_path / "stuck").exists, 30)
    with pytest.raises(TimeoutError):
        answer.result(1)
    (tmp_path / "go").touch()
    assert answer.result(60) == np.sqrt(2)


def test_a_slow_worker_changes_no_bit(pool, job):
    def misfit(x, slow_worker):
        if slow_worker in [parent.pid for parent in psutil.Process().parents()]:
            time.sleep(5)
        time.sleep(0.02)
        return np.log(np.cosh(x - [1, 2, 3])).sum()

    def bits(slow_worker, evaluator):
        box = hj.BlackBox(misfit, params={"slow_worker": slow_worker})
        problem = hj.Problem(shape=3, terms=[box, hj.L1(weight=0.1)])
        result = hj.solve(problem, seed=0, max_evaluations=30, evaluator=evaluator)
        return result.x.tobytes(), result.fun, result.nfev

    before = pool.status()
    assert bits(before.workers[0].pid, job) == bits(None, None)
    assert pool.status().reruns > before.reruns


def piece(points=1, with_gradient=False):
    return Slice(0, hj.BlackBox(np.sum), 0, np.zeros((points, 1)), with_gradient)


def test_the_usual_duration_ignores_stragglers_and_other_kinds_of_call():
    pace = Pace()
    for seconds in (3, 3, 300):
        pace.observe(piece(10), seconds, first=False)
    assert [pace.usual(piece(points)) for points in (1, 10, 20)] == [3, 3, 6]
    assert pace.usual(piece(10, with_gradient=True)) == np.inf


def test_a_first_call_that_compiles_counts_as_set_up():
    pace = Pace()
    for seconds in (31, 1, 1):
        pace.observe(piece(), seconds, first=seconds > 1)
    assert pace.setup_seconds() == 30
    assert pace.allowance(1, first=False) < 3 and pace.allowance(1, first=True) > 31


def test_patience_grows_while_reruns_lose_and_shrinks_when_they_win():
    pace = Pace()
    for _ in range(20):
        pace.rerun_lost(times_usual=9)
    assert pace.allowance(100, first=False) == pytest.approx(900, abs=1)
    for _ in range(20):
        pace.rerun_won()
    assert pace.allowance(100, first=False) == pytest.approx(200, abs=1)
