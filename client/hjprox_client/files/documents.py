"""YAML, TOML and JSON to plain data, with no key lost, no number mistaken and no text rewritten."""

import json
import re
import tomllib
from collections import Counter
from datetime import date, time
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from hjprox.base.written import AS_WRITTEN, hides_digits
from hjprox_client.files import places
from hjprox_client.files.decoding import decode, line_of, unicode_encoding
from hjprox_client.files.errors import FieldPath, FileError

# Aliases can make a few lines stand for billions of values. Arrays this large belong in files.
_MOST_ALIASED_VALUES = 1_000_000
_NO_BREAK_SPACE = "\xa0"
_TAG = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[-+]?[0-9]+(_[0-9]+)*$")
_FLOAT = re.compile(
    r"[-+]?(([0-9]+(_[0-9]+)*(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?|\.(inf|Inf|INF))$"
    r"|\.(nan|NaN|NAN)$"
)
_LEADING_ZERO = re.compile(r"[-+]?0[0-9]")


class _Bare(NamedTuple):
    """A word with no quotes. Whether it is text or `value` depends on where it stands."""

    text: str
    value: bool | int | float | None


class _Loader(yaml.SafeLoader):
    """YAML 1.2's numbers: `1e-3` is one, `010` is ten, and `1:30` and dates are text."""

    def construct_document(self, node: yaml.Node) -> Any:
        sizes: dict[yaml.Node, int] = {}
        if _measure(node, sizes) - len(sizes) > _MOST_ALIASED_VALUES:
            raise FileError(f"aliases repeat more than {_MOST_ALIASED_VALUES:,} values")
        return super().construct_document(node)


def _measure(node: yaml.Node, sizes: dict[yaml.Node, int]) -> int:
    """The values under `node` once aliases are expanded. Refuses a repeated key on the way."""
    if node not in sizes:
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            _refuse_repeated_keys([key for key, _ in node.value])
            children = [child for pair in node.value for child in pair]
        sizes[node] = 1 + sum(_measure(child, sizes) for child in children)
    return sizes[node]


def _refuse_repeated_keys(keys: list[yaml.Node]) -> None:
    seen = set()
    for key in keys:
        if isinstance(key, yaml.ScalarNode):
            if key.value in seen:
                raise FileError(f"line {key.start_mark.line + 1}: {key.value!r} is given twice")
            seen.add(key.value)


def _bare_word(loader: _Loader, kind: str, node: yaml.ScalarNode) -> _Bare:
    return _Bare(node.value, loader.yaml_constructors[_TAG + kind](loader, node))


# A word's guessed type gets a tag of our own, so that a tag which the user wrote still decides.
_GUESSED = {f"{_TAG}bool": "?bool", f"{_TAG}null": "?null", f"{_TAG}merge": f"{_TAG}merge"}
_Loader.yaml_implicit_resolvers = {
    first: [(_GUESSED[tag], pattern) for tag, pattern in rules if tag in _GUESSED]
    for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver("?int", _INTEGER, "-+0123456789")
_Loader.add_implicit_resolver("?float", _FLOAT, "-+.0123456789")
_Loader.add_constructor(f"{_TAG}int", lambda _, node: int(node.value))
_Loader.add_multi_constructor("?", _bare_word)


def _settle(value: Any, at: FieldPath) -> Any:
    """Make of each bare word what its place calls for. A key is always text."""
    if isinstance(value, dict):
        keys = (key.text if isinstance(key, _Bare) else str(key) for key in value)
        return {k: _settle(item, (*at, k)) for k, item in zip(keys, value.values(), strict=True)}
    if isinstance(value, list):
        if all(type(item) is _Bare for item in value) and places.field_at(at) in places.ARRAY:
            return [item.value for item in value]  # The quick way, for an array written out.
        return [_settle(item, (*at, index)) for index, item in enumerate(value)]
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int):
        value = _Bare(json.dumps(value), value)
    return _meaning(value, at) if isinstance(value, _Bare) else value


def _meaning(word: _Bare, at: FieldPath) -> Any:
    field = places.field_at(at)
    if word.value is None:
        is_listed_text = field in places.TEXT and isinstance(at[-1], int)
        return word.text if is_listed_text else None
    is_count = type(word.value) is int and word.text == str(word.value)
    if field in places.TEXT or (field in places.NAME_OR_NUMBER and not is_count):
        return word.text
    if field != "params":
        return word.value
    if isinstance(word.value, bool):
        return word.value if word.text.lower() in ("true", "false") else word.text
    if _LEADING_ZERO.match(word.text):
        return word.text
    return {AS_WRITTEN: word.text} if hides_digits(word.text) else word.value


def _bare_float(text: str) -> _Bare:
    return _Bare(text, float(text))


def read_document(path: Path) -> Any:
    content, suffix = path.read_bytes(), path.suffix.lower()
    if not (text := decode(content)).strip():
        raise FileError("the file is empty")
    data = parse_document(text, is_json=suffix == ".json", is_toml=suffix == ".toml")
    # Comments may be in any code page, but a value would have to be guessed at.
    if unicode_encoding(content) is None and not str(data).isascii():
        raise FileError("a value is written in an unknown code page; save the file as UTF-8")
    return data


def parse_document(text: str, *, is_json: bool = False, is_toml: bool = False) -> Any:
    try:
        if is_json:
            data = json.loads(text, object_pairs_hook=_unique_keys, parse_float=_bare_float)
        elif is_toml:
            data = tomllib.loads(text, parse_float=_bare_float)
        else:
            data = yaml.load(text, _Loader)
        return _settle(data, ())
    except tomllib.TOMLDecodeError as error:
        raise FileError(_toml_complaint(text, str(error))) from None
    except json.JSONDecodeError as error:
        raise FileError(_at(text, error.lineno, error.colno, _json_complaint(error))) from None
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        complaint = ", ".join(filter(None, [error.context, error.problem]))
        if "'\\t'" in complaint:
            complaint = "YAML takes spaces here, not tabs"
        elif "unhashable key" in complaint:
            complaint = 'quote a word that starts with a brace, as in "{{ rate }}"'
        place = (mark.line + 1, mark.column + 1) if mark else (1, 1)
        raise FileError(_at(text, *place, complaint)) from None
    except RecursionError:
        raise FileError("the document is nested too deeply, or contains itself") from None
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        # PyYAML lets the last four through when a value doesn't fit its explicit tag.
        raise FileError(str(error)) from None


def _toml_complaint(text: str, message: str) -> str:
    found = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", message, re.DOTALL)
    if found is None:
        return message
    complaint = "expected a value; in TOML, text is quoted" if found[1] == "Invalid value" else None
    return _at(text, int(found[2]), int(found[3]), complaint or found[1])


def _json_complaint(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if after.startswith(("/", "#")):
        return "JSON has no comments; YAML does"
    if before.endswith(",") and after.startswith(("}", "]")):
        return "JSON allows no comma after the last item"
    return error.msg


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise FileError(f"{key!r} is given twice")
    return mapping


def _at(text: str, line: int, column: int, complaint: str) -> str:
    found = "".join(text.split("\n")[line - 1 : line])[column - 1 : column]
    culprit = f" (found {found!r})" if found and repr(found) not in complaint else ""
    if _NO_BREAK_SPACE in text:
        culprit += f"; line {line_of(text, _NO_BREAK_SPACE)} has a no-break space, not a plain one"
    return f"line {line}, column {column}: {complaint}{culprit}"
