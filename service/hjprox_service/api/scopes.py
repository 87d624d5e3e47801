"""What a token without the `code` scope may ask of a black box."""

from collections.abc import Iterator
from pathlib import Path

from hjprox import BlackBox, Problem
from hjprox.base.schema import unknown
from hjprox.terms.code import Pickled
from hjprox_service.api.objectives import registered_objectives
from hjprox_service.api.refusals import FieldPath, refuse_field

_NEEDS_SCOPE = "needs a token with the `code` scope"


def _trespasses(box: BlackBox, registered: list[str]) -> Iterator[tuple[FieldPath, str]]:
    if box.command is not None:
        yield ["command"], f"a command {_NEEDS_SCOPE}"
    for field, function in (("function", box.function), ("gradient", box.gradient)):
        if isinstance(function, str) and function not in registered:
            hint = (
                unknown("objective", function, registered) if registered else "none is registered"
            )
            yield [field], f"a name that isn't a registered objective {_NEEDS_SCOPE} ({hint})"
        elif not (function is None or isinstance(function, str)):
            yield [field], f"a pickled callable {_NEEDS_SCOPE}"
    for name, value in box.params.items():
        if isinstance(value, Pickled):
            yield ["params", name], f"a pickled object {_NEEDS_SCOPE}"
    for name, amount in box.resources.items():
        # Ray's `node:` resources would put a worker on the head, or beside the data folder.
        if name.startswith("node:"):
            yield ["resources", name], f"choosing a node {_NEEDS_SCOPE}"
        elif name == "CPU" and amount < 1:
            yield ["resources", name], f"less than one CPU a call {_NEEDS_SCOPE}"


def refuse_code(problem: Problem, objectives: Path | None) -> None:
    boxes = {i: term for i, term in enumerate(problem.terms) if isinstance(term, BlackBox)}
    registered = registered_objectives(objectives) if boxes else []
    for index, box in boxes.items():
        for path, complaint in _trespasses(box, registered):
            raise refuse_field(["problem", "terms", index, *path], complaint, status=403)
