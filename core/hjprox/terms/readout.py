"""Where a program leaves one of its outputs."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, StrictInt, model_validator

from hjprox.base.arrays import FiniteArray
from hjprox.base.schema import Model, field_error
from hjprox.terms.files import scratch_name

STANDARD_OUTPUT = "stdout"

Column = str | int
_Text = Annotated[str, Field(min_length=1, max_length=1000, pattern=r"\S")]
_Column = _Text | Annotated[StrictInt, Field(ge=1)]


class Readout(Model):
    """A table's column, a JSON key or a labelled number. With none named, the whole table."""

    read: Annotated[str, AfterValidator(scratch_name)] = STANDARD_OUTPUT
    """A file that the program writes in its scratch folder, or `stdout`."""
    column: _Column | None = None
    """A table's column, by its name in the header or by its number, from 1."""
    columns: Annotated[list[_Column], Field(min_length=1)] | None = None
    """Several columns, side by side."""
    key: _Text | None = None
    """A path in a JSON document, with dots between its parts."""
    label: _Text | None = None
    """The text just before a number. Its last occurrence counts."""
    every: bool = False
    """Every occurrence of the label counts, in order."""
    after: _Text | None = None
    """Read only what follows the last line that holds this text."""
    skip: Annotated[int, Field(ge=0)] = 0
    """Lines to pass over first."""
    along: _Column | None = None
    """The column, key or label that holds the times of the values."""
    at: FiniteArray | None = None
    """The times to which the values are interpolated."""

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        given = [name for name in ("column", "columns", "key", "label") if getattr(self, name)]
        if len(given) > 1:
            raise field_error((given[1],), f"give {given[0]} or {given[1]}, not both")
        if self.every and not self.label:
            raise field_error(("every",), "every goes with label")
        if (self.along is None) != (self.at is None):
            advice = "along names the program's times, and at gives the measured ones: give both"
            raise field_error(("at" if self.at is None else "along",), advice)
        if self.along is not None and not given:
            raise field_error(("column",), "say which column to interpolate")
        if isinstance(self.along, int) and (self.key or self.label):
            raise field_error(("along",), f"with {given[0]}, along is another {given[0]}")
        return self

    @property
    def reads_the_end(self) -> bool:
        """Whether a text's start can be lost with no change to what is read from it."""
        return bool(self.after or (self.label and not (self.every or self.along or self.skip)))
