"""A prox call in the terms of a job: its plan, its progress and its result."""

import math

from hjprox import Plan, Progress, Result, Status
from hjprox.result import PlannedTerm
from hjprox.single import ProxEstimate, ProxRequest


def plan_of(call: ProxRequest) -> Plan:
    term = PlannedTerm(
        term=0,
        kind=call.f.kind,
        role="prox",
        sampled=True,
        blocks=1,
        evaluations_per_batch=call.samples,
    )
    return Plan(
        algorithm="prox",
        estimator=call.estimator,
        terms=[term],
        evaluations_per_batch=call.samples,
        summary=f"One HJ-Prox call, of at most {call.samples:,} evaluations.",
    )


def progress_of(call: ProxRequest, evaluations: int, effective: float = math.nan) -> Progress:
    return Progress(
        iteration=1,
        evaluations=evaluations,
        objective=math.nan,
        residual=math.nan,
        delta=call.delta,
        effective_samples=effective,
        samples=evaluations,
    )


def result_of(call: ProxRequest, estimate: ProxEstimate, failed: int) -> Result:
    """An estimate that comes with a warning is no success."""
    sound = not estimate.warnings
    return Result(
        x=estimate.x,
        fun=math.nan,
        success=sound,
        status=Status.CONVERGED if sound else Status.BUDGET,
        message="`x` is the HJ-Prox estimate" + ("." if sound else ", but see the warnings."),
        nit=1,
        nfev=estimate.nfev,
        violation=0.0,
        failed_evaluations=failed,
        history=[progress_of(call, estimate.nfev, estimate.effective_samples)],
        plan=plan_of(call),
        warnings=estimate.warnings,
        seed=estimate.seed,
    )


def estimate_in(result: Result) -> ProxEstimate:
    return ProxEstimate(
        x=result.x,
        effective_samples=result.history[-1].effective_samples,
        nfev=result.nfev,
        warnings=result.warnings,
        seed=result.seed,
    )
