"""Makes the data folder `version_2`, which every later release must still open.

    python -m tests.service.make_version_2

The folder stands for what users have on disk. Once format 2 is released, don't make it again:
a later format gets a folder of its own.
"""

import shutil
import tempfile
from pathlib import Path

from benchmarks.service_process import ServiceProcess, wait_for
from hjprox_service.store.backup import back_up
from hjprox_service.tokens import create_token
from tests.service.problems import OBJECTIVES, counted, fit, valley

FOLDER = Path(__file__).with_name("version_2")
# Enough for the finished fit's outputs to be stored apart from its result's JSON.
TIMES = 1_001
UNKNOWNS = 4
CALL = {"x": [3.0, -3.0], "t": 0.1, "delta": 0.01, "samples": 40, "seed": 0}
# Slow enough that a job is checkpointed, and stopped, well before its end.
SECONDS_EACH = 0.15


def half_run(service, client, problem, name):
    """A job that has a checkpoint and some history, and is still running."""
    job = client.submit(problem, name=name, seed=0)
    files = service.data_dir / "jobs" / job.id
    wait_for(lambda: any(files.glob("checkpoint-*")) and job.refresh().history_rows >= 2)
    return job


def main():
    with (
        tempfile.TemporaryDirectory() as scratch,
        ServiceProcess(Path(scratch, "data"), workers=1, objectives=OBJECTIVES) as service,
        service.client(token=create_token(service.data_dir, "guest")) as client,
    ):
        problem = fit(jacobian="trials:decay_jacobian", times=TIMES)
        assert client.submit(problem, name="finished fit", seed=0, tolerance=1e-4).result().success
        client.prox(counted(), **CALL, name="prox call", idempotency_key="kept")

        fitting = half_run(service, client, fit(seconds=SECONDS_EACH), "half-run fit")
        fitting.cancel()
        assert fitting.wait().state == "cancelled", "it ended too soon: raise SECONDS_EACH"
        problem = valley(size=UNKNOWNS, seconds=SECONDS_EACH / 5)
        running = half_run(service, client, problem, "half-run black box")
        shutil.rmtree(FOLDER, ignore_errors=True)
        back_up(service.data_dir, FOLDER)
        assert running.refresh().state == "running", "it ended too soon: raise SECONDS_EACH"
    print(*sorted(path for path in FOLDER.rglob("*") if path.is_file()), sep="\n")


if __name__ == "__main__":
    main()
