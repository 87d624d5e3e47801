"""What a black box and a simulator have in common: a user's function or program, and its needs."""

import os
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Field,
    PrivateAttr,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from hjprox.base.arrays import Array
from hjprox.base.schema import Model, field_error
from hjprox.terms.code import Function, Keyword, pickled_together
from hjprox.terms.files import Files, check_apart, gather
from hjprox.terms.placeholders import Placeholder, Template, Value
from hjprox.terms.sets import Box

_FILE_FIELDS = ("templates", "files")
_FUNCTION_FIELDS = ("function", "gradient", "jacobian")

FieldPath = tuple[str | int, ...]


class Runnable(Model):
    function: Function | None = None
    """A callable, a class whose instances are callable, or the name `module:function`."""
    command: Annotated[list[str], Field(min_length=1)] | None = None
    """A program and its arguments, run with no shell, in place of a function."""
    templates: Files | None = None
    """The program's input files, by name, in which each `{{ parameter }}` is filled in."""
    files: Files | None = None
    """Further files, by name, which the program finds in its scratch folder as they are."""
    params: dict[str, Keyword] = Field(default_factory=dict)
    """Keyword arguments for the function, or for the class's constructor."""
    batched: bool = False
    """The function takes many points at once, counted by the first axis."""
    domain: Box | None = None
    """Bounds on its argument, outside which it is never evaluated."""
    noisy: bool = False
    """What it returns at one point varies from call to call."""
    timeout: Annotated[float, Field(gt=0)] | None = None
    """Seconds after which a call is killed and counts as failed."""
    resources: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """What one call needs of Ray: `CPU`, `GPU`, `memory` or a custom resource."""
    rerun_stragglers: bool = True
    """Idle workers on Ray may repeat a call that is overdue, and the first answer wins."""

    _names: tuple[str, ...] | None = PrivateAttr(default=None)
    _formats: tuple[tuple[int, Placeholder], ...] = PrivateAttr(default=())
    _keeps_folders: bool = PrivateAttr(default=False)

    def __init__(self, function: Any = None, /, **fields: Any) -> None:
        for name in _FILE_FIELDS:
            paths = fields.get(name)
            if isinstance(paths, str | os.PathLike | list | tuple):
                fields[name] = gather(paths if isinstance(paths, list | tuple) else [paths])
        super().__init__(**fields if function is None else {"function": function, **fields})

    # Without this pydantic would call __init__ to validate, and drop the context on the way.
    # It would also take a request's text for paths.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @field_validator(*_FILE_FIELDS, mode="before")
    @classmethod
    def _refuse_paths(cls, files: Any, info: ValidationInfo) -> Any:
        if files and isinstance(files, str | list | tuple):
            raise ValueError(
                "expected each file's name with its content. Paths are read only from a job "
                f"file, and by hj.{cls.__name__}({info.field_name}=[...])"
            )
        return None if isinstance(files, list | tuple | dict) and not files else files

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.function is None) == (self.command is None):
            raise field_error(("function",), "give either a function or a command")
        for name in _FILE_FIELDS:
            if getattr(self, name) and not self.command:
                raise field_error((name,), f"{name} are for a command; a function takes params")
        try:
            check_apart([*(self.templates or ()), *(self.files or ())])
        except ValueError as error:
            raise field_error(("files",), f"among templates and files, {error}") from None
        box = self.domain
        if box and any(part is not None for part in (box.operator, box.target, box.output)):
            raise field_error(("domain",), "a domain is a plain box, with no operator or target")
        return self

    # With a return type, pydantic would put that in place of the fields in the JSON schema.
    @model_serializer(mode="wrap")
    def _serialise(self, write: SerializerFunctionWrapHandler, info: SerializationInfo):  # type: ignore[no-untyped-def]
        """A function and its gradient may share state, as two methods of one object do."""
        if not (info.mode_is_json() and isinstance(self, Runnable)):
            return write(self)
        functions = {name: value for name, value in self if name in _FUNCTION_FIELDS}
        return write(self.model_copy(update=pickled_together(functions, self.params)))

    @property
    def names(self) -> tuple[str, ...] | None:
        """The keys under which it gets the entries of a point, if it gets a dict."""
        return self._names

    def taking(self, names: tuple[str, ...] | None) -> Self:
        if names is None:
            return self
        copy = self.model_copy()
        copy._names = names
        places = {name: index for index, name in enumerate(names)}
        found = (each for form in copy.forms().values() for each in form.placeholders)
        formatted = dict.fromkeys(each for each in found if each.format and each.name in places)
        copy._formats = tuple((places[each.name], each) for each in formatted)
        return copy

    @property
    def keeps_folders(self) -> bool:
        return self._keeps_folders

    def keeping_folders(self) -> Self:
        """A copy whose outcomes each carry an archive of the run's folder."""
        copy = self.model_copy()
        copy._keeps_folders = True
        return copy

    @property
    def constants(self) -> dict[str, Value]:
        """The `params` that a placeholder may stand for."""
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in self.params.items()}
        return {name: value for name, value in plain.items() if isinstance(value, Value)}

    def forms(self) -> dict[FieldPath, Template]:
        """Each template, and each of the command's arguments that has a placeholder.

        With no named parameters the arguments are left alone, so `{{` in a script is plain text.
        """
        sources: dict[FieldPath, bytes | str] = {
            ("templates", name): content for name, content in (self.templates or {}).items()
        }
        if self.names:
            words = enumerate(self.command or ())
            sources |= {("command", index): word for index, word in words if index and "{{" in word}
        forms, known = {}, dict.fromkeys([*(self.names or ()), *self.constants])
        for path, source in sources.items():
            try:
                forms[path] = Template(source, known)
            except ValueError as error:
                raise field_error(path, str(error)) from None
        return forms

    def as_written(self, points: Array) -> Array:
        """Points of shape `(count, n)`, rounded as the placeholders' formats will write them.

        A parameter with several formats takes the coarsest, so that the program sees one value.
        The formats are known once `taking` has given the names.
        """
        if not self._formats:
            return points
        written = np.array(points, dtype=np.float64)
        for index, placeholder in self._formats:
            written[:, index] = [placeholder.rounded(x) for x in written[:, index].tolist()]
        return written
