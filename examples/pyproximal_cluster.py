"""PyProximal's ADMM, with the prox of a costly loss taken by HJ-Prox on a service's workers.

The loss is known only by its values. It is uploaded once, and each worker sets it up once, however
many proxes ADMM asks for. The service is the one in `HJPROX_URL`, or else one that runs on this
machine, or else a private one. SciPy, which is given the formula, checks the answer.
"""

import os
from contextlib import ExitStack

import numpy as np
import pyproximal
from pyproximal.optimization.primal import ADMM
from scipy.optimize import minimize

from hjprox.adapters import pyproximal_operator
from hjprox_client import Client, find_local_service
from hjprox_service.server import temporary_service

WEIGHT = 1.0
ITERATIONS = 15


class Loss:
    """A robust regression. A real one would load its mesh or its data here."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.matrix = rng.normal(size=(20, 3))
        self.target = self.matrix @ [2, 0, -1] + 0.1 * rng.normal(size=20)

    def __call__(self, x):
        return np.log(np.cosh(self.matrix @ x - self.target)).sum()


def optimum():
    """With x = u - v for u and v that are not negative, the L1 norm is smooth."""
    loss = Loss()
    found = minimize(
        lambda z: loss(z[:3] - z[3:]) + WEIGHT * z.sum(), np.ones(6), bounds=[(0, None)] * 6
    )
    return found.x[:3] - found.x[3:]


def connect(stack):
    if os.environ.get("HJPROX_URL") or find_local_service():
        return stack.enter_context(Client())
    service = stack.enter_context(temporary_service(workers=2))
    return stack.enter_context(Client(service.url, token=service.token))


def main():
    with ExitStack() as stack:
        loss = pyproximal_operator(Loss, delta=1e-3, samples=200, seed=0, client=connect(stack))
        penalty = pyproximal.L1(sigma=WEIGHT)
        _, x = ADMM(loss, penalty, np.zeros(3), tau=0.2, niter=ITERATIONS)
    print(f"{ITERATIONS} proxes took {loss.nfev:,} evaluations, and gave x = {x.round(3)}")
    print(f"Its distance from SciPy's answer: {np.abs(x - optimum()).max():.4f}")


if __name__ == "__main__":
    main()
