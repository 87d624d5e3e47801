"""What a simulator's function and its jacobian may return."""

from collections import namedtuple
from dataclasses import make_dataclass

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from hjprox import BlackBox, Simulator

NAMES = ("a", "b")
T = np.array([1.0, 2.0, 3.0])
LINE = np.column_stack([np.ones(3), T])
"""The jacobian of `a + b * T`."""


def line(p):
    return p["a"] + p["b"] * T


def both(p):
    return {"level": line(p), "peak": p["a"] * p["b"]}


def named(function, **fields):
    return Simulator(function, **fields).taking(NAMES)


@pytest.mark.parametrize(
    "returned",
    [
        {"u": [1, 2], "v": (3.0, 4.0)},
        namedtuple("Curves", "u v")([1, 2], [3, 4]),
        make_dataclass("Curves", "uv")([1, 2], [3, 4]),
        pd.DataFrame({"u": [1, 2], "v": [3, 4]}),
        np.array([(1, 3), (2, 4)], dtype=[("u", int), ("v", float)]),
    ],
    ids=lambda returned: type(returned).__name__,
)
def test_any_record_gives_named_outputs(call, returned):
    outcome = call(Simulator(lambda x: returned), [0])
    assert outcome.values.tolist() == [[1, 2, 3, 4]]
    assert outcome.shapes == (("u", (2,)), ("v", (2,)))


@pytest.mark.parametrize(
    "returned", [2.5, [1, 2], np.eye(2), pd.Series({"n": 1, "s": 2}), pd.DataFrame(np.eye(2))]
)
def test_anything_else_is_the_output_y(call, returned):
    outcome = call(Simulator(lambda x: returned), [0])
    assert outcome.shapes == (("y", np.shape(returned)),)
    assert outcome.values.tolist() == [np.ravel(returned).tolist()]


@pytest.mark.parametrize(
    ("returned", "batched", "complaint"),
    [
        (None, False, "returned None"),
        ({}, False, "no outputs"),
        ({"u": []}, False, "'u' is empty"),
        ({"u": [1], "status": "ok"}, False, "'status' returned 'ok'"),
        ([[1, 2], [3]], False, "expected real numbers"),
        ([1j], False, "expected real numbers"),
        (np.ones((3, 2)), True, "first axis should count the 2 points"),
    ],
)
def test_what_is_no_output_fails_the_call(call, returned, batched, complaint):
    outcome = call(Simulator(lambda x: returned, batched=batched), *[[0]] * (1 + batched))
    assert complaint in outcome.errors[0]
    assert np.isnan(outcome.values).all() and not outcome.shapes


class Batched:
    def __init__(self, times):
        self.times = times

    def __call__(self, p):
        return {"level": p["a"][:, None] + np.outer(p["b"], self.times), "peak": p["a"] * p["b"]}

    def jacobian(self, p):
        return {"level": {"b": self.times, "a": 1}, "peak": np.column_stack([p["b"], p["a"]])}


@pytest.mark.parametrize("timeout", [None, 120])
def test_a_batched_class_with_names_answers_alike_in_any_process(call, timeout):
    fields = {"params": {"times": T}, "batched": True, "timeout": timeout}
    box = named(Batched, jacobian=Batched.jacobian, **fields)
    outcome = call(box, [1, 2], [3, 4], with_gradient=True)
    assert outcome.shapes == (("level", (3,)), ("peak", ()))
    assert outcome.values.tolist() == [[3, 5, 7, 2], [7, 11, 15, 12]]
    np.testing.assert_equal(outcome.gradients, [[*LINE, [2, 1]], [*LINE, [4, 3]]])


@pytest.mark.parametrize(
    "returned",
    [
        LINE,
        LINE.tolist(),
        sp.dok_array(LINE),
        sp.csc_matrix(LINE),
        {"y": LINE},
        {"b": T[:, None], "a": 1},
        {"y": {"b": T, "a": 1}},
        pd.DataFrame({"b": T, "a": 1}),
        pd.DataFrame(LINE),
    ],
    ids=lambda returned: type(returned).__name__,
)
def test_each_form_of_a_jacobian_gives_the_same_matrix(call, returned):
    outcome = call(named(line, jacobian=lambda p: returned), [1, 2], with_gradient=True)
    np.testing.assert_equal(outcome.gradients, [LINE])


def test_an_output_may_have_the_name_of_a_parameter(call):
    box = named(lambda p: {"a": line(p)}, jacobian=lambda p: {"a": 1, "b": T})
    np.testing.assert_equal(call(box, [1, 2], with_gradient=True).gradients, [LINE])


def test_an_output_that_the_jacobian_leaves_out_has_no_derivatives(call):
    outcome = call(named(both, jacobian=lambda p: {"level": LINE}), [1, 2], with_gradient=True)
    np.testing.assert_equal(outcome.gradients, [[*LINE, [np.nan, np.nan]]])


def test_unknowns_and_outputs_of_several_axes_are_flattened_by_rows(call):
    full = np.einsum("il,jk->ijkl", np.eye(3), np.eye(2))
    box = Simulator(np.transpose, jacobian=lambda x: full)
    x = np.arange(6.0).reshape(2, 3)
    outcome = call(box, x, with_gradient=True)
    assert (outcome.gradients[0] @ x.ravel()).tolist() == outcome.values[0].tolist()


@pytest.mark.parametrize(
    ("function", "returned", "complaint"),
    [
        (line, LINE.T, "has shape (2, 3); expected shape (3, 2)"),
        (line, None, "returned None"),
        (line, {"a": 1, "bb": T}, "unknown parameter 'bb'; did you mean 'b'?"),
        (line, {"a": [1, 2], "b": T}, "has shape (2,) for 'a'; expected shape (3,)"),
        (both, LINE, "expected derivatives of level, peak"),
        (both, {"levels": LINE}, "unknown output 'levels'; did you mean 'level'?"),
    ],
)
def test_a_wrong_jacobian_fails_the_call(call, function, returned, complaint):
    outcome = call(named(function, jacobian=lambda p: returned), [1, 2], with_gradient=True)
    assert complaint in outcome.errors[0]


@pytest.mark.parametrize("returned", [[2, 1], {"b": 1, "a": 2}, pd.Series({"b": 1, "a": 2})])
def test_a_black_boxs_gradient_is_matched_to_the_names(call, returned):
    box = BlackBox(lambda p: p["a"] * p["b"], gradient=lambda p: returned).taking(NAMES)
    outcome = call(box, [1, 2], with_gradient=True)
    assert (outcome.values.tolist(), outcome.gradients.tolist()) == ([[2]], [[2, 1]])
