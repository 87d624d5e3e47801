"""A data folder of format 2, as `make_version_2.py` left it, opens whole and its jobs go on."""

import json
import shutil
from contextlib import closing

import numpy as np
import pytest

from hjprox.evaluation.local import LocalEvaluator
from hjprox.solving.driver import Run
from hjprox_service.store.checkpoints import Checkpoints
from hjprox_service.store.disk import Disk
from hjprox_service.store.journal import JournalReader
from hjprox_service.submission import Submission
from hjprox_service.tokens import list_tokens
from tests.service.make_version_2 import CALL, FOLDER, TIMES, UNKNOWNS
from tests.service.problems import OBJECTIVES, measured_decay, scipys_fit


@pytest.fixture
def opened(stand_in, tmp_path, monkeypatch):
    """The service on a copy of the folder, and its jobs by name."""
    shutil.copytree(FOLDER, tmp_path / "data")
    monkeypatch.syspath_prepend(OBJECTIVES)
    monkeypatch.setattr("trials.time", type("Instant", (), {"sleep": lambda seconds: None}))
    service = stand_in()
    return service, {job.info.name: job for job in service.client.jobs()}


def paid_for(job):
    with closing(JournalReader(FOLDER / "jobs" / job.id)) as journal:
        return np.concatenate([record.points for record in journal])


@pytest.mark.parametrize("name", ["finished fit", "half-run fit", "half-run black box"])
def test_no_field_of_a_checkpoint_is_passed_over(opened, name):
    service, jobs = opened
    files = FOLDER / "jobs" / jobs[name].id
    stored, damaged = Checkpoints(files, Disk(files, 0)).load()
    assert stored["format"] == 2 and stored.pop("service.reopenings") == 0 and not damaged
    request = Submission(**service.http.get(f"/v1/jobs/{jobs[name].id}/request").json())
    with LocalEvaluator() as unused:
        read = Run(request.problem, request.options, unused, stored).checkpoint()
    for key in stored.keys() - {"format"}:
        np.testing.assert_array_equal(read[key], stored[key], err_msg=key)


def test_what_had_ended_opens_whole(opened, tmp_path):
    service, jobs = opened
    finished, (x, errors) = jobs["finished fit"], scipys_fit(TIMES)
    assert [token.name for token in list_tokens(tmp_path / "data")] == [finished.info.owner]
    result = finished.result()
    assert result.success and list(result.parameters) == ["rate", "height"]
    np.testing.assert_allclose(result.x, x, rtol=1e-3)
    np.testing.assert_allclose(result.uncertainty.standard_errors, errors, rtol=1e-2)
    np.testing.assert_array_equal(result.comparisons[0].measured, measured_decay(TIMES))
    assert len(result.history) == finished.info.history_rows > 0
    exported = np.load(finished.export_evaluations(tmp_path / "all.npz"))
    best = (exported["x"] == result.x).all(axis=1).argmax()
    np.testing.assert_array_equal(exported["output_level"][best], result.outputs["level"])

    call = jobs["prox call"].id
    estimate = service.http.get(f"/v1/prox/{call}").json()["estimate"]
    # Near `x` the valley is a constant - y2 + |y - (0.5, 1)|^2, whose prox has a closed form.
    exact = (CALL["x"] + CALL["t"] * np.array([1, 3])) / (1 + 2 * CALL["t"])
    np.testing.assert_allclose(estimate["x"], exact, atol=0.03)
    pointer = service.http.get(f"/v1/jobs/{call}/request").json()["f"]
    function = service.http.get(f"/v1/arrays/{pointer['sha256']}").content
    assert json.loads(function)["function"] == "trials:valley"


def test_its_jobs_go_on_from_where_they_were(opened, tmp_path):
    service, jobs = opened
    assert service.store.queue.recover() == [jobs["half-run black box"].id]
    for name, resumption, answer in [
        ("half-run black box", None, np.arange(1, UNKNOWNS + 1) / UNKNOWNS),
        ("half-run fit", {}, scipys_fit()[0]),
        ("finished fit", {"tolerance": 1e-9}, scipys_fit(TIMES)[0]),
    ]:
        job, earlier = jobs[name], jobs[name].history()
        if resumption is not None:
            job.resume(**resumption)
        result = service.run(job)
        assert result.success and not result.warnings, name
        np.testing.assert_allclose(result.x, answer, atol=1e-3)
        assert result.history[1].objective == earlier[1].objective
        exported = np.load(job.export_evaluations(tmp_path / "all.npz"))["x"]
        np.testing.assert_array_equal(exported[: len(paid_for(job))], paid_for(job))
