"""Running a program so that what it prints can fill neither the memory nor the disk."""

import io
import os
import selectors
import signal
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Self

from hjprox.evaluation.scratch import Scratch

LOG_BYTES = 2**18
"""The least that is kept of a log's end."""
TABLE_BYTES = 32 * 2**20
"""The same for a standard output from which outputs are read."""
# One read of this size empties a pipe.
_PIPE_BYTES = 2**20
# A child that the program left behind may hold the pipes open, so its end is also looked for.
_EXIT_SECONDS = 0.05
_LONGEST_LINE = 64 * 2**20


class Log:
    """A file that keeps the last `limit` bytes written to it, and at most twice as many."""

    def __init__(self, path: Path, limit: int) -> None:
        self._file, self._limit = path.open("w+b", buffering=0), limit
        self.trimmed = False

    def write(self, chunk: bytes) -> None:
        self._put(chunk)
        if self._file.tell() > 2 * self._limit:
            self._file.seek(-self._limit, os.SEEK_END)
            end = self._file.read()
            self._file.seek(0)
            self._put(end)
            self._file.truncate()
            self.trimmed = True

    def _put(self, data: bytes) -> None:
        while data:  # On a disk that fills up, only the write after a short one raises.
            data = data[self._file.write(data) :]

    def close(self) -> None:
        self._file.close()


class Launch(io.RawIOBase):
    """A running program, read as the stream of its standard output, which ends when it does."""

    def __init__(self, words: list[str], scratch: Scratch, stdin: IO[Any], limit: int) -> None:
        self._stack = ExitStack()
        self.stdout, stderr = Log(scratch.stdout, limit), Log(scratch.stderr, LOG_BYTES)
        for log in (self.stdout, stderr):
            self._stack.callback(log.close)
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(
            words, cwd=scratch.work, stdin=stdin, stdout=pipe, stderr=pipe
        )
        self._stack.enter_context(self._process)
        self._stack.callback(self._process.kill)
        self._chunks = self._drain(stderr)
        self._unread = b""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def lines(self) -> Iterator[str]:
        text = io.TextIOWrapper(io.BufferedReader(self), errors="replace")
        return iter(lambda: text.readline(_LONGEST_LINE), "")

    def wait(self) -> int:
        for _ in self._chunks:
            pass
        return self._process.wait()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._unread = self._unread or next(self._chunks, b"")
        size = min(len(buffer), len(self._unread))
        buffer[:size], self._unread = self._unread[:size], self._unread[size:]
        return size

    def _drain(self, stderr: Log) -> Iterator[bytes]:
        with selectors.DefaultSelector() as selector:
            for pipe, log in ((self._process.stdout, self.stdout), (self._process.stderr, stderr)):
                assert pipe is not None
                selector.register(pipe, selectors.EVENT_READ, log)
            ended = False
            while selector.get_map() and not ended:
                ended = self._process.poll() is not None
                for key, _ in selector.select(0 if ended else _EXIT_SECONDS):
                    if not (chunk := os.read(key.fd, _PIPE_BYTES)):
                        selector.unregister(key.fd)
                        continue
                    key.data.write(chunk)
                    if key.data is self.stdout:
                        yield chunk


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with status {code}"
    return f"was killed by signal {-code} ({signal.strsignal(-code)})"
