"""The labels of pandas objects, which say what order their entries are in.

An array keeps only the numbers. So a model notes the labels that its fields came with, and
`hjprox.terms.alignment` puts them all in one order once the problem is known.
"""

import sys
from collections.abc import Callable, Hashable
from typing import Any, Self

import numpy as np
from pydantic import PrivateAttr, model_validator

from hjprox.base.schema import Model, field_error

Labels = tuple[Hashable, ...]
"""Those of one axis. Empty if it has none."""
Axes = tuple[Labels, ...]

_WAY_OUT = "Give both the same labels, or pass .to_numpy() to go by position"


def axes_of(value: Any) -> Axes:
    pandas = sys.modules.get("pandas")  # Unless the user imported it, `value` is none of its.
    if pandas is None or not isinstance(value, pandas.Series | pandas.DataFrame):
        return ()
    return tuple(tuple(axis.tolist()) for axis in value.axes)


def are_names(labels: Labels) -> bool:
    """Whether they are more than the 0, 1, 2 that pandas gives by default."""
    return labels != tuple(range(len(labels)))


def order(have: Labels, want: Labels, whose: str) -> list[int] | None:
    """Where in `have` each label of `want` is, unless the entries are to stay as they are."""
    if not (have and want) or have == want:
        return None
    places = {label: position for position, label in enumerate(have)}
    is_shuffled = len(have) == len(want) and places.keys() == set(want)
    if not (are_names(have) and are_names(want)):
        if is_shuffled:  # One of the two may have been shuffled too, and then lost its labels.
            raise ValueError(f"is numbered in another order than {whose}. {_WAY_OUT}")
        return None
    if not is_shuffled:
        lacking = [label for label in want if label not in places]
        fault = f"lacks the label {lacking[0]!r} of" if lacking else "has other labels than"
        raise ValueError(f"{fault} {whose}. {_WAY_OUT}")
    if len(places) < len(have):
        raise ValueError(f"repeats a label, and is in another order than {whose}. {_WAY_OUT}")
    return [places[label] for label in want]


def aligned(array: Any, have: Axes, want: Axes, whose: str) -> tuple[Any, Axes]:
    """`array` in the order of `want`, and its labels then. Axes pair up from the last."""
    labels = list(have)
    for axis in range(-min(len(have), len(want)), 0):
        if (places := order(have[axis], want[axis], whose)) is not None:
            array, labels[axis] = np.take(array, places, axis), want[axis]
    return array, tuple(labels)


class Labelled(Model):
    """A model whose arrays are entry for entry with each other, but for its matrices."""

    _labels: dict[str, Axes] | None = PrivateAttr(default=None)
    _disputed: str | None = PrivateAttr(default=None)
    """A field that came in another order than the first, and was put in that order."""

    @model_validator(mode="wrap")
    @classmethod
    def _note_labels(cls, data: Any, handler: Callable[[Any], Self]) -> Self:
        fields = data if isinstance(data, dict) else {}
        labels = {name: axes for name in cls.model_fields if (axes := axes_of(fields.get(name)))}
        if not labels:
            return handler(data)
        fields, disputed = dict(fields), None
        # The model's own checks, such as lower <= upper, need its arrays in one order already.
        entrywise = [name for name in labels if name not in ("operator", "matrix")]
        entrywise.sort(key=lambda name: not any(map(are_names, labels[name])))
        for name in entrywise[1:]:
            first, given = entrywise[0], np.asarray(fields[name])
            try:
                array, labels[name] = aligned(given, labels[name], labels[first], first)
            except ValueError as error:
                raise field_error((name,), f"{name} {error}") from None
            fields[name], disputed = array, disputed if array is given else name
        model = handler(fields)
        model._labels, model._disputed = labels, disputed
        return model
