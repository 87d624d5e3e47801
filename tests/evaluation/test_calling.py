import sys
from fractions import Fraction

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from hjprox import BlackBox, BlackBoxError
from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Slice
from hjprox.terms.code import Pickled


@pytest.mark.parametrize(
    "value", [3, 3.0, np.float32(3), np.array(3.0), np.array([3]), [[3.0]], Fraction(3)], ids=repr
)
def test_any_single_real_number_is_accepted(call, value):
    outcome = call(BlackBox(lambda x: value), [1, 2])
    assert outcome.values.tolist() == [[3.0]]
    assert outcome.values.dtype == np.float64
    assert not outcome.errors


@pytest.mark.parametrize(
    ("fields", "points", "returned", "expected"),
    [
        ({}, 1, (4,), "()"),
        ({"batched": True}, 3, (), "(3,)"),
        ({"block_size": 2}, 1, (4,), "(2,)"),
        ({"batched": True, "block_size": 2}, 3, (2, 3), "(3, 2)"),
    ],
)
def test_a_wrong_shape_is_named_beside_the_right_one(call, fields, points, returned, expected):
    outcome = call(BlackBox(lambda x: np.ones(returned), **fields), *np.zeros((points, 4)))
    assert np.isnan(outcome.values).all()
    assert f"returned shape {returned}" in outcome.errors[points - 1]
    assert f"expected shape {expected}" in outcome.errors[points - 1]


@pytest.mark.parametrize("value", [None, "1.5", 1j, (1.0, [2.0, 3.0]), {"loss": 1}], ids=repr)
def test_what_is_not_a_real_number_is_shown(call, value):
    assert f"returned {value!r}" in call(BlackBox(lambda x: value), [1]).errors[0]


def test_a_masked_value_is_not_read_as_a_number(call):
    assert np.isnan(call(BlackBox(lambda x: np.ma.log(-x).sum()), [1]).values[0, 0])


def test_batches_and_blocks(call):
    box = BlackBox(lambda x: x.sum(axis=2), batched=True, block_size=3)
    assert call(box, *np.arange(12).reshape(2, 2, 3)).values.tolist() == [[3, 12], [21, 30]]
    assert call(BlackBox(abs, block_size=1), [[1, -2], [-3, 4]]).values.tolist() == [[1, 2, 3, 4]]


@pytest.mark.parametrize("batched", [False, True])
def test_function_and_gradient_each_get_a_private_writable_copy(batched):
    def spoil(x):
        x *= 10
        return x.sum()

    points = np.ones((1, 2))
    points.flags.writeable = False
    box = BlackBox(spoil, gradient=lambda x: np.multiply(x, 2, out=x), batched=batched)
    with LocalEvaluator() as evaluator:
        [(_, outcome)] = evaluator.evaluate([Slice(0, box, 0, points, with_gradient=True)])
    assert outcome.values.tolist() == [[20]]
    assert outcome.gradients.tolist() == [[2, 2]]


def test_a_returned_buffer_may_be_used_again(call):
    buffer = np.zeros(1)
    box = BlackBox(lambda x: np.add(x, 0, out=buffer))
    first, second = call(box, [1]), call(box, [2])
    assert (first.values[0, 0], second.values[0, 0]) == (1, 2)


def test_an_exception_is_an_outcome_with_only_the_users_frames(call):
    def diverge(x):
        raise ArithmeticError("the mesh folded")

    report = call(BlackBox(diverge), [1]).errors[0]
    assert "in diverge" in report and "ArithmeticError: the mesh folded" in report
    assert report.count("File ") == 1


def test_sys_exit_fails_the_point_and_ctrl_c_passes_through(call):
    def interrupted(x):
        raise KeyboardInterrupt

    assert "SystemExit: 2" in call(BlackBox(lambda x: sys.exit(2)), [1]).errors[0]
    with pytest.raises(KeyboardInterrupt):
        call(BlackBox(interrupted), [1])


