"""The data folder is on a small file system, in the service's own mount namespace, and fills up."""

import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import hjprox as hj
from benchmarks.service_process import ServiceProcess
from hjprox_client import JobFailedError, ServerError
from tests.service.problems import (
    OBJECTIVES,
    SHORT_RUN,
    bits,
    calls,
    gated,
    npy,
    refusal,
    stall,
    unbroken,
    upload,
)

MIB = 2**20


def on_a_small_disk(folder):
    mount = 'mount -t tmpfs -o size=24m tmpfs "$0" && exec "$@"'
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, str(folder)]
    try:
        subprocess.run([*prefix, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this user can't make a mount namespace")
    return prefix


@pytest.mark.slow
@pytest.mark.needs("unshare", "mount")
def test_a_full_disk_gets_a_clear_error_and_loses_nothing(tmp_path):
    data_dir, witness, gate = tmp_path / "data", tmp_path / "calls", tmp_path / "gate"
    data_dir.mkdir()
    settings = {"objectives": OBJECTIVES, "min_free_bytes": 4 * MIB}
    with (
        ServiceProcess(data_dir, prefix=on_a_small_disk(data_dir), **settings) as service,
        service.client() as client,
        service.http() as http,
    ):
        small = hj.Problem(shape=2, terms=[hj.LeastSquares(target=[1, 2])])
        finished, unwanted = client.submit(small), client.submit(small)
        answer = bits(finished.result(120))
        unwanted.wait(120)

        running = client.submit(gated(witness, gate), **SHORT_RUN)
        too_large, _ = upload(http, npy(np.ones(3 * MIB)))
        assert "is full" in refusal(too_large, 507)["detail"]
        stall(client, running, witness)
        filler = Path(f"/proc/{service.process.pid}/root{data_dir}/filler")
        with suppress(OSError):
            filler.write_bytes(bytes(24 * MIB))
        gate.unlink()

        with pytest.raises(JobFailedError, match=r"disk .* is full.* resume") as failed:
            running.result(120)
        assert np.isfinite(failed.value.result.fun)
        with pytest.raises(ServerError, match="is full"):
            client.submit(small)
        assert "is full" in http.get("/readyz").json()["checks"]["store"]
        assert bits(finished.result()) == answer
        unwanted.delete()

        filler.unlink()
        assert client.ready()
        running.resume()
        result = running.result(120)
        assert bits(result) == bits(unbroken(**SHORT_RUN))
        assert len(calls(witness)) <= result.nfev + 2 * 2
