"""pandas objects go by their labels, or are refused. They never go by position by mistake."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

import hjprox as hj

X0 = pd.Series({"a": 0.0, "b": 0.0, "c": 0.0})
DESIGN = pd.DataFrame(
    np.random.default_rng(0).normal(size=(6, 3)), index=list("uvwxyz"), columns=list("abc")
)


def series(**entries):
    return pd.Series(entries, dtype=float)


@pytest.mark.parametrize(
    "unknowns", [{"shape": 3, "x0": X0}, {"parameters": {"a": 1, "b": 2, "c": 3}}]
)
def test_bounds_targets_and_scales_land_on_their_own_unknowns(unknowns):
    # By position this box would be empty.
    box = hj.Box(lower=series(c=30, a=0, b=-5), upper=series(b=-1, c=40, a=0.5))
    terms = [hj.LeastSquares(target=series(b=2, c=3, a=1)), box]
    problem = hj.Problem(terms=terms, scale=series(c=10, b=2, a=1), **unknowns)
    assert problem.scale.tolist() == [1, 2, 10]
    assert problem.terms[0].target.tolist() == [1, 2, 3]
    assert [side.tolist() for side in problem.terms[1].bounds()] == [[0, -5, 30], [0.5, -1, 40]]
    assert terms[0].target.tolist() == [2, 3, 1]


@pytest.mark.parametrize("start", [{}, {"x0": X0[::-1]}])
def test_a_regression_is_that_of_its_labelled_rows_and_columns(start):
    truth = series(a=1, b=-2, c=3)
    terms = [
        hj.LeastSquares(operator=DESIGN, target=(DESIGN @ truth).sort_values()),
        hj.Box(lower=series(c=2, a=0, b=-3)),
    ]
    result = hj.solve(hj.Problem(shape=3, terms=terms, **start), tolerance=1e-12)
    assert result.x == pytest.approx(truth[start.get("x0", DESIGN.T).index].to_numpy(), abs=1e-5)


def test_every_other_labelled_array_is_aligned():
    matrix = pd.DataFrame(np.diag([3.0, 1, 2]), index=list("cab"), columns=list("cab"))
    mask = hj.Mask(mask=series(c=1, b=0, a=1))
    terms = [
        hj.Quadratic(matrix=matrix),
        hj.L1(weight=series(c=3, b=2, a=1)),
        hj.LeastSquares(operator=mask, target=series(c=3, a=1)),
        hj.BlackBox(np.sum, domain=hj.Box(upper=series(b=2, a=1, c=3))),
        hj.Huber(output="y", target=series(p=1, q=np.nan, r=3), sigma=series(q=np.nan, r=6, p=2)),
    ]
    simulator = hj.Simulator(np.exp, domain=hj.Box(upper=series(c=3, b=2, a=1)))
    problem = hj.Problem(
        shape=3, x0=X0, terms=pickle.loads(pickle.dumps(terms)), simulator=simulator
    )
    quadratic, l1, masked, box, fit = problem.terms
    assert quadratic.hessian.tolist() == np.diag([1, 2, 3]).tolist()
    assert (masked.operator.mask.tolist(), masked.target.tolist()) == ([1, 0, 1], [1, 3])
    for found in (l1.weight, box.domain.upper, problem.simulator.domain.upper):
        assert found.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(fit.sigma, [2, np.nan, 6])


def test_a_table_of_unknowns_is_aligned_along_both_axes():
    x0 = pd.DataFrame([[1.0, 2], [3, 4]], index=["n", "s"], columns=["k", "m"])
    terms = [hj.LeastSquares(target=x0.iloc[::-1, ::-1]), hj.Box(upper=series(m=9, k=8))]
    problem = hj.Problem(shape=(2, 2), x0=x0, terms=terms)
    assert problem.terms[0].target.tolist() == [[1, 2], [3, 4]]
    assert problem.terms[1].upper.tolist() == [8, 9]


def test_default_labels_go_by_position():
    filtered = pd.Series([3.0, 1, 2], index=[7, 2, 5])
    terms = [hj.LeastSquares(operator=pd.DataFrame(np.eye(3)), target=filtered)]
    assert hj.Problem(shape=3, x0=X0, terms=terms).terms[0].target.tolist() == [3, 1, 2]


@pytest.mark.parametrize(
    ("x0", "terms", "complaint"),
    [
        (X0, lambda: [hj.Box(lower=series(a=0, b=0, C=0))], "lacks the label 'c' of x0"),
        (X0, lambda: [hj.Box(lower=series(b=0))], "lacks the label 'a' of x0"),
        (None, lambda: [hj.Box(lower=X0, upper=X0[::-1])], "different orders. Give x0"),
        (None, lambda: [hj.Box(lower=X0), hj.L1(weight=X0[::-1])], r"than terms\[0\].lower"),
        (
            None,
            lambda: [hj.BlackBox(np.sum), hj.L1(operator=DESIGN), hj.Box(lower=X0[::-1])],
            "another order than",
        ),
        (X0.set_axis(list("aab")), lambda: [hj.Box(lower=X0.set_axis(list("aba")))], "repeats"),
        (pd.Series([1.0, 2, 3]), lambda: [hj.Box(lower=pd.Series([1, 2, 3])[::-1])], "numbered"),
        (X0, lambda: [hj.L1(operator=DESIGN[1:], target=DESIGN["a"][:-1])], "operator's rows"),
    ],
)
def test_labels_that_leave_a_doubt_are_refused(x0, terms, complaint):
    with pytest.raises(ValidationError, match=complaint):
        hj.Problem(shape=3, x0=x0, terms=terms())


def test_pandas_is_not_imported():
    code = "import sys, hjprox as hj; hj.Problem(shape=1, terms=[hj.L1(target=1)])"
    assert not subprocess.call([sys.executable, "-c", f"{code}; sys.exit('pandas' in sys.modules)"])
