"""Reading what a simulator returns: named outputs and their derivatives, laid end to end."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from hjprox.base.arrays import Array, Shape
from hjprox.evaluation.protocol import OutputShapes
from hjprox.evaluation.returned import CallFailed, alike, by_name, real
from hjprox.terms.simulator import BARE_OUTPUT


def _named(returned: Any) -> dict[str, Any]:
    if hasattr(returned, "_asdict"):  # A named tuple.
        returned = returned._asdict()
    if not (isinstance(returned, Mapping) or hasattr(returned, "columns")):
        return {BARE_OUTPUT: returned}
    return {str(name): returned[name] for name in returned}


def read_outputs(returned: Any, count: int, batched: bool) -> tuple[Array, OutputShapes]:
    """One row for each point, and how a row divides into outputs."""
    arrays = {name: real(a, f"simulator's {name!r}") for name, a in _named(returned).items()}
    if not arrays:
        raise CallFailed("the simulator returned no outputs")
    for name, array in arrays.items():
        if not array.size:
            raise CallFailed(f"the simulator's output {name!r} is empty")
        if batched and array.shape[:1] != (count,):
            raise CallFailed(
                f"the simulator's output {name!r} has shape {array.shape}; its first axis should "
                f"count the {count} points of this batched call"
            )
    shapes = tuple((name, array.shape[batched:]) for name, array in arrays.items())
    return np.hstack([array.reshape(count, -1) for array in arrays.values()]), shapes


def read_jacobian(
    returned: Any, shapes: OutputShapes, lead: Shape, unknowns: Shape, names: tuple[str, ...] | None
) -> Array:
    """Shape `(count, outputs, unknowns)`, with NaN for an output that it leaves out.

    `lead` is `(count,)` for a batched call, and empty otherwise.
    """
    whole = len(shapes) == 1 and not (isinstance(returned, Mapping) and shapes[0][0] in returned)
    given = {shapes[0][0]: returned} if whole else returned
    if not isinstance(given, Mapping):
        raise CallFailed("the simulator has several outputs, so the jacobian must return a dict")
    count, size, parts = math.prod(lead), math.prod(unknowns), []
    for name, shape in shapes:
        what, part = f"jacobian of {name!r}", given.get(name)
        if part is None:
            parts.append(np.full((count, math.prod(shape), size), np.nan))
            continue
        if names and isinstance(part, Mapping):
            part = by_name(part, names, lead + shape, what)
        array = real(sp.csr_array(part).toarray() if sp.issparse(part) else part, what)
        forms = lead + shape + unknowns, (*lead, math.prod(shape), size)
        if not any(alike(array.shape, form) for form in forms):
            raise CallFailed(f"the {what} has shape {array.shape}; expected shape {forms[0]}")
        parts.append(array.reshape(count, -1, size))
    return np.concatenate(parts, axis=1)
