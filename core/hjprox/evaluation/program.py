"""An external program as a function. docs/black-boxes.md describes the protocol."""

import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from hjprox.base.arrays import Array
from hjprox.errors import BlackBoxError
from hjprox.evaluation.calling import count_blocks
from hjprox.evaluation.loading import REPORT_CHARACTERS
from hjprox.evaluation.returned import CallFailed
from hjprox.terms.simulator import Costly

# A process may be killed by something other than its point, so a death is believed only when
# it has happened this many times.
CRASH_ATTEMPTS = 3

_WIDEST_NUMBER = 26
_MARKED = re.compile(r"\s*value\s*[:=](.*)", re.IGNORECASE)
# Fortran writes D or Q for E, and drops the letter from an exponent of three digits.
_NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq](?P<power>[+-]?\d+)|(?P<bare>[+-]\d{3}))?"
    r"|[+-]?(?:nan|inf|infinity)",
    re.IGNORECASE | re.ASCII,
)


class Program:
    def __init__(
        self, box: Costly, command: list[str], objectives: Path | None, errors: Path
    ) -> None:
        """Each call's standard error goes to `errors`, and its scratch folder beside that."""
        self._homes = [home for home in (objectives, Path.cwd()) if home]
        self._command = [self._locate(command[0]), *command[1:]]
        self._batched = box.batched
        self._block_size = box.block_size
        self._errors = errors
        try:
            self._params = json.dumps(box.params, default=_listed)
        except (TypeError, ValueError) as error:
            raise BlackBoxError(f"a program's params must be JSON: {error}") from None

    def __call__(self, argument: Array) -> Array:
        points = argument if self._batched else argument[np.newaxis]
        for _ in range(CRASH_ATTEMPTS):
            with tempfile.TemporaryDirectory(
                dir=self._errors.parent, ignore_cleanup_errors=True
            ) as folder:
                code = self._run(points, Path(folder))
                if code == 0:
                    return self._read(points, Path(folder) / "stdout")
                if code not in (-signal.SIGKILL, -signal.SIGTERM):
                    raise self._failure(describe_exit(code), Path(folder) / "stdout")
        raise self._failure(describe_exit(code), None)

    def _locate(self, name: str) -> str:
        """The program's absolute path, since it runs in a scratch folder."""
        candidates = [str(home / name) for home in self._homes]
        for candidate in candidates if os.sep in name else [name, *candidates]:
            if found := shutil.which(candidate):
                return str(Path(found).absolute())
        if any(Path(candidate).is_file() for candidate in candidates):
            raise BlackBoxError(f"the program '{name}' is not executable: try chmod +x")
        raise BlackBoxError(
            f"the program '{name}' was not found on the PATH or in "
            + " or ".join(map(str, self._homes))
            + (". No shell is used, so give each argument on its own" if " " in name else "")
        )

    def _run(self, points: Array, folder: Path) -> int:
        scratch = folder / "scratch"
        scratch.mkdir()
        rows = points.reshape(len(points), -1).tolist()
        (scratch / "point.txt").write_text("".join(" ".join(map(repr, r)) + "\n" for r in rows))
        (scratch / "params.json").write_text(self._params)
        # Files, not pipes: a chatty program can't fill memory, nor a child it leaves block us.
        with (
            (scratch / "point.txt").open() as stdin,
            (folder / "stdout").open("w") as stdout,
            self._errors.open("w") as stderr,
        ):
            try:
                return subprocess.call(
                    self._command, cwd=scratch, stdin=stdin, stdout=stdout, stderr=stderr
                )
            except OSError as error:
                raise CallFailed(f"the program could not be started: {error}") from None

    def _read(self, points: Array, stdout: Path) -> Array:
        with stdout.open(errors="replace") as lines:
            try:
                return read_values(lines, len(points), count_blocks(points, self._block_size))
            except ValueError as error:
                raise self._failure(str(error), stdout) from None

    def _failure(self, what: str, stdout: Path | None) -> CallFailed:
        report = f"the program {what}"
        for argument in self._command[1:]:
            if not Path(argument).is_absolute() and self._names_a_file(argument):
                report += f"\nIt runs in a scratch folder, so give '{argument}' as a full path."
        for name, path in (("output", stdout), ("error", self._errors)):
            if path and (text := tail(path)):
                report += f"\nStandard {name}:\n{text}"
        return CallFailed(report)

    def _names_a_file(self, argument: str) -> bool:
        try:
            return any((home / argument).is_file() for home in self._homes)
        except OSError:
            return False


def read_values(lines: Iterable[str], count: int, blocks: int) -> Array:
    """The values in a program's output, of shape `(count, blocks)`. Nothing is guessed."""
    marked: deque[str] = deque(maxlen=count)
    bare: deque[str] = deque(maxlen=count)
    bare_lines = bare_at_end = 0
    for line in lines:
        if match := _MARKED.match(line):
            marked.append(match[1])
        elif words := line.split():
            if all(map(_NUMBER.fullmatch, words)) or (bare and _is_overflow(words)):
                bare.append(line)
                bare_lines += 1
                bare_at_end += 1
            else:
                bare_at_end = 0
    if not marked and bare_lines > count and bare_at_end < count:
        raise ValueError("printed several lines of numbers: mark the right one as 'value: 1.5'")
    chosen = marked or bare
    if len(chosen) < count:
        found = f"values for {len(chosen)} of {count} points" if chosen else "no value"
        raise ValueError(f"printed {found}: expected a line such as 'value: 1.5' for each point")
    rows = [[_number(word) for word in line.split()] for line in chosen]
    for row in rows:
        if len(row) != blocks:
            raise ValueError(f"printed {len(row)} numbers for a point; expected {blocks}")
    return np.array(rows)


def _is_overflow(words: list[str]) -> bool:
    """Fortran prints stars for a number too wide for its format. A banner has more of them."""
    return all(set(word) == {"*"} and len(word) <= _WIDEST_NUMBER for word in words)


def _number(word: str) -> float:
    match = _NUMBER.fullmatch(word)
    if not match:
        raise ValueError(f"printed {word[:40]!r} as its value, which is not a number")
    if not match["digits"]:
        return float(word)
    return float(f"{match['digits']}e{match['power'] or match['bare'] or 0}")


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with status {code}"
    return f"was killed by signal {-code} ({signal.strsignal(-code)})"


def tail(path: Path) -> str:
    """The end of a log, or nothing if it is gone."""
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - REPORT_CHARACTERS // 2))
            return file.read(REPORT_CHARACTERS).decode(errors="replace").strip()
    except OSError:
        return ""


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a value of type {type(value).__name__} is not")
