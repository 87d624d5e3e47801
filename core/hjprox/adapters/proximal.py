"""HJ-Prox as an operator of PyProximal."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hjprox import prox
from hjprox.base.arrays import Array
from hjprox.options import Estimator

# PyProximal calls a prox at every iteration, so the default favours speed over the last digit.
_SAMPLES = 1000


def pyproximal_operator(
    function: Callable[[Array], Any],
    *,
    delta: float | Callable[[int], float],
    samples: int = _SAMPLES,
    batched: bool = False,
    estimator: Estimator = "adaptive",
    seed: int | None = None,
) -> Any:
    """A `pyproximal.ProxOperator` whose prox needs only the values of `function`.

    `delta` is the temperature, or a function that gives it for each call, counted from 1. The
    operator's `nfev` counts the evaluations that its proxes have made.
    """
    try:
        from pyproximal import ProxOperator
    except ImportError as error:
        raise ImportError("this adapter needs PyProximal: pip install pyproximal") from error

    class HJProx(ProxOperator):  # type: ignore[misc]
        def __init__(self) -> None:
            super().__init__(None, False)
            self.nfev = 0
            self._calls = 0
            # Fresh draws for each call, so that the errors of a run's proxes don't line up.
            self._seeds = np.random.default_rng(seed)

        def __call__(self, x: Array) -> float:
            point = np.array(x, dtype=float)
            return float(np.sum(function(point[None] if batched else point)))

        def prox(self, x: Array, tau: float) -> Array:
            if np.size(tau) != 1 or np.iscomplexobj(x):
                raise ValueError("HJ-Prox takes a real point and a single step size")
            self._calls += 1
            estimate = prox(
                function,
                x,
                t=float(np.ravel(tau)[0]),
                delta=delta(self._calls) if callable(delta) else delta,
                samples=samples,
                seed=int(self._seeds.integers(2**63)),
                batched=batched,
                estimator=estimator,
            )
            self.nfev += estimate.nfev
            return np.array(estimate.x)

    return HJProx()
