"""Which method solves a problem."""

from typing import Any

from hjprox.models.one_number import OneNumberModel
from hjprox.models.outputs.model import OutputModel
from hjprox.planning.fitting import FitSetup
from hjprox.planning.setup import Setup
from hjprox.sampling.gate import Gate
from hjprox.solving.exact import ExactMethod
from hjprox.solving.loop import ModelMethod
from hjprox.solving.method import Method
from hjprox.solving.published import PublishedMethod
from hjprox.solving.tracking import TrackingMethod


def choose_method(setup: Setup, gate: Gate) -> Method[Any]:
    if isinstance(setup, FitSetup):
        return ModelMethod(OutputModel(setup), gate)
    if not setup.sites:
        return ExactMethod(setup, gate)
    if setup.options.estimator == "paper":
        return PublishedMethod(setup, gate)
    if setup.options.estimator == "tracking":
        return TrackingMethod(setup, gate)
    return ModelMethod(OneNumberModel(setup), gate)
