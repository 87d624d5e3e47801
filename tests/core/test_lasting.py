"""What was pickled or stored outlasts new fields, renamed fields and moved modules."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest

import hjprox as hj
from hjprox.base.storing import flatten, restore, stored
from tests.core.make_pickles import FILE


def test_pickles_of_the_first_release_load_and_work():
    problem, options, result = pickle.loads(FILE.read_bytes())
    assert hj.Problem.model_validate_json(problem.model_dump_json()).shape == (3,)
    assert hj.Result.model_validate_json(result.model_dump_json()).nfev == result.nfev
    assert result.success and "converged" in repr(result).lower()
    assert options.tolerance == 1e-7 and not options.adapt_tolerance
    again = hj.solve(problem, **dict(options))
    # Soft thresholding gives this, and the black box's small weight moves it by at most 1e-3.
    np.testing.assert_allclose([again.x, result.x], [[2, 0, 0.5]] * 2, atol=3e-3)


def test_a_renamed_field_keeps_its_key_and_a_new_one_takes_its_default():
    @stored("size")
    @dataclass
    class Before:
        size: int

    @stored("added", count="size")
    @dataclass
    class After:
        count: int
        added: float = 0.5

    assert restore(After, "state", flatten(Before(3), "state")) == After(3, 0.5)


def test_a_field_with_no_stored_key_is_refused():
    with pytest.raises(TypeError, match="forgotten"):

        @stored()
        @dataclass
        class State:
            forgotten: int


@pytest.mark.parametrize(
    ("given", "adapts"), [({}, True), ({"tolerance": 1e-6}, False), ({"tolerance": 1e-3}, False)]
)
def test_only_a_tolerance_that_was_left_out_may_rise_even_after_json(given, adapts):
    options = hj.Options(**given)
    assert options.adapt_tolerance is adapts
    assert hj.Options.model_validate_json(options.model_dump_json()).adapt_tolerance is adapts
