"""`hj.prox` against quadrature and closed forms."""

import numpy as np
import pytest
from pydantic import ValidationError

import hjprox as hj
from hjprox.evaluation.local import LocalEvaluator
from hjprox.single import ProxRequest, run_prox

T, DELTA = 0.5, 0.1
GRID = np.linspace(-8, 8, 320_001)


def barrier(y):
    return np.where(y > 0, -np.log(np.abs(y) + 1e-300), np.inf)


def indicator(y):
    return np.where(np.abs(y) <= 1, 0.0, np.inf)


# Each function of one entry, with its proximal point.
CONVEX = [
    (np.abs, lambda x: np.sign(x) * np.maximum(np.abs(x) - T, 0)),
    (barrier, lambda x: (x + np.sqrt(x * x + 4 * T)) / 2),
    (indicator, lambda x: np.clip(x, -1, 1)),
]


def true_mean(f, x, delta=DELTA):
    energy = (f(GRID) + (GRID - np.reshape(x, (-1, 1))) ** 2 / (2 * T)) / delta
    weights = np.exp(energy.min(axis=1, keepdims=True) - energy)
    return weights @ GRID / weights.sum(axis=1)


def estimate(f, x, **options):
    options = {"t": T, "delta": DELTA, "seed": 0, **options}
    return hj.prox(lambda points: f(points).sum(axis=1), x, batched=True, **options)


@pytest.mark.parametrize("estimator", ["adaptive", "paper"])
@pytest.mark.parametrize(("f", "proximal"), CONVEX)
def test_both_estimators_approach_the_true_mean(f, proximal, estimator):
    x = np.array([1.1 if f is not np.abs else 0.2])
    mean = true_mean(f, x)

    def error(samples):
        found = [estimate(f, x, samples=samples, estimator=estimator, seed=s).x for s in range(6)]
        return np.sqrt(np.mean((found - mean) ** 2))

    assert error(40_000) < min(error(200) / 3, 5e-3)


@pytest.mark.parametrize("delta", [1.0, 0.1, 0.01])
@pytest.mark.parametrize(("f", "proximal"), CONVEX)
def test_the_mean_keeps_its_bound(f, proximal, delta):
    x = np.array([1.05, 0.3, 0.6])
    bound, found = np.sqrt(2 * len(x) * T * delta), estimate(f, x, delta=delta, samples=40_000).x
    assert np.linalg.norm(true_mean(f, x, delta) - proximal(x)) <= bound
    assert np.linalg.norm(found - true_mean(f, x, delta)) <= bound / 25


@pytest.mark.parametrize(
    ("estimator", "size", "delta"), [("paper", 2, 1.0), ("adaptive", 10, 1e-4)]
)
def test_a_quadratic_has_its_closed_form(estimator, size, delta):
    rng = np.random.default_rng(0)
    root, x = rng.standard_normal((size, size)), rng.standard_normal(size)
    mean = np.linalg.solve(np.eye(size) + T * root @ root.T, x)
    found = estimate(
        lambda y: (y @ root) ** 2 / 2, x, delta=delta, samples=50_000, estimator=estimator
    )
    assert np.linalg.norm(found.x - mean) < 0.03 * np.sqrt(size * T * delta)


def test_both_modes_of_a_double_well_count():
    def wells(y):
        return (y * y - 0.25) ** 2

    found = estimate(wells, [0.05], samples=100_000)
    np.testing.assert_allclose(found.x, true_mean(wells, [0.05]), atol=3e-3)


def test_where_the_papers_weights_collapse_it_warns_and_the_adaptive_estimator_is_right():
    x = np.random.default_rng(0).standard_normal(50)
    mean = true_mean(np.abs, x, 0.01)
    paper, adaptive = (estimate(np.abs, x, delta=0.01, estimator=e) for e in ("paper", "adaptive"))
    assert "collapsed" in paper.warnings[0]
    assert np.linalg.norm(adaptive.x - mean) < 0.15 < 1 < np.linalg.norm(paper.x - mean)


def test_the_papers_estimator_is_its_formula():
    x, normals = np.array([0.3, -1.0]), np.random.default_rng(4).standard_normal((500, 2))
    points = x + np.sqrt(DELTA * T) * normals
    weights = np.exp(-np.abs(points).sum(axis=1) / DELTA)
    # The constant would make the formula's weights underflow.
    found = estimate(lambda y: np.abs(y) + 1e4, x, samples=500, seed=4, estimator="paper")
    np.testing.assert_allclose(found.x, weights @ points / weights.sum(), rtol=1e-8)


@pytest.mark.parametrize("samples", [2, 3, 11, 50, 1001])
@pytest.mark.parametrize("shape", [(), (4,), (2, 3)])
def test_shape_budget_and_seed(samples, shape):
    calls = []

    def f(y):
        calls.append(y.shape)
        return np.abs(y).sum()

    first = hj.prox(f, np.ones(shape), t=T, delta=DELTA, samples=samples)
    assert first.x.shape == shape
    assert first.nfev == len(calls) <= samples
    assert set(calls) == {shape or (1,)}
    again = hj.prox(f, np.ones(shape), t=T, delta=DELTA, samples=samples, seed=first.seed)
    assert np.array_equal(first.x, again.x)


def test_bad_input_is_named():
    with pytest.raises(ValidationError, match="delta"):
        hj.prox(np.sum, [1.0], t=1, delta=0)
    with pytest.raises(hj.BlackBoxError, match="ZeroDivisionError"):
        hj.prox(lambda y: 1 / 0, [1.0], t=1, delta=1, samples=50)


def test_a_black_boxs_weight_target_blocks_and_domain_all_count():
    def inside_only(points):
        assert points.min() >= 0
        return np.abs(points)

    fields = {"weight": 0.5, "target": 0.2, "block_size": 1, "domain": hj.Box(lower=0)}
    box, x = hj.BlackBox(inside_only, batched=True, **fields), np.array([0.1, 1.0])
    mean = true_mean(lambda y: np.where(y >= 0.2, 0.5 * (y - 0.2), np.inf), x)
    for estimator in ("adaptive", "paper"):
        found = hj.prox(box, x, t=T, delta=DELTA, samples=60_000, seed=0, estimator=estimator)
        np.testing.assert_allclose(found.x, mean, atol=8e-3)


def test_a_request_survives_json_and_gives_the_bits_of_the_call():
    call = {"x": [[1.0, -2.0]], "t": T, "delta": DELTA, "samples": 200}
    request = ProxRequest(f="numpy.linalg:norm", **call).seeded()
    with LocalEvaluator() as evaluator:
        found = run_prox(ProxRequest.model_validate_json(request.model_dump_json()), evaluator)
    assert np.array_equal(found.x, hj.prox(np.linalg.norm, seed=request.seed, **call).x)
    assert request.problem.shape == (1, 2)


@pytest.mark.parametrize(
    ("fields", "named"),
    [({"operator": np.eye(3)}, "f.operator"), ({"block_size": 2}, "f.block_size")],
)
def test_a_black_box_that_does_not_fit_is_refused(fields, named):
    with pytest.raises(ValidationError, match=named):
        hj.prox(hj.BlackBox(np.sum, **fields), np.ones(3), t=T, delta=DELTA)
