"""What a fit adds to its result."""

from typing import Any

import numpy as np

from hjprox.models.outputs.local import Local
from hjprox.models.outputs.opening import LEARNED_WIDTHS
from hjprox.models.outputs.posterior import summarise
from hjprox.models.outputs.state import OutputState
from hjprox.models.outputs.uncertainty import assess, without_error_bars
from hjprox.planning.readings import compare, split


def report(local: Local, state: OutputState) -> dict[str, Any]:
    """Fields of the result. Its `warnings` come after the run's own."""
    frame, setup = local.frame, local.observer.setup
    warnings = []
    if state.noise.random and not setup.declared_noisy:
        warnings.append("The outputs at one point vary from run to run. Mark them as `noisy`.")
    if setup.options.algorithm != "auto":
        warnings.append("`algorithm` had no effect: a model of outputs has a splitting of its own.")
    if not setup.problem.simulator:
        return {"warnings": warnings}
    uncertainty = assess(local, state.evidence.converged)
    if uncertainty and uncertainty.undetermined:
        named = "; ".join(uncertainty.undetermined)
        warnings.append(f"The measurements don't fix these, so other answers fit as well: {named}")
    if state.posterior:
        drawn = summarise(local, state.posterior, uncertainty or without_error_bars(local))
        uncertainty, warnings = drawn.uncertainty, warnings + drawn.warnings
    values, moves = local.centre.values[: frame.outputs], local.centre.moves
    outputs = split(values, frame.shapes).items()
    return {
        # An output that no term reads is lost if its shape differs from the first run's.
        "outputs": {name: array for name, array in outputs if not np.isnan(array).all()},
        "comparisons": compare(setup.problem, values, frame.shapes),
        "uncertainty": uncertainty,
        "warnings": warnings,
        "learned": {LEARNED_WIDTHS: np.abs(moves).max(axis=0)} if moves.size else {},
    }
