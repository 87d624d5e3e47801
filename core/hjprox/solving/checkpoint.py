"""A run between two iterations, and the table of arrays in which it is kept."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hjprox.base.arrays import Array
from hjprox.base.storing import Table, flatten, restore, stored
from hjprox.sampling.gate import Tally
from hjprox.solving.migrations import FORMAT, migrate
from hjprox.solving.stopping import StoppingState

__all__ = ["FORMAT", "Checkpoint", "CheckpointError", "RunState", "pack", "unpack"]

Checkpoint = Table
_S = TypeVar("_S")


class CheckpointError(ValueError):
    """A checkpoint is damaged, belongs to another problem, or is newer than this code."""


@stored("seed", "unknowns", "iteration", "seconds", "tally", "stopping", "history", "reopened")
@dataclass(frozen=True)
class RunState:
    """What the driver keeps. Budgets are no part of it, so a larger one can follow."""

    seed: int
    unknowns: int
    iteration: int = 0
    seconds: float = 0.0
    tally: Tally = field(default_factory=Tally)
    stopping: StoppingState = field(default_factory=StoppingState)
    history: Array = field(default_factory=lambda: np.empty((0, 0)))
    reopened: int = 0
    """The iteration at which the run was last reopened. A default limit counts from there."""


def pack(run: RunState, method: object) -> Checkpoint:
    """The driver's state and its method's, as one table."""
    return {"format": np.array(FORMAT)} | flatten(run, "run") | flatten(method, "method")


def unpack(table: Mapping[str, NDArray[Any]], method: type[_S]) -> tuple[RunState, _S]:
    """Read a table of any format up to `FORMAT`. `method` is the type of the method's state."""
    try:
        if (version := int(table["format"])) > FORMAT:
            raise CheckpointError(f"it has format {version}, and this hjprox reads up to {FORMAT}")
        table = migrate(dict(table), version)
        return restore(RunState, "run", table), restore(method, "method", table)
    except (KeyError, TypeError, ValueError) as error:
        raise CheckpointError(f"the checkpoint can't be read: {error}") from None
