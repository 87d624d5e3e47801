"""JSON and YAML to plain data, with no key lost and no number mistaken."""

import json
import re
from collections import Counter
from typing import Any

import yaml

from hjprox_client.files.decoding import line_of
from hjprox_client.files.errors import FileError

# Aliases can make a few lines stand for billions of values. Arrays this large belong in files.
_MOST_ALIASED_VALUES = 1_000_000
_NO_BREAK_SPACE = "\xa0"
_TAG = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[-+]?[0-9]+(_[0-9]+)*$")
_FLOAT = re.compile(
    r"[-+]?(([0-9]+(_[0-9]+)*(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?|\.(inf|Inf|INF))$"
    r"|\.(nan|NaN|NAN)$"
)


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


_Loader.yaml_implicit_resolvers = {
    first: [rule for rule in rules if rule[0].removeprefix(_TAG) in ("bool", "null", "merge")]
    for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(f"{_TAG}int", _INTEGER, "-+0123456789")
_Loader.add_implicit_resolver(f"{_TAG}float", _FLOAT, "-+.0123456789")
_Loader.add_constructor(f"{_TAG}int", lambda _, node: int(node.value))


def parse_document(text: str, *, is_json: bool) -> Any:
    try:
        if is_json:
            return json.loads(text, object_pairs_hook=_unique_keys)
        return yaml.load(text, _Loader)
    except json.JSONDecodeError as error:
        raise FileError(_at(text, error.lineno, error.colno, _json_complaint(error))) from None
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        complaint = ", ".join(filter(None, [error.context, error.problem]))
        if "'\\t'" in complaint:
            complaint = "YAML takes spaces here, not tabs"
        place = (mark.line + 1, mark.column + 1) if mark else (1, 1)
        raise FileError(_at(text, *place, complaint)) from None
    except RecursionError:
        raise FileError("the document is nested too deeply, or contains itself") from None
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        # PyYAML lets the last four through when a value doesn't fit its explicit tag.
        raise FileError(str(error)) from None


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
