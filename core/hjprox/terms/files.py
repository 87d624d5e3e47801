"""The files that travel with a program: each one's name in the scratch folder, and its content.

Validation opens a file only for a `Path`, which no JSON can hold. So a request can't make the
service read its own disk.
"""

import base64
import os
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import Annotated, Any

from pydantic import AfterValidator, PlainSerializer, PlainValidator, WithJsonSchema

# What Linux allows for one part of a path, and well within what it allows for the whole.
_LONGEST_PART, _LONGEST_NAME = 255, 1024
_CONTENT_SCHEMA = {
    "anyOf": [
        {"type": "string"},
        {
            "type": "object",
            "properties": {"base64": {"type": "string"}},
            "required": ["base64"],
            "additionalProperties": False,
        },
    ]
}


def scratch_name(name: str) -> str:
    """`name` in its plain form, if it stays inside the scratch folder."""
    path = PurePosixPath(name.replace("\\", "/"))
    if not path.parts or path.is_absolute() or ".." in path.parts or name[1:3] in (":\\", ":/"):
        raise ValueError(f"{name[:80]!r} is not the name of a file inside the scratch folder")
    sizes = [len(part.encode()) for part in path.parts]
    if "\0" in name or max(sizes) > _LONGEST_PART or sum(sizes) + len(sizes) > _LONGEST_NAME:
        raise ValueError(f"no file can have the name {name[:80]!r}")
    return str(path)


def gather(paths: Iterable[str | os.PathLike[str]], folder: Path = Path()) -> dict[str, Path]:
    """Each file at these paths, or in these folders, under its name in the scratch folder.

    A path inside `folder` keeps its form, and any other only its last part.
    """
    found: dict[str, Path] = {}
    for given in paths:
        path = folder / os.path.expanduser(given)  # noqa: PTH111 (Path's raises for `~nobody`)
        whole, home = (Path(os.path.normpath(each.absolute())) for each in (path, folder))
        top = whole.relative_to(home) if whole.is_relative_to(home) else Path(whole.name)
        for file in _files_in(path) if path.is_dir() else [path]:
            name = (top / file.relative_to(path)).as_posix()
            if found.setdefault(name, file).resolve() != file.resolve():
                raise ValueError(f"{found[name]} and {file} would both be named {name!r}")
    return found


def _files_in(folder: Path) -> Iterator[Path]:
    """Hidden entries are left out, since `.git` or `.env` should not travel by accident."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            yield path
        elif not folder.resolve().is_relative_to(path.resolve()):  # A link may lead back up.
            yield from _files_in(path)


def _validate_content(value: Any) -> bytes:
    if isinstance(value, bytes):
        return value
    if isinstance(value, str):
        return value.encode()
    if isinstance(value, Path):
        if not value.is_file():
            raise ValueError(f"there is no file {value}")
        try:
            return value.read_bytes()
        except OSError as error:
            raise ValueError(f"{value} can't be read: {error.strerror}") from None
    if isinstance(value, dict) and set(value) == {"base64"} and isinstance(value["base64"], str):
        return base64.b64decode("".join(value["base64"].split()), validate=True)
    raise ValueError('expected a file\'s content: text, or {"base64": ...}')


def _serialise_content(content: bytes) -> Any:
    try:
        if b"\0" not in content:
            return content.decode()
    except UnicodeDecodeError:
        pass
    return {"base64": base64.b64encode(content).decode()}


def check_apart(names: Iterable[str]) -> None:
    """Raise unless files of these names can all be in one folder."""
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise ValueError(f"{name!r} is given twice")
        seen.add(name)
    if both := seen & {str(folder) for name in seen for folder in PurePosixPath(name).parents}:
        raise ValueError(f"{min(both)!r} is given as a file, and as the folder of another")


def _plain_names(files: dict[str, bytes]) -> dict[str, bytes]:
    names = [scratch_name(name) for name in files]
    check_apart(names)
    return dict(zip(names, files.values(), strict=True))


_Content = Annotated[
    bytes,
    PlainValidator(_validate_content),
    PlainSerializer(_serialise_content, when_used="json"),
    WithJsonSchema(_CONTENT_SCHEMA),
]
Files = Annotated[dict[str, _Content], AfterValidator(_plain_names)]
