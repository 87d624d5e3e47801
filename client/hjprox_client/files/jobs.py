"""Job files: a problem and its options, with pointers to the files beside them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hjprox import Options, Problem
from hjprox.base.schema import Model
from hjprox_client.files.arrays import ARRAY_SUFFIXES, ArraySource
from hjprox_client.files.decoding import decode, unicode_encoding
from hjprox_client.files.documents import parse_document
from hjprox_client.files.errors import FieldPath, FileError, blaming, explain, field_name
from hjprox_client.files.scripts import Scripts

_SCRIPT = re.compile(r"(?P<file>.+\.py)(:(?P<name>[\w.]*))?", re.IGNORECASE)
_RELATIVE_WORD = re.compile(r"\.\.?[/\\]")
_MATRIX_FIELDS = ("operator", "matrix")
_FUNCTION_FIELDS = ("function", "gradient")


@dataclass(frozen=True)
class JobFile:
    """A job file with everything that it points to read in."""

    name: str
    problem: Problem
    options: Options


class _Document(Model):
    name: str = ""
    problem: Problem
    options: Options = Options()


def load_job(path: str | PathLike[str]) -> JobFile:
    """Read a JSON or YAML job file. This runs the `.py` files that it names."""
    path = Path(path)
    with blaming(path):
        if path.suffix.lower() in (".py", *ARRAY_SUFFIXES):
            raise FileError("expected a job file in JSON or YAML, which may point to this file")
        data = _read_document(path)
        if not isinstance(data, dict):
            raise FileError("expected a job: a mapping with the fields problem and options")
        problem = data["problem"] if isinstance(data.get("problem"), dict) else {}
        if misplaced := {"shape", "terms"} & set(data):
            raise FileError(f"{min(misplaced)} belongs under the field problem")
        # YAML reads a heading with nothing under it as null, and a name such as 7 as a number.
        data = {key: value for key, value in data.items() if value is not None}
        name = str(data.pop("name", path.stem))
        resolver = _Resolver(path.parent, problem.get("shape"))
        try:
            job = _Document.model_validate(resolver.resolve(data, ()))
        except ValidationError as error:
            # An array of the wrong length may have lost a value to a blank row. If so, say that.
            resolver.suspects = {detail["loc"] for detail in error.errors()}
            resolver.resolve(data, ())
            raise FileError(explain(error)) from None
    return JobFile(name, job.problem, job.options)


def _read_document(path: Path) -> Any:
    content = path.read_bytes()
    if not (text := decode(content)).strip():
        raise FileError("the file is empty")
    data = parse_document(text, is_json=path.suffix.lower() == ".json")
    # Comments may be in any code page, but a value would have to be guessed at.
    if unicode_encoding(content) is None and not str(data).isascii():
        raise FileError("a value is written in an unknown code page; save the file as UTF-8")
    return data


class _Resolver:
    """Puts what each pointer stands for in its place."""

    def __init__(self, folder: Path, shape: Any) -> None:
        self._folder = folder
        self._shape = shape
        self.suspects: set[FieldPath] = set()
        self._scripts = Scripts()

    def resolve(self, value: Any, at: FieldPath) -> Any:
        if isinstance(value, dict) and not (at and "file" in value and at[-1] != "params"):
            return {key: self.resolve(item, (*at, key)) for key, item in value.items()}
        if isinstance(value, list):
            return [self.resolve(item, (*at, index)) for index, item in enumerate(value)]
        if not isinstance(value, str | dict):
            # A program's arguments are text, also those that YAML reads as numbers.
            return str(value) if at[-2:-1] == ("command",) and "params" not in at else value
        try:
            return self._array(value, at) if isinstance(value, dict) else self._text(value, at)
        except ValidationError as error:
            raise FileError(f"{field_name(at)}.{explain(error)}") from None
        except FileError as error:
            raise FileError(f"{field_name(at)}: {error}") from error.__cause__

    def _text(self, text: str, at: FieldPath) -> Any:
        if at[-1] == "command" and "params" not in at:
            raise FileError(f"no shell runs it, so list its words: [{', '.join(text.split())}]")
        if "params" in at or "command" in at:
            is_path = "params" not in at and _RELATIVE_WORD.match(text)
            return str(self._locate(text).absolute()) if is_path else text
        if at[-1] in _FUNCTION_FIELDS:
            return self._function(text)
        if at == ("options", "warm_start"):
            return {"x": self._earlier_point(text)}
        if Path(text).suffix.lower() in (*ARRAY_SUFFIXES, ".xls", ".xlsx"):
            return self._array({"file": text}, at)
        return text

    def _function(self, text: str) -> Any:
        script = _SCRIPT.fullmatch(text)
        if script is None:
            return text
        if not script["name"]:
            raise FileError(f"name the function too, as in {script['file']}:misfit")
        return self._scripts.find(self._locate(script["file"]), script["name"])

    def _array(self, fields: dict[str, Any], at: FieldPath) -> Any:
        source = ArraySource.model_validate(fields)
        return source.read(
            self._locate(source.file),
            matrix=at[-1] in _MATRIX_FIELDS,
            length_is_checked="params" not in at and at not in self.suspects,
        )

    def _earlier_point(self, name: str) -> Any:
        path = self._locate(name)
        if path.suffix.lower() == ".npz":
            return ArraySource(file=name, variable="x").read(path)
        if path.suffix.lower() != ".json":
            # A table has lost the point's shape.
            point = ArraySource(file=name).read(path)
            with suppress(TypeError, ValueError):
                return point.reshape(self._shape)
            return point
        with blaming(path):
            saved = _read_document(path)
            if not (isinstance(saved, dict) and "x" in saved):
                raise FileError("expected a saved result, with the field x")
            return saved["x"]

    def _locate(self, name: str) -> Path:
        try:
            path = self._folder / Path(name).expanduser()
        except RuntimeError:  # No such user's home, so the tilde is part of the name.
            path = self._folder / name
        # A job file written on Windows parts its folders with backslashes.
        return path if path.exists() or "\\" not in name else self._locate(name.replace("\\", "/"))
