"""Taking one output from the text that a program left. A `ValueError` says why it can't be."""

import json
import re
import reprlib
from typing import Any

import numpy as np

from hjprox.base.arrays import Array
from hjprox.base.schema import unknown
from hjprox.evaluation.numerals import NUMBER, read_number
from hjprox.evaluation.tables import read_columns
from hjprox.terms.readout import Readout

# A program's last time is printed to some six digits, so it may fall this far short of the end.
_SHORTFALL = 1e-5
# Leaders and a unit in brackets may stand between a label and its number.
_GAP = r"\s*(?:\([^()]*\)|\[[^][]*\])?(?:\s*\.){2,}|\s*(?:\([^()]*\)|\[[^][]*\])?"
# After digits these show a scale, as in SPICE's 4.7k, or a number that goes on, as 1,5 or 1:30.
_GOES_ON = re.compile(r"[afpnuµμmkKMGTeEdD*]|[,.:/]\d")

Lines = list[tuple[int, str]]


def take(readout: Readout, text: str) -> Array:
    lines = _section(readout, text)
    if not any(line.strip() for _, line in lines):
        raise ValueError("it is empty" if not text.strip() else "nothing is left to read")
    if readout.key:
        document = _document("\n".join(line for _, line in lines))
        values = _at_key(document, readout.key)
        times = _at_key(document, str(readout.along)) if readout.along else None
    elif readout.label:
        every = readout.every or readout.along is not None
        values = _labelled(lines, readout.label, every)
        times = _labelled(lines, str(readout.along), every) if readout.along else None
    else:
        values, times = _tabled(lines, readout)
    if times is None or readout.at is None:
        return values
    return _interpolate(times, values, readout.at)


def _section(readout: Readout, text: str) -> Lines:
    lines = list(enumerate(re.split(r"\r*\n|\r", text), 1))
    if readout.after:
        marks = [number for number, line in lines if readout.after in line]
        if not marks:
            raise ValueError(f"no line holds {readout.after!r}")
        lines = lines[marks[-1] :]
    return lines[readout.skip :]


def _tabled(lines: Lines, readout: Readout) -> tuple[Array, Array | None]:
    wanted = [readout.column] if readout.column else readout.columns
    if wanted and readout.along:
        wanted = [*wanted, readout.along]
    table = read_columns(lines, wanted, first_only=readout.after is not None)
    times, table = (table[:, -1], table[:, :-1]) if readout.along else (None, table)
    is_vector = readout.column or (not readout.columns and 1 in table.shape)
    return table.ravel() if is_vector else table, times


def _document(text: str) -> Any:
    """The first JSON value that starts a line, so that a log may surround it."""
    starts = [
        match.end() - 1 for match in re.finditer(r"^\s*(?:\{|\[(?=[\s\d\[{\"-]))", text, re.M)
    ]
    if not starts:
        raise ValueError("it holds no JSON")
    try:
        document, end = json.JSONDecoder().raw_decode(text, starts[0])
    except (ValueError, RecursionError) as error:
        raise ValueError(f"its JSON is cut short or broken: {error}") from None
    if re.match(r"\s*\{", text[end:]):
        return _json_lines(text[starts[0] :])
    return document


def _json_lines(text: str) -> list[Any]:
    try:
        return [json.loads(line) for line in text.splitlines() if line.lstrip().startswith("{")]
    except (ValueError, RecursionError) as error:
        raise ValueError(f"its JSON is cut short or broken: {error}") from None


def _at_key(document: Any, key: str) -> Array:
    found = _follow(document, re.sub(r"\[(-?\d+)\]", r".\1", key).lstrip("."))
    try:
        entries = np.array(found, dtype=object)
        if entries.size and all(e is None or isinstance(e, int | float) for e in entries.flat):
            return np.where(np.equal(entries, np.array(None)), np.nan, entries).astype(np.float64)
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"the key {key!r} holds {reprlib.repr(found)}; expected numbers")


def _follow(node: Any, path: str) -> Any:
    """In a list a whole number picks one entry, and any other key is looked up in each."""
    if not path:
        return node
    step, _, rest = path.partition(".")
    if isinstance(node, dict):
        for name in sorted(node, key=len, reverse=True):  # A name may have dots of its own.
            if path == name or path.startswith(f"{name}."):
                return _follow(node[name], path[len(name) + 1 :])
        raise ValueError(unknown("key", step, list(node)[:50]) if node else f"no key {step!r}")
    if not isinstance(node, list):
        raise ValueError(f"there is no key {step!r} in {reprlib.repr(node)}")
    if not re.fullmatch(r"-?\d+", step):
        return [_follow(entry, path) for entry in node]
    if not -len(node) <= int(step) < len(node):
        raise ValueError(f"there is no entry {step} in a list of {len(node)}")
    return _follow(node[int(step)], rest)


def _labelled(lines: Lines, label: str, every: bool) -> Array:
    """A mention with no `:`, `=` or number after it is prose, or an echo of the input."""
    words = r"\s+".join(map(re.escape, label.split()))
    before = r"(?<![\w.])" * bool(re.match(r"\w", label.strip()))
    after = r"(?!\w)" * bool(re.search(r"\w$", label.strip()))
    pattern = re.compile(rf"{before}{words}{after}(?:{_GAP})\s*(?P<sign>[:=]*)\s*")
    found = [
        (number, line[match.end() :])
        for number, line in lines
        for match in pattern.finditer(line)
        if match["sign"] or label.rstrip()[-1] in ":=" or _starts_as_number(line, match.end())
    ]
    if not found:
        raise ValueError(f"no number follows {label!r}")
    values = [_leading_number(label, *each) for each in (found if every else found[-1:])]
    return np.array(values if every else values[0])


def _starts_as_number(line: str, start: int) -> bool:
    return bool(re.match(r"[-+]?(?:\.?\d|\*\*|(?:nan|inf|infinity)\b)", line[start:], re.I))


def _leading_number(label: str, number: int, rest: str) -> float:
    match = NUMBER.match(rest) if _starts_as_number(rest, 0) else None
    value = read_number(match[0]) if match and not _GOES_ON.match(rest, match.end()) else None
    if value is None:
        shown = repr(rest.split()[0][:40]) if rest.strip() else "nothing"
        raise ValueError(f"line {number}: {label!r} is followed by {shown}, not by a plain number")
    return value


def _interpolate(times: Array, values: Array, at: Array) -> Array:
    """Linearly, and never beyond the program's own range."""
    if times.ndim != 1 or values.shape[:1] != times.shape:
        raise ValueError(f"its values have shape {values.shape}, and `along` has {times.shape}")
    if times[0] > times[-1]:
        times, values = times[::-1], values[::-1]
    if not (np.isfinite(times).all() and (np.diff(times) >= 0).all()):
        raise ValueError("`along` neither rises nor falls throughout, so it can't be interpolated")
    slack = _SHORTFALL * (times[-1] - times[0])
    if at.min() < times[0] - slack or at.max() > times[-1] + slack:
        raise ValueError(
            f"it is short: it covers {times[0]:.7g} to {times[-1]:.7g}, and the measurements "
            f"{at.min():.7g} to {at.max():.7g}"
        )
    columns = [np.interp(at, times, column) for column in values.reshape(len(times), -1).T]
    return np.stack(columns, axis=-1).reshape(at.shape + values.shape[1:])
