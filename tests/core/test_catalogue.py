"""Every term against CVXPY, and the properties that any prox and any operator must have."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import hjprox as hj
from benchmarks.problems.assorted import LOSSES, PENALTIES, SETS, in_cvxpy, least_value, random_term
from hjprox.operators import bind
from hjprox.splitting.functions import BoundTerm

SHAPE = (3, 4)
VARIANTS = [(kind, {}) for kind in LOSSES + PENALTIES + SETS] + [
    ("l1", {"weight": np.arange(12.0).reshape(SHAPE) / 7}),
    ("group_l2", {"groups": [[0, 5, 7], [2], [11, 3]]}),
    ("group_l2", {"groups": None, "axis": 0}),
    ("group_l2", {"groups": None, "axis": 1}),
    ("total_variation", {"isotropic": True}),
    ("total_variation", {"isotropic": False}),
    ("monotone", {"increasing": False}),
]
seeded = settings(max_examples=10, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32)


def odd_term(kind, fields, rng):
    odd = {"weight": 0.37, "target": rng.standard_normal(SHAPE)}
    return random_term(kind, SHAPE, rng, **{**odd, **fields})


def exact(term):
    bound = BoundTerm.of(term, SHAPE)
    return bound.exact(bound.phi)


@pytest.mark.parametrize(("kind", "fields"), VARIANTS)
def test_prox_and_value_agree_with_cvxpy(kind, fields):
    rng, t, y = np.random.default_rng(1), 1.7, cp.Variable(SHAPE)
    term, x = odd_term(kind, fields, rng), 2 * rng.standard_normal(SHAPE)
    pull = hj.LeastSquares(weight=1 / t, target=x)
    least_value(SHAPE, [term, pull], y)
    piece = exact(term)
    if piece.direct:
        found = piece.function.prox(x.ravel(), t).reshape(SHAPE)
    else:
        found = hj.solve(hj.Problem(shape=SHAPE, terms=[term, pull]), tolerance=1e-11).x
    np.testing.assert_allclose(found, y.value, atol=1e-4)

    theirs = in_cvxpy(term, cp.Constant(x - term.target))
    if isinstance(theirs, list):
        assert term.values((x - term.target)[None]).sum() > 0.01
        assert term.values((found - term.target)[None]).sum() < 1e-12
    else:
        assert piece.function.value(piece.map.forward(x.ravel())) == pytest.approx(theirs.value)


@pytest.mark.parametrize(("kind", "fields"), VARIANTS)
@seeded
@given(seeds)
def test_prox_is_firmly_nonexpansive(kind, fields, seed):
    rng = np.random.default_rng(seed)
    piece, t = exact(odd_term(kind, fields, rng)), 10 ** rng.uniform(-3, 3)
    a, b = 10 ** rng.uniform(-1, 2) * rng.standard_normal((2, piece.map.rows))
    moved = piece.function.prox(a, t) - piece.function.prox(b, t)
    assert moved @ moved <= moved @ (a - b) + 1e-9 * (a @ a)


@pytest.mark.parametrize(
    ("norm", "dual_ball"),
    [(hj.L1(), hj.Box(lower=-1, upper=1)), (hj.L2(), hj.L2Ball()), (hj.LInf(), hj.L1Ball())],
)
@seeded
@given(seeds)
def test_moreau_identity(norm, dual_ball, seed):
    rng = np.random.default_rng(seed)
    x, t = 3 * rng.standard_normal(7), 10 ** rng.uniform(-2, 2)
    np.testing.assert_allclose(norm.proximal(x, t) + t * dual_ball.proximal(x / t, 1 / t), x)


@pytest.mark.parametrize("kind", ["least_squares", "logistic", "huber", "quadratic", "linear"])
def test_gradient_agrees_with_the_prox_and_the_values(kind):
    rng = np.random.default_rng(2)
    f, (x, d) = exact(odd_term(kind, {}, rng)).function, rng.standard_normal((2, 12))
    np.testing.assert_allclose(f.prox(x, 0.6) + 0.6 * f.gradient(f.prox(x, 0.6)), x, atol=1e-9)
    assert (f.value(x + 1e-6 * d) - f.value(x - 1e-6 * d)) / 2e-6 == pytest.approx(
        f.gradient(x) @ d
    )


_rng = np.random.default_rng(3)
KERNEL, DENSE, MASK = (
    _rng.standard_normal((3, 2)),
    _rng.standard_normal((4, 30)),
    _rng.random((5, 6)) < 0.5,
)
OPERATORS = [
    (DENSE, lambda x: DENSE @ x.ravel()),
    (DENSE[:, :5], lambda x: DENSE[:, :5] @ x),
    (sp.csr_matrix(DENSE * (DENSE > 0)), lambda x: np.maximum(DENSE, 0) @ x.ravel()),
    (hj.Difference(order=3), lambda x: np.diff(x, 3)),
    (hj.Difference(axis=0), lambda x: np.diff(x, axis=0)),
    (
        hj.ImageGradient(),
        lambda x: [np.diff(x, axis=0, append=x[-1:]), np.diff(x, append=x[:, -1:])],
    ),
    (hj.Convolution(kernel=KERNEL), lambda x: scipy.ndimage.convolve(x, KERNEL, mode="wrap")),
    (
        hj.Convolution(kernel=KERNEL, boundary="zero"),
        lambda x: scipy.ndimage.convolve(x, KERNEL, mode="constant"),
    ),
    (hj.Mask(mask=MASK), lambda x: x[MASK]),
]


@pytest.mark.parametrize(("operator", "plain"), OPERATORS)
@seeded
@given(seeds)
def test_operator_and_its_adjoint(operator, plain, seed):
    rng, linear = np.random.default_rng(seed), bind(operator, (5, 6))
    x, y = rng.standard_normal(30), rng.standard_normal(linear.rows)
    np.testing.assert_allclose(linear.forward(x), np.ravel(plain(x.reshape(5, 6))), atol=1e-12)
    np.testing.assert_allclose(linear.matrix @ x, linear.forward(x), atol=1e-12)
    assert linear.forward(x) @ y == pytest.approx(x @ linear.adjoint(y))


def test_structured_operators_are_never_made_dense():
    size = 200_000  # As a dense matrix, either operator would take 320 GB.
    loss = hj.LeastSquares(operator=sp.eye_array(size), target=np.arange(size) % 7)
    problem = hj.Problem(shape=size, terms=[loss, hj.L1(operator=hj.Difference())])
    assert hj.solve(problem, max_iterations=3).fun < 0.5 * np.sum(loss.target**2)


def test_an_indefinite_quadratic_is_refused():
    problem = hj.Problem(shape=2, terms=[hj.Quadratic(matrix=np.diag([1, -1])), hj.L2Ball()])
    with pytest.raises(hj.ProblemError, match="not positive semidefinite") as caught:
        hj.solve(problem)
    assert caught.value.field == ("problem", "terms", 0, "matrix")
