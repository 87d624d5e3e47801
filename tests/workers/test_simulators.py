"""Simulators and named unknowns give on Ray what they give in process."""

import numpy as np
import pytest

import hjprox as hj
from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Slice

NAMES = ("rate", "depth")
TIMES = np.linspace(0, 1, 50)


def ragged(p):
    """Its outputs' shapes and order depend on the point, and some points fail."""
    if p["rate"] > 1:
        raise ValueError("too fast")
    outputs = {"level": np.exp(p["rate"] * TIMES[: 3 + int(10 * abs(p["depth"]))]), "peak": -0.0}
    return outputs if p["depth"] > 0 else {"field": np.full((2, 3), np.nan), **outputs}


def decay(p):
    level = np.multiply.outer(p["depth"], np.ones(50)) * np.exp(np.multiply.outer(p["rate"], TIMES))
    return {"level": level, "peak": p["depth"]}


def decay_jacobian(p):
    if p["rate"] > 1:
        raise ValueError("too stiff")
    curve = np.exp(p["rate"] * TIMES)
    return {"level": np.stack([p["depth"] * TIMES * curve, curve], axis=1), "peak": [0.0, 1.0]}


def wide(x):
    """More than Ray passes inside a message."""
    return np.sin(x[0] * np.arange(100_000) + x[1]).astype(np.float32)


def bowl(p):
    return np.cosh(p["rate"]) + p["depth"] ** 4


def bowl_gradient(p):
    return {"depth": 4 * p["depth"] ** 3, "rate": np.sinh(p["rate"])}


BOXES = {
    "ragged": hj.Simulator(ragged).taking(NAMES),
    "Jacobian": hj.Simulator(decay, jacobian=decay_jacobian).taking(NAMES),
    "batched": hj.Simulator(decay, batched=True).taking(NAMES),
    "wide": hj.Simulator(wide),
    "named": hj.BlackBox(bowl, gradient=bowl_gradient).taking(NAMES),
}


def bits(outcome):
    arrays = [array for array in (outcome.values, outcome.gradients) if array is not None]
    return [(array.shape, array.tobytes()) for array in arrays], outcome.shapes, outcome.errors


@pytest.mark.parametrize("kind", BOXES)
def test_slices_have_the_same_bits(job, kind):
    box, rng = BOXES[kind], np.random.default_rng(0)
    slices = [
        Slice(0, box, k, rng.normal(size=(1 + k * box.batched, 2)), bool(box.gradient and k % 2))
        for k in range(30)
    ]
    with LocalEvaluator() as local:
        expected = dict(local.evaluate(slices))
    failed = sum(bool(outcome.errors) for outcome in expected.values())
    assert (0 < failed < 10) if kind in ("ragged", "Jacobian") else not failed
    for _ in range(2):  # The second time, costs are known and slices share messages.
        found = {index: bits(outcome) for index, outcome in job.evaluate(slices)}
        assert found == {index: bits(outcome) for index, outcome in expected.items()}


@pytest.mark.parametrize("jacobian", [None, decay_jacobian])
def test_a_fit_has_the_same_bits(job, jacobian):
    measured = 2 * np.exp(-TIMES) + 0.01 * np.sin(40 * TIMES)
    problem = hj.Problem(
        parameters={"rate": 0.5, "depth": hj.Parameter(start=1, log=True)},
        simulator=hj.Simulator(decay, jacobian=jacobian),
        terms=[hj.LeastSquares(output="level", target=measured)],
    )
    here, there = (hj.solve(problem, seed=0, evaluator=each) for each in (None, job))
    assert here.x == pytest.approx([-1, 2], abs=0.01)
    assert there.model_dump_json() == here.model_dump_json()
