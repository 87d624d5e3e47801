"""Reading what a simulator returns: named outputs and their derivatives, laid end to end."""

import math
import reprlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from hjprox.base.arrays import Array, Shape
from hjprox.base.schema import unknown
from hjprox.evaluation.protocol import OutputShapes
from hjprox.evaluation.returned import CallFailed, alike, by_name, labelled, real
from hjprox.terms.simulator import BARE_OUTPUT


def _named(returned: Any) -> dict[str, Any]:
    is_series = hasattr(returned, "iloc") and returned.ndim == 1  # Its labels are of measurements.
    parts = None if is_series else labelled(returned)
    return {BARE_OUTPUT: returned} if parts is None else parts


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
    given = _by_output(returned, [name for name, _ in shapes], names)
    count, size, parts = math.prod(lead), math.prod(unknowns), []
    for name, shape in shapes:
        what, part = f"jacobian of {name!r}", given.get(name)
        if part is None:
            parts.append(np.full((count, math.prod(shape), size), np.nan))
            continue
        if names and not sp.issparse(part) and (slopes := labelled(part)) is not None:
            part = by_name(slopes, names, lead + shape, what)
        array = real(sp.csr_array(part).toarray() if sp.issparse(part) else part, what)
        forms = lead + shape + unknowns, (*lead, math.prod(shape), size)
        if not any(alike(array.shape, form) for form in forms):
            raise CallFailed(f"the {what} has shape {array.shape}; expected shape {forms[0]}")
        parts.append(array.reshape(count, -1, size))
    return np.concatenate(parts, axis=1)


def _by_output(returned: Any, outputs: list[str], names: tuple[str, ...] | None) -> dict[str, Any]:
    """With one output, the jacobian need not name it."""
    parts = None if sp.issparse(returned) else labelled(returned)
    if parts and set(parts) <= set(outputs):
        return parts
    if len(outputs) == 1 and (parts is None or names) and returned is not None:
        return {outputs[0]: returned}
    if not parts:
        shown, wanted = reprlib.repr(returned), ", ".join(outputs)
        raise CallFailed(
            f"the jacobian returned {shown}; expected derivatives of {wanted}, by name"
        )
    stranger = next(name for name in parts if name not in outputs)
    raise CallFailed(f"the jacobian has an {unknown('output', stranger, outputs)}")
