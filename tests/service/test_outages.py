"""A licence server that is down changes no bit of the answer, and real failures still count."""

import zlib

import numpy as np
import pytest

import hjprox as hj
from benchmarks.service_objectives import trials
from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Outcome
from hjprox_service.coordinator import outages
from hjprox_service.failures import gist, report_of
from tests.service.problems import bits, calls, valley

RUN = {"seed": 1, "max_evaluations": 60}


def patchy(x):
    """`valley`, but it breaks at one point in six, for a reason of its own."""
    if zlib.crc32(x) % 6 == 1:
        raise ArithmeticError(f"the mesh collapsed at {x}")
    return trials.valley(x)


def walled(x):
    """Its minimum, at 2, lies past where it works."""
    return ((x - 2) ** 2).sum() if x.max() < 1 else np.nan


def problem(function=trials.valley):
    return valley(function, size=3)


def everything(result):
    failures = [(failure.point.tobytes(), failure.message[-30:]) for failure in result.failures]
    return bits(result), result.failed_evaluations, failures, result.warnings


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(outages, "_SHORTEST_PAUSE", 0.0)
    monkeypatch.setattr(outages, "_LONGEST_PAUSE", 0.0)


@pytest.mark.parametrize("function", [trials.valley, patchy])
def test_an_outage_changes_nothing_wherever_it_begins_and_ends(stand_in, function):
    service, expected = stand_in(), everything(hj.solve(problem(function), **RUN))
    assert bool(expected[1]) == (function is patchy)
    # From the very first call, within a batch, across several, and just one call.
    for first, length in [(0, 1), (0, 14), (17, 1), (18, 3), (19, 25), (45, 6)]:
        service.calls, service.is_down = 0, range(first, first + length).__contains__
        job = service.client.submit(problem(function), **RUN)
        result = service.run(job)
        if result.status == "failed":  # No point had worked yet, so there was nothing to wait for.
            assert first == 0
            job.resume()
            result = service.run(job)
        assert everything(result) == expected, (first, length)


def test_a_run_whose_first_batches_all_failed_begins_again(stand_in, tmp_path):
    """Its solver looks further afield, and finds the black box working there."""
    service, expected = stand_in(), hj.solve(problem(), **RUN)
    sizes = []

    class Counting(LocalEvaluator):
        def evaluate(self, slices):
            sizes.append(len(slices))
            return super().evaluate(slices)

    hj.solve(problem(lambda x: np.nan), evaluator=Counting(), **RUN)
    assert len(sizes) > 1
    service.is_down = lambda number: number < sizes[0]
    job = service.client.submit(problem(), **RUN)
    assert everything(service.run(job)) == everything(expected)
    assert not np.load(job.export_evaluations(tmp_path / "all.npz"))["error"].astype(bool).any()


def test_an_outage_that_looks_like_a_real_failure_is_undone_from_where_it_began(stand_in):
    def silent(x):
        return np.nan if zlib.crc32(x) % 6 == 1 else trials.valley(x)

    service, expected = stand_in(), hj.solve(problem(silent), **RUN)
    service.report = report_of(Outcome(np.full((1, 1), np.nan), 1.0))
    for first in (40, 41, 42):  # At least two of these are in the middle of a batch.
        service.calls, service.is_down = 0, range(first, first + 14).__contains__
        result = service.run(service.client.submit(problem(silent), **RUN))
        assert everything(result) == everything(expected)


def test_a_black_box_that_an_outage_has_left_broken_is_loaded_afresh(stand_in, monkeypatch):
    class Session:
        calls = 0

        def __call__(self, x):
            self.calls += 1
            if self.calls > 40:
                raise ConnectionError("the licence was lost")
            return trials.valley(x)

    monkeypatch.setattr(outages, "_RELOAD_SECONDS", 0.0)
    service = stand_in(outage_seconds=20)
    result = service.run(service.client.submit(problem(Session), **RUN))
    assert everything(result) == everything(hj.solve(problem(), **RUN)) and result.nfev > 40


