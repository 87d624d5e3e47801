"""What a token without the `code` scope may ask of a black box or a simulator."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from hjprox.base.schema import unknown
from hjprox.terms.base import Term
from hjprox.terms.code import Pickled
from hjprox.terms.simulator import Costly, Simulator
from hjprox_service.api.objectives import registered_objectives
from hjprox_service.api.refusals import FieldPath, refuse_field

_NEEDS_SCOPE = "needs a token with the `code` scope"
# The simulator of the web page's example, which anyone may run.
_EXAMPLES = ("hjprox_service.examples:cooling",)
_FUNCTIONS = ("function", "gradient", "jacobian")
# Any other field is refused, so that a new one needs the scope until it is known to be harmless.
_OPEN_FIELDS = {
    *_FUNCTIONS,
    *Term.model_fields,
    *("params", "resources", "batched", "block_size", "domain", "noisy", "timeout"),
    "rerun_stragglers",
}


def _trespasses(box: Costly, registered: list[str]) -> Iterator[tuple[FieldPath, str]]:
    for field, value in box:
        if field not in _OPEN_FIELDS and value:
            yield [field], f"{'a command' if field == 'command' else field} {_NEEDS_SCOPE}"
    for field in (name for name in _FUNCTIONS if name in type(box).model_fields):
        function = getattr(box, field)
        if isinstance(box, Simulator) and function in _EXAMPLES:
            continue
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


def refuse_code(boxes: Mapping[tuple[str | int, ...], Costly], objectives: Path | None) -> None:
    """`boxes` are all that a request would run, each under its place in the request."""
    registered = registered_objectives(objectives) if boxes else []
    for place, box in boxes.items():
        for path, complaint in _trespasses(box, registered):
            raise refuse_field([*place, *path], complaint, status=403)
