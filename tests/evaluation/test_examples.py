"""The examples with real simulators, beside SciPy with the settings that suit each best."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from examples.simulators import compare

BEST_SETTING = {"method": "dogbox", "x_scale": "jac", "diff_step": 1e-3}
TRUTH = {"diode": [2.5e-9, 1.75, 0.57], "network": [118, 128, 72, 145, 1.12]}


@pytest.mark.parametrize(
    "name", [pytest.param("diode", marks=pytest.mark.needs("ngspice")), "network"]
)
def test_the_fit_agrees_with_scipy_and_with_the_values_behind_the_measurements(name):
    result, peer = compare.compare(*getattr(compare, name)(), [BEST_SETTING])
    errors = result.uncertainty.standard_errors
    assert result.success and result.nfev <= 45
    assert result.fun == pytest.approx(peer.objective, rel=1e-5)
    assert np.all(np.abs(result.x - peer.x) < 0.02 * errors)
    assert np.all(np.abs(result.x - TRUTH[name]) < 3 * errors)


@pytest.mark.needs("ngspice")
def test_the_job_file_alone_gives_the_fit_on_a_service(server, tmp_path):
    command = [sys.executable, "-m", "hjprox_service.cli", "solve", "--json"]
    done = subprocess.run(
        [*command, compare.HERE / "diode/job.yaml"],
        env=os.environ | server.env,
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        check=True,
    )
    result = json.loads(done.stdout)
    assert result["success"] and result["nfev"] <= 45
    assert result["x"] == pytest.approx(TRUTH["diode"], rel=0.01)