def test_fewer_licences_than_calls_only_slow_a_run(stand_in):
    service = stand_in()
    service.is_down = lambda number: number % 7 in (4, 5) and number < 100
    result = service.run(service.client.submit(problem(), **RUN))
    assert everything(result) == everything(hj.solve(problem(), **RUN))


def test_failures_of_a_known_kind_cost_nothing_more(stand_in):
    service = stand_in()
    result = service.run(service.client.submit(problem(patchy), seed=1, max_evaluations=150))
    assert result.failed_evaluations > 10
    assert service.calls <= result.nfev + 4


def test_a_whole_batch_that_fails_where_it_lies_is_not_waited_for(stand_in):
    service = stand_in(outage_seconds=0)
    # With a gradient, most batches are a single point.
    cornered = hj.Problem(shape=2, terms=[hj.BlackBox(walled, gradient=lambda x: 2 * (x - 2))])
    result = service.run(service.client.submit(cornered, **RUN))
    assert everything(result) == everything(hj.solve(cornered, **RUN))
    assert result.failed_evaluations > 2 and service.calls > result.nfev + 2


def test_an_outage_past_the_limit_fails_the_job_and_resume_mends_it(stand_in):
    service = stand_in(outage_seconds=0)
    service.is_down = lambda number: number >= 22
    job = service.client.submit(problem(), **RUN)
    for _ in range(2):  # To resume it too soon does no harm.
        failed = service.run(job)
        assert failed.status == "failed" and failed.failed_evaluations == 0
        assert "resume" in failed.message and "no licence" in failed.message
        job.resume()
    service.calls, service.is_down = 0, lambda number: False
    result = service.run(job)
    assert everything(result) == everything(hj.solve(problem(), **RUN))
    assert service.calls == result.nfev - 22


def test_resume_evaluates_afresh_the_failures_that_a_job_ended_in(stand_in, monkeypatch, tmp_path):
    """So it is if the points that had worked come from a cache, or the first release ran it."""
    service = stand_in()
    service.is_down = lambda number: number >= 22
    job = service.client.submit(problem(), seed=1)
    with monkeypatch.context() as unaware:
        unaware.setattr(outages.PatientEvaluator, "_trouble", lambda self, like: None)
        ended = service.run(job)
    assert ended.status in ("stalled", "failed") and ended.failed_evaluations

    service.calls, service.is_down = 0, lambda number: False
    job.resume()
    result = service.run(job)
    assert everything(result) == everything(hj.solve(problem(), seed=1)) and result.success
    assert service.calls == result.nfev - 22 + 2
    exported = np.load(job.export_evaluations(tmp_path / "all.npz"))["evaluation"]
    assert sorted(exported) == list(range(result.nfev))


def test_a_job_on_real_workers_says_that_it_waits(client, tmp_path, wait_for, caplog):
    witness, down = tmp_path / "calls", tmp_path / "down"

    def licensed(x):
        if down.exists() and len(calls(witness)) >= 15:
            raise OSError("the licence server is away")
        return trials.valley(x, witness=witness)

    down.touch()
    job = client.submit(problem(licensed), **RUN)
    wait_for(lambda: "licence server is away" in job.refresh().message)
    assert job.state == "running" and job.info.message.startswith("Waiting: evaluations fail")
    assert client.jobs(limit=1)[0].info.message == job.info.message
    with pytest.raises(TimeoutError):
        job.wait(0)
    assert "licence server is away" in caplog.text

    job.cancel()
    assert job.wait(30).state == "cancelled"
    job.resume()
    wait_for(lambda: "licence server is away" in job.refresh().message)
    down.unlink()
    assert everything(job.result(120)) == everything(hj.solve(problem(), **RUN))


def test_the_gist_of_a_traceback_is_its_exception():
    frames = '  File "model.py", line 3, in run\n    solve()\n' * 50
    report = f"Traceback (most recent call last):\n{frames}OSError: no licence"
    assert gist(report, 40) == "OSError: no licence"
    assert gist(report, len(report)) == report
    assert gist("x" * 50, 10) == "xxxxxxx..."
