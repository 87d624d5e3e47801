"""One HJ-Prox call, outside any splitting."""

import secrets
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from hjprox.base.arrays import Array, FiniteArray, MeasuredArray
from hjprox.base.schema import Model
from hjprox.errors import BlackBoxError
from hjprox.evaluation.local import LocalEvaluator
from hjprox.options import Estimator, Positive, Seed
from hjprox.planning.sampled import SampledTerm
from hjprox.result import Report
from hjprox.sampling.gate import Gate, Tally
from hjprox.sampling.importance import Gibbs, adaptive_prox
from hjprox.sampling.weights import COLLAPSED, paper_prox
from hjprox.splitting.functions import BoundTerm
from hjprox.terms.black_box import BlackBox


class ProxEstimate(Report):
    x: MeasuredArray
    effective_samples: float
    """How many equally weighted samples would be as precise."""
    nfev: int
    warnings: list[str]
    seed: int


class _Call(Model):
    x: FiniteArray
    t: Positive
    delta: Positive
    samples: Annotated[int, Field(ge=2)]
    seed: Seed | None
    estimator: Estimator


def prox(
    f: Callable[[Array], Any],
    x: Any,
    *,
    t: float,
    delta: float,
    samples: int = 10_000,
    seed: int | None = None,
    batched: bool = False,
    estimator: Estimator = "adaptive",
) -> ProxEstimate:
    """HJ-Prox: the mean of the density proportional to `exp(-(f(y) + |y - x|^2 / 2t) / delta)`.

    For convex `f` of `n` unknowns that mean is within `sqrt(2 n t delta)` of the proximal point.
    `f` is evaluated at most `samples` times. Where it is infinite or NaN, or raises, the density
    is zero. Raises `BlackBoxError` if it is so at every sample.
    """
    call = _Call(x=x, t=t, delta=delta, samples=samples, seed=seed, estimator=estimator)
    seed = secrets.randbelow(2**32) if call.seed is None else call.seed
    flat, rng = call.x.reshape(1, -1), np.random.default_rng(seed)
    bound = BoundTerm.of(BlackBox(f, batched=batched), call.x.shape or (1,))
    site = SampledTerm.of(0, bound, np.ones(flat.size))
    with LocalEvaluator() as evaluator:
        gate = Gate(evaluator, Tally(), call.samples)
        if call.estimator == "paper":
            mean, effective = paper_prox(site, gate, flat, call.t, call.delta, call.samples, rng)
        else:
            gibbs = Gibbs(site, gate, flat, call.t, call.delta)
            mean, effective = adaptive_prox(gibbs, call.samples, rng)
    if not effective:
        raise BlackBoxError(gate.tally.all_failed())
    advice = {
        "paper": "so the estimate is probably wrong. Use the adaptive estimator.",
        "adaptive": "so the estimate rests on a quadratic model. More samples would check it.",
    }
    collapsed = effective < min(COLLAPSED, call.samples / 2)
    return ProxEstimate(
        x=mean.reshape(call.x.shape),
        effective_samples=effective,
        nfev=gate.tally.evaluations,
        warnings=[f"The weights collapsed, {advice[call.estimator]}"] if collapsed else [],
        seed=seed,
    )