def test_a_batched_call_that_raises_is_made_once_and_says_how_to_keep_good_points(call):
    calls = []
    outcome = call(BlackBox(lambda x: calls.append(x) or 1 / 0, batched=True), [1], [2], [3])
    assert len(calls) == 1
    assert list(outcome.errors) == [0, 1, 2]
    assert "return NaN for the bad ones" in outcome.errors[0]


def test_a_gradient_of_the_wrong_shape_fails_the_point(call):
    outcome = call(BlackBox(np.sum, gradient=lambda x: x[:1]), [1, 2], with_gradient=True)
    assert "gradient returned shape (1,); expected shape (2,)" in outcome.errors[0]


class Model:
    built = 0

    def __init__(self, slope):
        Model.built += 1
        self.slope = slope

    def __call__(self, x):
        return self.slope * x.sum()

    def gradient(self, x):
        return np.full_like(x, self.slope)


def test_a_class_is_set_up_once_and_its_method_may_be_the_gradient(call):
    box = BlackBox(Model, params={"slope": 3}, gradient=Model.gradient)
    before = Model.built
    outcomes = [call(box, [k, 1], with_gradient=True) for k in range(3)]
    assert Model.built == before + 1
    assert [outcome.values[0, 0] for outcome in outcomes] == [3, 6, 9]
    assert outcomes[0].gradients.tolist() == [[3, 3]]


def test_a_function_gets_params_as_keywords(call):
    box = BlackBox(lambda x, *, shift: x[0] + shift, params={"shift": 4})
    assert call(box, [1]).values[0, 0] == 5


def test_a_failed_set_up_ends_the_run(call):
    with pytest.raises(BlackBoxError, match="unexpected keyword argument 'slop'"):
        call(BlackBox(Model, params={"slop": 3}), [1])


def test_a_pickle_from_another_python_is_refused_with_the_way_out(call):
    ours = Pickled.of(lambda x: 7)
    assert call(BlackBox(ours), [1]).values[0, 0] == 7
    with pytest.raises(BlackBoxError, match=r"Python 3\.4.*module:function.*command="):
        call(BlackBox(Pickled(pickle=ours.pickle, python="3.4")), [1])


def test_names_are_found_in_the_objectives_folder_and_among_installed_modules(call, objectives):
    (objectives / "my_models.py").write_text("def first(x):\n    return x[0]\n")
    assert call(BlackBox("my_models:first"), [5, 6]).values[0, 0] == 5
    assert call(BlackBox("numpy:linalg.norm"), [3, 4]).values[0, 0] == 5
    assert "my_models" not in sys.modules


@pytest.mark.parametrize(
    ("module", "source", "complaint"),
    [
        ("needy", "import no_such_solver", "needs the module 'no_such_solver'"),
        ("empty", "", "'empty' has no 'f'"),
        ("broken", "def f(:", "SyntaxError"),
        ("number", "f = 3", "can't be called"),
        ("crashing", "import os; os._exit(4)", "loaded, its process exited with status 4"),
        ("signal", "def f(x): return 0", "rename it"),
    ],
)
def test_a_name_that_does_not_load_says_why(call, objectives, module, source, complaint):
    (objectives / f"{module}.py").write_text(source)
    with pytest.raises(BlackBoxError, match=complaint):
        call(BlackBox(f"{module}:f"), [1])


def blas_threads(x=None):
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


@pytest.mark.parametrize("timeout", [None, 60])
def test_blas_has_the_threads_asked_for_and_is_restored(call, timeout):
    with threadpool_limits(3):
        assert call(BlackBox(blas_threads, timeout=timeout), [1]).values[0, 0] == 1
        wide = BlackBox(blas_threads, timeout=timeout, resources={"CPU": 2})
        assert call(wide, [1]).values[0, 0] == 2
        assert blas_threads() == 3
