"""The folder of one run of a program: what is put there, read back, and kept of it."""

import codecs
import io
import os
import shlex
import stat
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from hjprox.evaluation.loading import REPORT_CHARACTERS
from hjprox.terms.readout import STANDARD_OUTPUT

PREFIX = "run-"
COMMAND_FILE = "hjprox-command.txt"
"""In every archive, so it also shows that a folder is one of ours."""
# Every run's archive travels back with its outcome, since any run may turn out to be the best.
ARCHIVE_BYTES = 4 * 2**20
_ARCHIVED_FILES = 1000
_ARCHIVED_LOG_BYTES = 256 * 2**10
# Inputs get these times of change, in 2001, which no file has once the program has written it.
_COPIED, _FILLED = 10**9, 10**9 + 2
_EXECUTABLE_STARTS = (b"#!", b"\x7fELF")


class Scratch:
    """The program runs in `work`. Its logs lie beside that, out of its way."""

    def __init__(self, root: Path) -> None:
        self.work = root / "scratch"
        self.stdout, self.stderr, self._command = root / "stdout", root / "stderr", root / "command"

    def put(self, name: str, content: bytes, *, copied: bool = False) -> None:
        path = self.work / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        if content.startswith(_EXECUTABLE_STARTS):
            path.chmod(0o755)
        os.utime(path, (_COPIED if copied else _FILLED,) * 2)

    def note_command(self, words: list[str]) -> None:
        self._command.write_text(shlex.join(words) + "\n", errors="replace")

    def read(self, name: str) -> str:
        """The text of a file that the program wrote. A `ValueError` says why there is none."""
        if name == STANDARD_OUTPUT:
            return _decode(self.stdout.read_bytes())
        path = Path(os.path.realpath(self.work / name))
        if not path.is_relative_to(self.work.parent.resolve() / self.work.name):
            raise ValueError("it is a link to a file outside the scratch folder")
        try:
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise ValueError("it is not a plain file")
            if status.st_mtime in (_COPIED, _FILLED):
                raise ValueError("it is stale: it is an input, which the program left as it was")
            return _decode(path.read_bytes())
        except FileNotFoundError:
            written = [name for name, each in self._files() if each.st_mtime > _FILLED]
            others = f"only {', '.join(sorted(written)[:10])}" if written else "no file"
            raise ValueError(f"it is missing: the program wrote {others}") from None
        except OSError as error:
            raise ValueError(error.strerror) from None

    def last_words(self) -> str:
        logs = {"output": tail(self.stdout), "error": tail(self.stderr)}
        return "\n".join(f"Standard {name}:\n{text}" for name, text in logs.items() if text)

    def archive(self) -> bytes:
        """A zip of the smallest files that fit. Unchanged copies of `files` are left out."""
        file, left_out = io.BytesIO(), []
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(COMMAND_FILE, _end(self._command, _ARCHIVED_LOG_BYTES))
            archive.writestr("hjprox-stdout.txt", _end(self.stdout, _ARCHIVED_LOG_BYTES))
            archive.writestr("hjprox-stderr.txt", _end(self.stderr, _ARCHIVED_LOG_BYTES))
            room = ARCHIVE_BYTES - 4 * _ARCHIVED_LOG_BYTES
            files = sorted(self._files(), key=lambda entry: (entry[1].st_size, entry[0]))
            for index, (name, status) in enumerate(files):
                size = status.st_size + 2 * len(name)
                if status.st_mtime == _COPIED:
                    left_out.append(f"{name}: it is as given in `files`\n")
                elif size > room or index >= _ARCHIVED_FILES:
                    left_out.append(f"{name}: no room for its {status.st_size:,} bytes\n")
                elif name not in archive.NameToInfo:
                    archive.writestr(name, _end(self.work / name, status.st_size))
                    room -= size
            if left_out:
                archive.writestr("hjprox-left-out.txt", "".join(left_out)[:REPORT_CHARACTERS])
        return file.getvalue()

    def _files(self) -> Iterator[tuple[str, os.stat_result]]:
        """The plain files. No link is followed, since one may lead outside."""
        for folder, _, names in () if self.work.is_symlink() else os.walk(self.work):
            for path in (Path(folder, name) for name in names):
                name = path.relative_to(self.work).as_posix()
                with suppress(OSError):
                    if name.isprintable() and stat.S_ISREG((status := path.lstat()).st_mode):
                        yield name, status


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    if content[1:4:2] == b"\0\0":
        return content.decode("utf-16-le", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _end(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - size))
            return file.read(size)
    except OSError:
        return b""


def tail(path: Path) -> str:
    """The end of a log, or nothing if it is gone."""
    return _end(path, REPORT_CHARACTERS // 2).decode(errors="replace").strip()
