"""Calibrates an epidemic model to a real outbreak, through a private service with two workers.

In January 1978 influenza went through an English boarding school of 763 boys. The counts are of
those in bed on each day, from the British Medical Journal's report of that year. SciPy's
`least_squares` finds the optimum that the answer is judged by.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

import hjprox as hj
from hjprox_client import Client
from hjprox_service.server import temporary_service

BOYS = 763
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
PARAMETERS = {
    "contacts_a_day": hj.Parameter(start=1.0, lower=0),
    "days_in_bed": hj.Parameter(start=4.0, lower=0.5, upper=14),
    "first_cases": hj.Parameter(start=1.0, log=True),
}
WORKERS = 2
START_SECONDS = 120


def epidemic(p):
    """The boys in bed on each day, to the six digits that a program would print."""

    def change(state, _):
        healthy, ill = state
        falling_ill = p["contacts_a_day"] * healthy * ill / BOYS
        return -falling_ill, falling_ill - ill / p["days_in_bed"]

    first = BOYS - p["first_cases"], p["first_cases"]
    ill = odeint(change, first, np.arange(len(IN_BED)))[:, 1]
    return np.array([float(f"{count:.6g}") for count in ill])


def simulator(p, visitors):
    """It also notes the process that runs it."""
    Path(visitors, str(os.getpid())).touch()
    return {"in_bed": epidemic(p)}


def optimum():
    """With a difference step that is chosen to suit six digits."""

    def residuals(x):
        return epidemic(dict(zip(PARAMETERS, x, strict=True))) - IN_BED

    start = [parameter.start for parameter in PARAMETERS.values()]
    return least_squares(residuals, start, "3-point", (0, np.inf), diff_step=1e-3).cost


def wait_for_workers(client):
    """A job starts with the first worker, and this one can be over before the second is up."""
    deadline = time.monotonic() + START_SECONDS
    while (cluster := client.cluster()).workers < WORKERS:
        if time.monotonic() > deadline:
            sys.exit(f"Only {cluster.workers} of {WORKERS} workers started. {cluster.message}")
        time.sleep(0.1)


def main():
    print(f"Starting the service, with {WORKERS} Ray workers ...", flush=True)
    with (
        tempfile.TemporaryDirectory() as visitors,
        temporary_service(workers=WORKERS) as service,
        Client(service.url, token=service.token) as client,
    ):
        wait_for_workers(client)
        problem = hj.Problem(
            parameters=PARAMETERS,
            simulator=hj.Simulator(simulator, params={"visitors": visitors}),
            terms=[hj.LeastSquares(output="in_bed", target=IN_BED)],
        )
        result = client.submit(problem, name="influenza", seed=0).result(timeout=600, progress=True)
        processes = len(list(Path(visitors).iterdir()))

    best = optimum()
    print(f"\n{result}\n")
    print(f"{result.nfev:,} evaluations on {processes} worker processes")
    print(f"misfit {result.fun:.3f}, and SciPy's {best:.3f}")
    if not (result.success and result.fun <= best * (1 + 1e-4)):
        sys.exit("The misfit should have been as low as SciPy's.")


if __name__ == "__main__":
    main()
