"""Makes the data folder `version_1`, which every later release must still open.

    python -m tests.service.make_version_1

The folder stands for what users have on disk. Once format 1 is released, don't make it again:
a later format gets a folder of its own.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np

import hjprox as hj
from benchmarks.service_process import ServiceProcess, wait_for
from hjprox_service.store.backup import back_up
from hjprox_service.tokens import create_token
from tests.service.problems import OBJECTIVES, body, npy, upload

FOLDER = Path(__file__).with_name("version_1")
TARGET = [3, 0.5]
UNKNOWNS = 4
# Slow enough that the job is checkpointed, and copied, well before its end.
SECONDS_EACH = 0.05


def main():
    with (
        tempfile.TemporaryDirectory() as scratch,
        ServiceProcess(Path(scratch, "data"), workers=1, objectives=OBJECTIVES) as service,
        service.client() as client,
        service.http(create_token(service.data_dir, "guest")) as guest,
    ):
        loss = {"kind": "least_squares", "target": upload(guest, npy(np.array(TARGET)))[1]}
        document = body(loss, {"kind": "l1"}, seed=0) | {"name": "finished"}
        assert client.job(guest.post("/v1/jobs", json=document).json()["id"]).result(120).success

        box = hj.BlackBox("trials:valley", params={"seconds": SECONDS_EACH})
        problem = hj.Problem(shape=UNKNOWNS, terms=[box, hj.NonNegative()])
        job = client.submit(problem, name="half run", seed=0)
        files = service.data_dir / "jobs" / job.id
        wait_for(lambda: any(files.glob("checkpoint-*")) and job.refresh().history_rows >= 3)
        shutil.rmtree(FOLDER, ignore_errors=True)
        back_up(service.data_dir, FOLDER)
        assert job.refresh().state == "running", "it ended too soon: raise SECONDS_EACH"
    print(*sorted(path for path in FOLDER.rglob("*") if path.is_file()), sep="\n")


if __name__ == "__main__":
    main()
