"""One HJ-Prox call, outside any splitting."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hjprox.base.arrays import Array, FiniteArray, MeasuredArray, ShapeError
from hjprox.base.schema import Model, field_error
from hjprox.errors import BlackBoxError
from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Evaluator, Outcome, Slice
from hjprox.evaluation.reuse import reused
from hjprox.evaluation.threads import limit_threads
from hjprox.options import Estimator, Positive, Seed
from hjprox.planning.sampled import SampledTerm
from hjprox.problem import Problem
from hjprox.result import Report
from hjprox.sampling.gate import Gate, Tally
from hjprox.sampling.importance import Gibbs, adaptive_prox
from hjprox.sampling.weights import COLLAPSED, paper_prox
from hjprox.splitting.functions import BoundTerm
from hjprox.terms.black_box import BlackBox

SAMPLES = 10_000
"""With healthy weights the mean is then known to about a hundredth of the density's width."""
ProxFunction = Callable[[Array], Any] | str | BlackBox
"""A function, its name as `module:function`, or a black box, which may be a program."""
_OUTSIDE = "no sample fell in the function's domain. Move x nearer to it, or raise delta."


class ProxEstimate(Report):
    x: MeasuredArray
    effective_samples: float
    """How many equally weighted samples would be as precise."""
    nfev: int
    warnings: list[str]
    seed: int


def as_black_box(f: Any, batched: bool = False) -> BlackBox:
    if not isinstance(f, BlackBox):
        return BlackBox(f, batched=batched)
    return f.model_copy(update={"batched": True}) if batched and not f.batched else f


def _allow_bare(f: Any) -> Any:
    pickled = isinstance(f, dict) and "pickle" in f
    return {"function": f} if pickled or isinstance(f, str) or callable(f) else f


class ProxRequest(Model):
    """One HJ-Prox call: the mean of the density `exp(-(f(y) + |y - x|^2 / 2t) / delta)`."""

    f: Annotated[BlackBox, BeforeValidator(_allow_bare, json_schema_input_type=BlackBox | str)]
    """A black box with no operator, or just its function's name."""
    x: FiniteArray
    t: Positive
    delta: Positive
    samples: Annotated[int, Field(ge=2, lt=2**63)] = SAMPLES
    """The most evaluations of `f`."""
    seed: Seed | None = None
    """Fixes every bit of the estimate. Drawn, and reported, if left out."""
    estimator: Estimator = "adaptive"

    @model_validator(mode="after")
    def _check_function(self) -> Self:
        if self.f.operator is not None:
            advice = "apply it inside the function, or give the term to hj.solve"
            raise field_error(("f", "operator"), f"one call takes no operator: {advice}")
        if not self.x.size:
            raise field_error(("x",), "x has no entries")
        try:
            self.f.check_argument(self.x.shape or (1,))
        except ShapeError as error:
            raise field_error(("f", error.field), str(error)) from None
        return self

    @property
    def problem(self) -> Problem:
        """`f` alone as a problem, for whatever checks the code and the size of a job."""
        return Problem(shape=self.x.shape or (1,), terms=[self.f])

    def seeded(self) -> Self:
        """This call with its seed drawn, so that it asks for the same points whenever it is run."""
        if self.seed is not None:
            return self
        return self.model_copy(update={"seed": secrets.randbelow(2**32)})


class _Summed:
    """Evaluates `box`, and adds up its blocks."""

    def __init__(self, evaluator: Evaluator, box: BlackBox) -> None:
        self._evaluator, self._box = evaluator, box

    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        own = [replace(piece, box=self._box) for piece in slices]
        for place, outcome in self._evaluator.evaluate(own):
            yield place, replace(outcome, values=outcome.values.sum(axis=1, keepdims=True))


def run_prox(request: ProxRequest, evaluator: Evaluator, term: int = 0) -> ProxEstimate:
    """The estimate, with the same bits on any evaluator. `term` numbers the call's slices."""
    call = request.seeded()
    assert call.seed is not None
    flat, rng = call.x.reshape(1, -1), np.random.default_rng(call.seed)
    whole = call.f.model_copy(update={"block_size": None})
    site = SampledTerm.of(term, BoundTerm.of(whole, call.x.shape or (1,)), np.ones(flat.size))
    gate = Gate(_Summed(evaluator, call.f), Tally(), call.samples)
    # One thread, because BLAS rounds differently with more.
    with limit_threads(1):
        if call.estimator == "paper":
            mean, effective = paper_prox(site, gate, flat, call.t, call.delta, call.samples, rng)
        else:
            gibbs = Gibbs(site, gate, flat, call.t, call.delta)
            mean, effective = adaptive_prox(gibbs, call.samples, rng)
    if not effective:
        raise BlackBoxError(gate.tally.all_failed() if gate.tally.failed else _OUTSIDE)
    return ProxEstimate(
        x=np.clip(mean, site.lower, site.upper).reshape(call.x.shape),
        effective_samples=effective,
        nfev=gate.tally.evaluations,
        warnings=_warnings(call, effective),
        seed=call.seed,
    )


def _warnings(call: ProxRequest, effective: float) -> list[str]:
    if effective >= min(COLLAPSED, call.samples / 2):
        return []
    if call.estimator == "paper":
        advice = "so the estimate is probably wrong. Use the adaptive estimator."
    else:
        advice = "so the estimate rests on a quadratic model. More samples would check it."
    return [f"The weights collapsed, {advice}"]


def prox(
    f: ProxFunction,
    x: Any,
    *,
    t: float,
    delta: float,
    samples: int = SAMPLES,
    seed: int | None = None,
    batched: bool = False,
    estimator: Estimator = "adaptive",
    evaluator: Evaluator | None = None,
) -> ProxEstimate:
    """HJ-Prox: the mean of the density proportional to `exp(-(f(y) + |y - x|^2 / 2t) / delta)`.

    For convex `f` of `n` unknowns that mean is within `sqrt(2 n t delta)` of the proximal point.
    `f` is a function, its name, or a `BlackBox`. It is evaluated at most `samples` times, here
    or on `evaluator`, which keeps it loaded for later calls. Where it is infinite or NaN, or
    raises, the density is zero. Raises `BlackBoxError` if it is so at every sample.
    """
    box = as_black_box(f, batched)
    call = ProxRequest(
        f=box, x=x, t=t, delta=delta, samples=samples, seed=seed, estimator=estimator
    )
    with _loaded(call.f, evaluator) as (evaluator, term, box):
        return run_prox(call.model_copy(update={"f": box}), evaluator, term)


def value_at(box: BlackBox, x: Array, evaluator: Evaluator | None) -> float:
    """The term's value, infinite outside its domain. Raises `BlackBoxError` if it fails."""
    site = SampledTerm.of(0, BoundTerm.of(box, x.shape or (1,)), np.ones(x.size))
    point = site.index.gather(x.ravel())
    if np.any((point < site.lower) | (point > site.upper)):
        return np.inf
    with _loaded(box, evaluator) as (evaluator, term, box):
        ((_, outcome),) = evaluator.evaluate([Slice(term, box, 0, site.arguments(point[None]))])
    if outcome.errors:
        raise BlackBoxError(outcome.errors[0])
    return box.weight * float(outcome.values.sum())


@contextmanager
def _loaded(
    box: BlackBox, evaluator: Evaluator | None
) -> Iterator[tuple[Evaluator, int, BlackBox]]:
    """An evaluator, with the number and the object under which it holds the black box."""
    if evaluator is None:
        with LocalEvaluator() as local:
            yield local, 0, box
    else:
        yield evaluator, *reused(evaluator, box)
