"""Which method solves a problem."""

from collections.abc import Callable
from typing import Any

from hjprox.models.interface import Model
from hjprox.models.one_number import OneNumberModel
from hjprox.models.outputs.model import OutputModel
from hjprox.planning.fitting import FitSetup
from hjprox.planning.setup import Setup
from hjprox.sampling.gate import Gate
from hjprox.solving.exact import ExactMethod
from hjprox.solving.loop import ModelMethod
from hjprox.solving.method import Method
from hjprox.solving.published import PublishedMethod
from hjprox.solving.searches import SearchesMethod
from hjprox.solving.tracking import TrackingMethod


def _modelled(setup: Setup, gate: Gate, make: Callable[[Any], Model[Any, Any]]) -> Method[Any]:
    many = setup.options.starts > 1
    return SearchesMethod(setup, gate, make) if many else ModelMethod(make(setup), gate)


def choose_method(setup: Setup, gate: Gate) -> Method[Any]:
    if isinstance(setup, FitSetup):
        return _modelled(setup, gate, OutputModel)
    if not setup.sites:
        return ExactMethod(setup, gate)
    if setup.options.estimator == "paper":
        return PublishedMethod(setup, gate)
    if setup.options.estimator == "tracking":
        return TrackingMethod(setup, gate)
    return _modelled(setup, gate, OneNumberModel)
