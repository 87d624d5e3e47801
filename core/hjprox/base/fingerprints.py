"""A digest of a user's objects that is the same in every run of their script.

A pickle is not: it holds a random id for each class, sets in the order of salted hashes, and
traces of which strings and constants happen to be shared in memory.
"""

import hashlib
import marshal
import re
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any, TypeVar

import cloudpickle

# The last version of marshal's format that doesn't look at reference counts.
_PLAIN_MARSHAL = 2
_SKELETONS = ("_make_skeleton_class", "_make_skeleton_enum")
_INCIDENTAL = (
    "__slotnames__",  # Pickling an instance leaves it on the class.
    "_cloudpickle_submodules",  # What happens to be imported by now.
    # Pydantic derives these from a model's fields, and puts the class's address into them.
    "__pydantic_core_schema__",
    "__pydantic_serializer__",
    "__pydantic_setattr_handlers__",
    "__pydantic_validator__",
)
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


def fingerprint(thing: object, pickler: type[cloudpickle.Pickler]) -> str:
    """The digest of what `pickler` would write, less all that is incidental."""
    digest = hashlib.sha256()
    steady = type("Steady", (_Steady, pickler), {})
    steady(SimpleNamespace(write=digest.update)).dump(thing)
    return digest.hexdigest()


class _Steady(cloudpickle.Pickler):  # type: ignore[misc]
    """Writes what nothing ever loads."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self._texts: dict[str, str] = {}

    def persistent_id(self, thing: Any) -> Any:
        kind = type(thing)
        if kind is str:
            return self._texts.setdefault(thing, thing)
        if kind is CodeType:
            return marshal.dumps(thing, _PLAIN_MARSHAL)
        if kind in (set, frozenset):
            return [kind.__name__, *sorted(thing, key=_rank)]
        return repr(thing) if kind is TypeVar else None

    def reducer_override(self, thing: Any) -> Any:
        reduced = super().reducer_override(thing)
        if not (isinstance(thing, type | FunctionType) and isinstance(reduced, tuple)):
            return reduced
        make, arguments, *rest = reduced
        if make.__name__ in _SKELETONS:
            arguments = arguments[:-2]  # The random id, and a spare.
        for state in rest[0] if rest and isinstance(rest[0], tuple) else ():
            for name in _INCIDENTAL:
                state.pop(name, None)
            if isinstance(state.get("__doc__"), str):  # A dataclass's shows its defaults.
                state["__doc__"] = _ADDRESS.sub("", state["__doc__"])
        return make, arguments, *rest


def _rank(member: Any) -> str:
    if isinstance(member, set | frozenset):
        return repr(sorted(map(_rank, member)))
    state = "" if isinstance(member, type) else repr(getattr(member, "__dict__", ""))
    return _ADDRESS.sub("", repr(member) + state)
