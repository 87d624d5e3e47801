"""The base of every model that users write: frozen, strict about names, and helpful about typos."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, cast

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, model_validator
from pydantic_core import InitErrorDetails, PydanticCustomError

from hjprox.base.reprs import describe_model

_LONGEST_QUOTED_NAME = 60


def field_error(path: tuple[str | int, ...], message: str) -> ValidationError:
    """An error to raise in a validator, which pydantic reports at `path` below the model."""
    error = PydanticCustomError("value_error", "{message}", {"message": message})
    return ValidationError.from_exception_data(
        "hjprox", [InitErrorDetails(type=error, loc=path, input=None)]
    )


def unknown(what: str, name: object, choices: Iterable[str]) -> str:
    """Say that `name` is not among `choices`, and which of them it resembles."""
    known, typed = sorted(choices), str(name)[:_LONGEST_QUOTED_NAME]
    close = difflib.get_close_matches(typed.lower(), known, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
    return f"unknown {what} {typed!r}; {hint}"


class Lasting(BaseModel):
    """A model whose pickles outlast new fields, which take their defaults."""

    def __setstate__(self, state: dict[Any, Any]) -> None:
        for name, field in type(self).model_fields.items():
            if name not in state["__dict__"]:
                state["__dict__"][name] = field.get_default(call_default_factory=True)
        if private := type(self).__private_attributes__:
            defaults = {name: attribute.default for name, attribute in private.items()}
            state["__pydantic_private__"] = defaults | (state["__pydantic_private__"] or {})
        super().__setstate__(state)


class Model(Lasting):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        hide_input_in_errors=True,
        use_attribute_docstrings=True,
    )

    def __repr__(self) -> str:
        return describe_model(self)

    __str__ = __repr__

    @model_validator(mode="before")
    @classmethod
    def _suggest_fields(cls, data: Any) -> Any:
        if isinstance(data, dict):
            for name in data:
                if name not in cls.model_fields:
                    path = (str(name)[:_LONGEST_QUOTED_NAME],)
                    raise field_error(path, unknown("field", name, cls.model_fields))
        return data


_M = TypeVar("_M", bound=Model)


def by_kind(classes: Iterable[type[_M]]) -> dict[str, type[_M]]:
    return {cls.model_fields["kind"].default: cls for cls in classes}


def validate_kind(data: Any, kinds: Mapping[str, type[_M]], info: ValidationInfo) -> _M:
    """Build the class that `data["kind"]` names. Unlike a tagged union, it keeps paths plain."""
    if isinstance(data, tuple(kinds.values())):
        return cast(_M, data)
    if isinstance(data, type) and issubclass(data, Model):
        raise ValueError(f"expected a term, and got its class: write {data.__name__}()")
    if callable(data):
        raise ValueError("expected a term, and got a function: wrap it in hj.BlackBox(...)")
    if not isinstance(data, dict) or "kind" not in data:
        raise ValueError(f"expected an object whose 'kind' is one of {', '.join(sorted(kinds))}")
    if not isinstance(data["kind"], str) or data["kind"] not in kinds:
        raise field_error(("kind",), unknown("kind", data["kind"], kinds))
    return kinds[data["kind"]].model_validate(data, context=info.context)
