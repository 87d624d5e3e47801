"""Job files: a problem and its options, with pointers to the files beside them."""

import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hjprox import Options, Problem
from hjprox.base.schema import Model
from hjprox.terms.files import gather
from hjprox_client.files import places
from hjprox_client.files.arrays import ARRAY_SUFFIXES, ArraySource
from hjprox_client.files.documents import read_document
from hjprox_client.files.errors import FieldPath, FileError, blaming, explain, field_name
from hjprox_client.files.numerals import readings
from hjprox_client.files.scripts import Scripts
from hjprox_client.files.warm_starts import read_warm_start

_SCRIPT = re.compile(r"(?P<file>.+\.py)(:(?P<name>[\w.]*))?", re.IGNORECASE)
_RELATIVE_WORD = re.compile(r"\.\.?[/\\]")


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
    """Read a YAML, TOML or JSON job file. This runs the `.py` files that it names."""
    path = Path(path)
    with blaming(path):
        if path.suffix.lower() in (".py", *ARRAY_SUFFIXES):
            raise FileError(
                "expected a job file in YAML, TOML or JSON, which may point to this file"
            )
        data = read_document(path)
        if not isinstance(data, dict):
            raise FileError("expected a job: a mapping with the fields problem and options")
        problem = data["problem"] if isinstance(data.get("problem"), dict) else {}
        if misplaced := {"shape", "terms", "parameters", "simulator"} & set(data):
            raise FileError(f"{min(misplaced)} belongs under the field problem")
        # YAML reads a heading with nothing under it as null.
        data = {key: value for key, value in data.items() if value is not None}
        name = str(data.pop("name", path.stem))
        resolver = _Resolver(path.parent, problem)
        try:
            job = _Document.model_validate(resolver.resolve(data, ()))
        except ValidationError as error:
            # An array of the wrong length may have lost a value to a blank row. If so, say that.
            resolver.suspects = {detail["loc"] for detail in error.errors()}
            resolver.resolve(data, ())
            raise FileError(explain(error)) from None
    return JobFile(name, job.problem, job.options)


class _Resolver:
    """Puts what each pointer stands for in its place."""

    def __init__(self, folder: Path, problem: dict[str, Any]) -> None:
        self._folder = folder
        self._problem = problem
        self.suspects: set[FieldPath] = set()
        self._scripts = Scripts()

    def resolve(self, value: Any, at: FieldPath, owner: dict[str, Any] | None = None) -> Any:
        """`owner` is the mapping that `value` is a field of."""
        if not isinstance(value, str | list | dict):
            return value
        field = places.field_at(at)
        is_pointer = isinstance(value, dict) and "file" in value and not places.holds_names(at)
        if isinstance(value, dict) and not (at and is_pointer):
            return {key: self.resolve(item, (*at, key), value) for key, item in value.items()}
        if isinstance(value, list) and field not in ("command", *places.FILES):
            return [self.resolve(item, (*at, index), owner) for index, item in enumerate(value)]
        try:
            return self._follow(value, field, at, owner or {})
        except ValidationError as error:
            raise FileError(f"{field_name(at)}.{explain(error)}") from None
        except FileError as error:
            raise FileError(f"{field_name(at)}: {error}") from error.__cause__

    def _follow(self, value: Any, field: str, at: FieldPath, owner: dict[str, Any]) -> Any:
        if field == "command":
            return self._command(value, owner)
        if field in places.FILES:
            return self._files(value) if places.holds_names(at) else self._content(value)
        if isinstance(value, dict):
            return self._array(value, at, owner)
        if field in places.FUNCTION:
            return self._function(value)
        if at == ("options", "warm_start"):
            return read_warm_start(self._locate(value), self._problem)
        if field in (*places.TEXT, *places.NAME_OR_NUMBER, "params") or "parameters" in at[:2]:
            return value
        # An array's field takes no text but a number, so there a file may have any name.
        is_pointer = field in places.ARRAY and not readings(value)
        if is_pointer or Path(value).suffix.lower() in ARRAY_SUFFIXES:
            return self._array({"file": value}, at, owner)
        return value

    def _command(self, words: Any, owner: dict[str, Any]) -> Any:
        if isinstance(words, str):
            raise FileError(f"no shell runs it, so list its words: [{', '.join(words.split())}]")
        if not isinstance(words, list):
            return words
        carried = {Path(name) for field in places.FILES for name in self._carried(owner.get(field))}
        return [
            str(self._locate(word).absolute())
            if isinstance(word, str) and _RELATIVE_WORD.match(word) and not _among(word, carried)
            else word
            for word in words
        ]

    def _carried(self, files: Any) -> dict[str, Any]:
        """What travels with a program, by its name in the scratch folder."""
        return files if isinstance(files, dict) else self._files(files or [])

    def _files(self, paths: Any) -> dict[str, Path]:
        paths = [paths] if isinstance(paths, str) else paths
        if not (isinstance(paths, list) and all(isinstance(path, str) for path in paths)):
            raise FileError("expected a list of paths, or each file's name with its content")
        try:
            return gather(
                [self._locate(path).absolute() for path in paths], self._folder.absolute()
            )
        except (ValueError, OSError) as error:
            raise FileError(str(error)) from None

    def _content(self, content: Any) -> Any:
        is_pointer = isinstance(content, dict) and set(content) == {"file"}
        return self._locate(str(content["file"])) if is_pointer else content

    def _function(self, text: str) -> Any:
        script = _SCRIPT.fullmatch(text)
        if script is None:
            return text
        if not script["name"]:
            raise FileError(f"name the function too, as in {script['file']}:misfit")
        return self._scripts.find(self._locate(script["file"]), script["name"])

    def _array(self, fields: dict[str, Any], at: FieldPath, owner: dict[str, Any]) -> Any:
        source, field = ArraySource.model_validate(fields), places.field_at(at)
        # An output's shape is not known before the simulator has run.
        is_unchecked = field in ("params", "at") or owner.get("output") is not None
        return source.read(
            self._locate(source.file),
            matrix=at[-1] in places.MATRIX,
            length_is_checked=not is_unchecked and at not in self.suspects,
            missing=field in ("target", "sigma") and is_unchecked,
        )

    def _locate(self, name: str) -> Path:
        try:
            path = self._folder / Path(name).expanduser()
        except RuntimeError:  # No such user's home, so the tilde is part of the name.
            path = self._folder / name
        # A job file written on Windows parts its folders with backslashes.
        return path if path.exists() or "\\" not in name else self._locate(name.replace("\\", "/"))


def _among(word: str, names: set[Path]) -> bool:
    """Whether `word` is the path of one of these files, or of a folder that holds one."""
    path = Path(word.replace("\\", "/"))
    return bool(path.parts) and any(name.is_relative_to(path) for name in names)
