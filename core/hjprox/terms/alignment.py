"""Putting a problem's labelled arrays in the order of its unknowns, or of an operator's rows.

The unknowns' order is that of `parameters` or of `x0`. Failing those it is that of the first
labelled matrix, unless a user's function takes the unknowns too. With no such order, arrays that
disagree are refused, since the answer would come back in an order that nobody chose.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

from hjprox.base.arrays import Shape
from hjprox.base.labels import Axes, Labelled, aligned, are_names
from hjprox.base.schema import field_error
from hjprox.operators import Convolution, Mask
from hjprox.terms.base import Term

_Path = tuple[str | int, ...]
_L = TypeVar("_L", bound=Labelled)
_NO_ORDER = "Give x0 as a pandas object, to say which order is meant, or put them in one order"


@dataclass
class Order:
    """The labels of the unknowns, or of what an operator or the simulator makes of them."""

    axes: Axes
    whose: str
    is_chosen: bool = True
    """If not, `axes` are only the first that were met."""

    @property
    def has_names(self) -> bool:
        return any(map(are_names, self.axes))

    def take(self, array: Any, have: Axes, path: _Path) -> tuple[Any, Axes]:
        try:
            found, labels = aligned(array, have, self.axes, self.whose)
        except ValueError as error:
            raise field_error(path, f"{path[-1]} {error}") from None
        if found is not array and not self.is_chosen:
            raise field_error(
                path, f"{path[-1]} is in another order than {self.whose}. {_NO_ORDER}"
            )
        if not self.has_names and any(map(are_names, have)):
            self.axes, self.is_chosen = have, False
            self.whose = "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in path)[1:]
        return found, labels


def order_of_matrix(terms: list[Any], shape: Shape) -> Order | None:
    for index, term in enumerate(terms):
        columns = (term._labels or {}).get("operator", ((), ()))[-1]
        if term.output is None and are_names(columns) and len(columns) == shape[0]:
            return Order((columns, *[()] * (len(shape) - 1)), f"terms[{index}].operator's columns")
    return None


def align_term(term: Term, unknowns: Order, shape: Shape, path: _Path) -> Term:
    source = unknowns if term.output is None else Order((), "the output", is_chosen=False)
    changes: dict[str, Any] = {}
    labels = dict(term._labels or {})
    argument = source
    if "operator" in labels:
        matrix, labels["operator"] = _columns(
            term.operator, labels["operator"], source, shape, path
        )
        changes["operator"] = matrix
        rest = source.axes[1:] if matrix.shape[1] == shape[0] else ()
        argument = Order((labels["operator"][0], *rest), "the operator's rows")
    elif isinstance(term.operator, Mask):
        mask = changes["operator"] = align_arrays(term.operator, source, (*path, "operator"))
        is_vector = len(source.axes) == mask.mask.ndim == 1
        kept = zip(source.axes[0], mask.mask, strict=False) if is_vector else ()
        argument = Order((tuple(label for label, on in kept if on),), "the masked entries")
    elif term.operator is not None and not isinstance(term.operator, Convolution):
        argument = Order((), "the operator's rows", is_chosen=False)
    if domain := getattr(term, "domain", None):
        changes["domain"] = align_arrays(domain, argument, (*path, "domain"))
    return align_arrays(_changed(term, changes, labels), argument, path)


def _columns(matrix: Any, have: Axes, source: Order, shape: Shape, path: _Path) -> tuple[Any, Axes]:
    """A matrix acts along the first axis, or else on all entries, which have no labels."""
    if len(shape) == 1:
        first = source
    elif matrix.shape[1] == shape[0] and len(source.axes) == len(shape):
        first = Order(source.axes[:1], source.whose, source.is_chosen)
    else:
        return matrix, have
    matrix, (columns,) = first.take(matrix, have[1:], (*path, "operator"))
    return matrix, (have[0], columns)


def align_arrays(model: _L, order: Order, path: _Path) -> _L:
    labels, changes = dict(model._labels or {}), {}
    # Measurements set the order of their own sigmas, whatever they are compared with.
    is_settled = (order.is_chosen and order.has_names) or (
        getattr(model, "output", None) is not None and "target" in labels
    )
    if (name := model._disputed) and not is_settled:
        raise field_error((*path, name), f"the term's arrays are in different orders. {_NO_ORDER}")
    for name in [name for name in labels if name != "operator"]:
        array, have = getattr(model, name), labels[name]
        if name != "matrix":
            changes[name], labels[name] = order.take(array, have, (*path, name))
        elif len(order.axes) <= 1:
            array, (columns,) = order.take(array, have[1:], (*path, name))
            turned, (rows,) = order.take(across := array.T, have[:1], (*path, name))
            changes[name], labels[name] = array if turned is across else turned.T, (rows, columns)
    return _changed(model, changes, labels)


def _changed(model: _L, changes: dict[str, Any], labels: dict[str, Axes]) -> _L:
    if all(value is getattr(model, name) for name, value in changes.items()):
        return model
    fields = {name: getattr(model, name) for name in model.model_fields_set} | changes
    new = type(model).model_validate(fields)
    new._labels, new._disputed = labels, model._disputed
    return new
