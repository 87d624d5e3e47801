"""What a fit adds to its result."""

from typing import Any

import numpy as np

from hjprox.models.outputs.local import Local
from hjprox.models.outputs.state import OutputState
from hjprox.models.outputs.uncertainty import assess
from hjprox.planning.readings import compare, split


def report(local: Local, state: OutputState) -> dict[str, Any]:
    frame, problem = local.frame, local.observer.setup.problem
    if not problem.simulator:
        return {}
    values = local.centre.values[: frame.outputs]
    outputs = split(values, frame.shapes).items()
    return {
        # An output that no term reads is lost if its shape differs from the first run's.
        "outputs": {name: array for name, array in outputs if not np.isnan(array).all()},
        "comparisons": compare(problem, values, frame.shapes),
        "uncertainty": assess(local, state.evidence.converged),
    }


def cautions(local: Local, state: OutputState) -> list[str]:
    if state.noise.random and not local.observer.setup.declared_noisy:
        return ["The outputs at one point vary from run to run. Mark the simulator as `noisy`."]
    return []
