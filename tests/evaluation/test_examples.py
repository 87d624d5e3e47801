"""The examples with real simulators, beside SciPy with the settings that suit each best."""

import numpy as np
import pytest

import hjprox as hj
from examples.simulators import compare
from hjprox_client import Client

BEST_SETTING = {"method": "dogbox", "x_scale": "jac", "diff_step": 1e-3}
TRUTH = {"diode": [2.5e-9, 1.75, 0.57], "network": [118, 128, 72, 145, 1.12]}
NAMES = [pytest.param("diode", marks=pytest.mark.needs("ngspice")), "network"]


@pytest.mark.parametrize("name", NAMES)
def test_the_fit_agrees_with_scipy_and_with_the_values_behind_the_measurements(name):
    result, (peer,) = compare.compare(*getattr(compare, name)(), [BEST_SETTING])
    errors = result.uncertainty.standard_errors
    assert result.success and result.nfev <= 45
    assert result.nfev <= peer.runs + len(result.x)  # Less than one Jacobian behind, if at all.
    assert result.fun == pytest.approx(peer.objective, rel=1e-5)
    assert np.all(np.abs(result.x - peer.x) < 0.02 * errors)
    assert np.all(np.abs(result.x - TRUTH[name]) < 3 * errors)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_service_gives_the_same_bits(name, server):
    problem, _ = getattr(compare, name)()
    with Client(server.url, token=server.token) as client:
        result = client.submit(problem, seed=0).result()
    assert result.success and result.x.tolist() == hj.solve(problem, seed=0).x.tolist()


@pytest.mark.slow
@pytest.mark.needs("ngspice")
def test_the_best_runs_folder_comes_back_from_a_service(server, tmp_path):
    with Client(server.url, token=server.token) as client:
        job = client.submit(compare.diode()[0], seed=1)
        result = job.result()
        job.download_runs(tmp_path)
    assert f"RS={result.parameters['RS']!r})" in (tmp_path / "best/diode.cir").read_text()
    current = np.loadtxt(tmp_path / "best/sweep.txt")[:, 1]
    assert current == pytest.approx(result.outputs["current"], rel=1e-12)
