"""HJ-Prox as an operator of PyProximal."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from hjprox.base.arrays import Array
from hjprox.evaluation.protocol import Evaluator
from hjprox.options import Estimator
from hjprox.single import ProxEstimate, ProxFunction, as_black_box, prox, value_at

# PyProximal calls a prox at every iteration, so the default favours speed over the last digit.
_SAMPLES = 1000


class _Client(Protocol):
    @property
    def prox(self) -> Callable[..., ProxEstimate]: ...


def pyproximal_operator(
    function: ProxFunction,
    *,
    delta: float | Callable[[int], float],
    samples: int = _SAMPLES,
    batched: bool = False,
    estimator: Estimator = "adaptive",
    seed: int | None = None,
    evaluator: Evaluator | None = None,
    client: _Client | None = None,
) -> Any:
    """A `pyproximal.ProxOperator` whose prox needs only the values of `function`.

    `delta` is the temperature, or a function that gives it for each call, counted from 1. The
    operator's `nfev` counts the evaluations that its proxes have made. Those run here, on
    `evaluator`, or on the service behind `client`, with the same bits. The operator's own value,
    which PyProximal needs only to show progress or to stop early, is never asked of a service.
    """
    try:
        from pyproximal import ProxOperator
    except ImportError as error:
        raise ImportError("this adapter needs PyProximal: pip install pyproximal") from error
    if evaluator is not None and client is not None:
        raise ValueError("give either an evaluator or a client")
    box = as_black_box(function, batched)
    call = partial(prox, evaluator=evaluator) if client is None else client.prox

    class HJProx(ProxOperator):  # type: ignore[misc]
        def __init__(self) -> None:
            super().__init__(None, False)
            self.nfev = 0
            self._calls = 0
            # Fresh draws for each call, so that the errors of a run's proxes don't line up.
            self._seeds = np.random.default_rng(seed)

        def __call__(self, x: Array) -> float:
            return value_at(box, np.array(x, dtype=float), evaluator)

        def prox(self, x: Array, tau: float) -> Array:
            if np.size(tau) != 1 or np.iscomplexobj(x):
                raise ValueError("HJ-Prox takes a real point and a single step size")
            self._calls += 1
            estimate = call(
                box,
                x,
                t=float(np.ravel(tau)[0]),
                delta=delta(self._calls) if callable(delta) else delta,
                samples=samples,
                seed=int(self._seeds.integers(2**63)),
                estimator=estimator,
            )
            self.nfev += estimate.nfev
            return np.array(estimate.x)

    return HJProx()
