"""What commands print. Answers go to standard output, and remarks to standard error."""

import json
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TextIO

# Job names and tracebacks come from other people, and must not steer the terminal.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def _harmless(text: str) -> str:
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    print(_harmless(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)
    stream.flush()


def say(text: str) -> None:
    _write(sys.stdout, text)


def complain(text: str) -> None:
    # A terminal that has hung up must not keep a result from being saved.
    with suppress(OSError):
        _write(sys.stderr, text)


def print_json(data: Any) -> None:
    say(json.dumps(data, allow_nan=False))


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    lines = [[" ".join(_harmless(cell).split()) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        say("  ".join(cell.ljust(n) for cell, n in zip(line, widths, strict=True)).rstrip())


def duration(seconds: float) -> str:
    units = (("days", 86400, 2), ("h", 3600, 1.5), ("min", 60, 1.5), ("s", 1, 1), ("ms", 1e-3, 1))
    for name, size, least in units:
        if seconds >= least * size:
            count = seconds / size
            return f"{count:,.0f} {name}" if count >= 10 else f"{count:.1f} {name}"
    return f"{seconds * 1e3:.2g} ms"
