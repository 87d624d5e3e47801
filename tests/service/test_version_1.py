"""A data folder of format 1, as `make_version_1.py` left it, opens whole and its job goes on."""

import shutil
from contextlib import closing

import numpy as np

from benchmarks.service_process import ServiceProcess
from hjprox.models.one_number import OneNumberState
from hjprox.solving.checkpoint import pack, unpack
from hjprox.solving.migrations import migrate
from hjprox_service.store.checkpoints import Checkpoints
from hjprox_service.store.disk import Disk
from hjprox_service.store.journal import JournalReader
from hjprox_service.tokens import list_tokens
from tests.service.make_version_1 import FOLDER, TARGET, UNKNOWNS
from tests.service.problems import OBJECTIVES, npy


def stored_checkpoint():
    (files,) = FOLDER.glob("jobs/*")
    table, damaged = Checkpoints(files, Disk(files, 0)).load()
    assert table["format"] == 1 and not damaged
    return table


def test_no_field_of_its_checkpoint_is_passed_over():
    stored = stored_checkpoint()
    migrated, read = migrate(dict(stored), 1), pack(*unpack(stored, OneNumberState))
    assert len(migrated) >= len(stored)
    # Format 1 gave every method this list, which only the paper's estimator fills.
    assert migrated.pop("method.collapsed") == 0
    for key in migrated.keys() - {"format"}:
        np.testing.assert_array_equal(read[key], migrated[key], err_msg=key)


def test_it_opens_whole_and_its_half_run_job_finishes(tmp_path):
    data_dir = shutil.copytree(FOLDER, tmp_path / "data")
    state, _ = unpack(stored_checkpoint(), OneNumberState)
    with (
        ServiceProcess(data_dir, workers=1, objectives=OBJECTIVES, wait=False) as service,
        service.client() as client,
        service.http() as http,
    ):
        half_run, finished = client.jobs()
        assert [token.name for token in list_tokens(data_dir)] == [finished.info.owner] == ["guest"]
        assert (finished.info.name, finished.state) == ("finished", "finished")
        np.testing.assert_allclose(finished.result().x, [2, 0], atol=1e-4)
        assert len(finished.history()) == finished.info.history_rows > 0
        loss = http.get(f"/v1/jobs/{finished.id}/request").json()["problem"]["terms"][0]
        assert http.get(f"/v1/arrays/{loss['target']['sha256']}").content == npy(np.array(TARGET))

        result = half_run.result(200)
        exported = np.load(half_run.export_evaluations(tmp_path / "evaluations.npz"))["x"]
        told = [event["message"] for event in service.events() if event.get("job") == half_run.id]

    assert result.success and not result.warnings
    np.testing.assert_allclose(result.x, np.arange(1, UNKNOWNS + 1) / UNKNOWNS, atol=1e-3)
    assert "job resumed" in told and 0 < state.iteration < result.nit
    with closing(JournalReader(FOLDER / "jobs" / half_run.id)) as journal:
        paid_for = np.concatenate([record.points for record in journal])
    assert len(paid_for) >= state.tally.evaluations
    np.testing.assert_array_equal(exported[: len(paid_for)], paid_for)
