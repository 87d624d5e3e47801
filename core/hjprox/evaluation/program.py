"""An external program as a function. docs/programs.md describes the protocol."""

import json
import os
import shutil
import signal
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from hjprox.base.arrays import Array
from hjprox.errors import BlackBoxError
from hjprox.evaluation.calling import count_blocks
from hjprox.evaluation.launching import LOG_BYTES, TABLE_BYTES, Launch, describe_exit
from hjprox.evaluation.params import params_json
from hjprox.evaluation.readouts import take
from hjprox.evaluation.returned import CallFailed
from hjprox.evaluation.scratch import PREFIX, Scratch
from hjprox.evaluation.values import read_values
from hjprox.terms.placeholders import Template
from hjprox.terms.readout import STANDARD_OUTPUT, Readout
from hjprox.terms.runnable import FieldPath
from hjprox.terms.simulator import BARE_OUTPUT, Costly, Simulator

# A process may be killed by something other than its point, so a death is believed only when
# it has happened this many times.
CRASH_ATTEMPTS = 3

_POINT = "point.txt"


class _Killed(Exception):
    """By a signal that may have come from outside."""


def _forms(box: Costly) -> dict[FieldPath, Template]:
    try:
        return box.forms()
    except ValidationError as error:
        (detail,) = error.errors()
        raise BlackBoxError(f"{'.'.join(map(str, detail['loc']))}: {detail['msg']}") from None


class Program:
    def __init__(
        self, box: Costly, params: dict[str, Any], objectives: Path | None, folder: Path
    ) -> None:
        """Each run gets a scratch folder inside `folder`. `params` are the box's, unpickled."""
        assert box.command is not None
        self._box, self._folder = box, folder
        self._homes = [home for home in (objectives, Path.cwd()) if home]
        self._forms, self._params = _forms(box), params_json(params).encode()
        self._shipped = {*(box.templates or ()), *(box.files or ())}
        self._command = [self._locate(box.command[0]), *box.command[1:]]
        self._readouts: dict[str, Readout] = {}
        if isinstance(box, Simulator):
            self._readouts = box.outputs or {BARE_OUTPUT: Readout()}
        self._results = {readout.read for readout in self._readouts.values()}
        self.archive: bytes | None = None
        """The last run's folder, if the box keeps them."""

    def __call__(self, argument: Array | Mapping[str, Any]) -> Array | dict[str, Array]:
        if isinstance(argument, Mapping):
            argument = np.stack(list(argument.values()), axis=-1)
        points = self._box.as_written(argument if self._box.batched else argument[np.newaxis])
        for _ in range(CRASH_ATTEMPTS):
            with tempfile.TemporaryDirectory(
                prefix=PREFIX, dir=self._folder, ignore_cleanup_errors=True
            ) as root:
                scratch = Scratch(Path(root))
                try:
                    return self._run(points, scratch)
                except _Killed as killed:
                    failure = self._failure(str(killed), scratch)
                finally:
                    self.archive = scratch.archive() if self._box.keeps_folders else None
        raise failure

    def _locate(self, name: str) -> str:
        """The program's absolute path, unless it travels with the job into the scratch folder."""
        if os.path.normpath(name) in self._shipped:
            return f"./{os.path.normpath(name)}"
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

    def _run(self, points: Array, scratch: Scratch) -> Array | dict[str, Array]:
        try:
            words = self._prepare(points, scratch)
        except (OSError, ValueError) as error:
            raise CallFailed(f"the program's input could not be written: {error}") from None
        values, complaint = None, None
        with self._start(words, scratch) as launch:
            if not self._readouts:
                blocks = count_blocks(points, self._box.block_size)
                try:
                    values = read_values(launch.lines(), len(points), blocks)
                except ValueError as error:
                    complaint = str(error)
            code = launch.wait()
        if code in (-signal.SIGKILL, -signal.SIGTERM):
            raise _Killed(describe_exit(code))
        if code or complaint:
            raise self._failure(describe_exit(code) if code else str(complaint), scratch)
        return self._outputs(scratch, launch.stdout.trimmed) if values is None else values

    def _prepare(self, points: Array, scratch: Scratch) -> list[str]:
        """Write the inputs, the user's last so that their names win. Returns the command."""
        box, rows = self._box, points.reshape(len(points), -1).tolist()
        named = [dict(zip(box.names, row, strict=True)) for row in rows] if box.names else []
        scratch.put(_POINT, "".join(" ".join(map(repr, row)) + "\n" for row in rows).encode())
        scratch.put("params.json", self._params)
        if named:
            scratch.put("point.json", json.dumps(named if box.batched else named[0]).encode())
        for name, content in (box.files or {}).items():
            if (
                name not in self._results
            ):  # A result of an earlier run must not pass for this one's.
                scratch.put(name, content, copied=True)
        values, words = box.constants | (named[0] if named else {}), self._command.copy()
        for (_, place), form in self._forms.items():
            if isinstance(place, int):
                words[place] = form.text(values)
            else:
                scratch.put(place, form.content(values))
        scratch.note_command(words)
        return words

    def _start(self, words: list[str], scratch: Scratch) -> Launch:
        # A program that has its input from placeholders would take the point for commands.
        filled = any(form.placeholders for form in self._forms.values())
        limit = TABLE_BYTES if STANDARD_OUTPUT in self._results else LOG_BYTES
        try:
            with (Path(os.devnull) if filled else scratch.work / _POINT).open("rb") as stdin:
                return Launch(words, scratch, stdin, limit)
        except (OSError, ValueError) as error:
            report = f"the program could not be started: {error}"
            if isinstance(error, FileNotFoundError):
                report += ". If it is a script, check its #! line, which must not end as on Windows"
            raise CallFailed(report) from None

    def _outputs(self, scratch: Scratch, trimmed: bool) -> dict[str, Array]:
        texts: dict[str, str] = {}
        outputs = {}
        for name, readout in self._readouts.items():
            printed = readout.read == STANDARD_OUTPUT
            try:
                if printed and trimmed and not readout.reads_the_end:
                    raise ValueError(f"only its last {TABLE_BYTES >> 20} MiB are kept: use a file")
                if readout.read not in texts:
                    texts[readout.read] = scratch.read(readout.read)
                outputs[name] = take(readout, texts[readout.read])
            except ValueError as error:
                source = "standard output" if printed else readout.read
                complaint = f"left no output {name!r} in {source}: {error}"
                if readout.read in (self._box.files or ()):
                    complaint += ". The one in `files` would be stale, so it is not copied"
                raise self._failure(complaint, scratch) from None
        return outputs

    def _failure(self, what: str, scratch: Scratch) -> CallFailed:
        report = [f"the program {what}"]
        report += [
            f"It runs in a scratch folder, so list '{word}' in files, or give it as a full path."
            for word in self._command[1:]
            if self._was_left_behind(word)
        ]
        return CallFailed("\n".join([*report, scratch.last_words()]).rstrip())

    def _was_left_behind(self, word: str) -> bool:
        if Path(word).is_absolute() or os.path.normpath(word) in self._shipped | self._results:
            return False
        try:
            return any((home / word).is_file() for home in self._homes)
        except OSError:
            return False
