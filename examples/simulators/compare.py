"""Both fits, beside SciPy's `least_squares` at its best: python compare.py [diode] [network]

SciPy gets a wrapper of its own, the same start and bounds, logarithms where the fit has them, and
our tolerance. It is run with each of 24 settings. Of those that reach the optimum, the one with the
fewest runs is shown, and the runs spent on finding it are not counted.
"""

import itertools
import runpy
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

import hjprox as hj
from hjprox_client.files import load_job

HERE = Path(__file__).parent
SETTINGS = [
    {"method": method, "x_scale": x_scale, "diff_step": diff_step}
    for method, x_scale, diff_step in itertools.product(
        ["trf", "dogbox"], [1.0, "jac"], [None, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2]
    )
]
TOLERANCE = hj.Options().tolerance
REACHED = 1e-4
"""An objective within this share of the lowest that anyone found counts as the optimum."""


class Peer(NamedTuple):
    runs: int
    objective: float
    x: np.ndarray
    setting: dict


def run_ngspice(voltages, p):
    deck = (HERE / "diode/diode.cir").read_text()
    for name, value in p.items():
        deck = deck.replace("{{ " + name + " }}", repr(value))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "diode.cir").write_text(deck)
        subprocess.run(["ngspice", "-b", "diode.cir"], cwd=folder, check=True, capture_output=True)
        return {"current": np.interp(voltages, *np.loadtxt(Path(folder, "sweep.txt")).T)}


def diode():
    problem = load_job(HERE / "diode/job.yaml").problem
    return problem, partial(run_ngspice, problem.simulator.outputs["current"].at)


def network():
    problem = runpy.run_path(str(HERE / "network/fit.py"))["pose"]()
    return problem, problem.simulator.function(**problem.simulator.params)


def residuals(problem, outputs):
    parts = []
    for term in problem.terms:
        simulated = outputs[term.output]
        misfit = np.log(simulated / term.target) if term.log else simulated - term.target
        parts.append(np.ravel(misfit / term.sigma))
    return np.concatenate(parts)


def run_scipy(problem, simulate, setting):
    parameters, runs = problem.parameters, []
    logs = np.array([each.log for each in parameters.values()])
    sides = np.array([(each.start, *each.bounds()) for each in parameters.values()])
    sides[logs] = np.log(sides[logs])

    def unknowns(z):
        return np.exp(z, out=z.copy(), where=logs)

    def misfit(z):
        runs.append(z)
        return residuals(
            problem, simulate(dict(zip(parameters, unknowns(z).tolist(), strict=True)))
        )

    start, *bounds = sides.T
    fit = least_squares(misfit, start, bounds=bounds, ftol=TOLERANCE, xtol=TOLERANCE, **setting)
    return Peer(len(runs), fit.cost, unknowns(fit.x), setting)


def compare(problem, simulate, settings=SETTINGS):
    """Our result, and SciPy's with each of the settings, best first."""
    result = hj.solve(problem, seed=0)
    peers = [run_scipy(problem, simulate, setting) for setting in settings]
    enough = (1 + REACHED) * min(result.fun, *(peer.objective for peer in peers))
    return result, sorted(peers, key=lambda peer: (max(peer.objective, enough), peer.runs))


if __name__ == "__main__":
    fits = {"diode": diode, "network": network}
    for name in sys.argv[1:] or fits:
        result, peers = compare(*fits[name]())
        best, runs = peers[0], [peer.runs for peer in peers]
        print(name)
        print(f"  hjprox         {result.nfev:3} runs, objective {result.fun:.6f}, {result.status}")
        print(
            f"  least_squares  {best.runs:3} runs, objective {best.objective:.6f}, {best.setting}"
        )
        print(f"                 {min(runs):3} to {max(runs)} over all {len(runs)} settings")
