"""The job files of the paper's experiments, through a live service."""

from pathlib import Path

import pytest

from benchmarks.problems.experiments import EXPERIMENTS
from hjprox_client.files import load_job

FOLDER = Path(__file__).parents[2] / "examples" / "paper"


@pytest.mark.parametrize("make", EXPERIMENTS)
@pytest.mark.slow
def test_each_job_file_solves_its_experiment(make, client):
    experiment, job = make(), load_job(FOLDER / f"{make.__name__}.yaml")
    options = {**dict(job.options), "tolerance": 1e-3}
    result = client.submit(job.problem, **options).result(timeout=240)
    assert result.success
    assert result.nfev > 0
    assert experiment.objective(result.x) == pytest.approx(experiment.best, rel=1e-3)
