"""What an isolated black box prints. Its owner reads it as it comes, and keeps only the end."""

import os
import textwrap
from contextlib import suppress

from hjprox.evaluation.loading import REPORT_CHARACTERS

_STREAMS = (1, 2)
_KEPT_BYTES = REPORT_CHARACTERS // 2
# One read of this size empties a pipe.
_PIPE_BYTES = 2**20


class Printing:
    """Pipes to stand for a runner's standard output and error. `echo` passes them on to ours."""

    def __init__(self, *, echo: bool) -> None:
        pipes = [os.pipe() for _ in _STREAMS]
        self.sources = {source: stream for (source, _), stream in zip(pipes, _STREAMS, strict=True)}
        self.sinks = [sink for _, sink in pipes]
        self._echo = echo
        self._end = b""
        for source in self.sources:
            os.set_blocking(source, False)

    def close_sinks(self) -> None:
        while self.sinks:
            os.close(self.sinks.pop())

    def read(self, source: int) -> bool:
        """Take in what is waiting. Returns whether more may come."""
        try:
            chunk = os.read(source, _PIPE_BYTES)
        except BlockingIOError:
            return True
        self._end = (self._end + chunk)[-_KEPT_BYTES:]
        unsent = chunk if self._echo else b""
        with suppress(OSError):
            while unsent:
                unsent = unsent[os.write(self.sources[source], unsent) :]
        return bool(chunk)

    @property
    def is_empty(self) -> bool:
        return not self._end

    def forget(self) -> None:
        self._end = b""

    def after(self, report: str) -> str:
        """`report`, followed by what was printed since `forget`."""
        text = self._end.decode(errors="replace").replace("\0", "").strip()
        return f"{report}\nIt printed:\n{textwrap.indent(text, '  ')}" if text else report

    def close(self) -> None:
        self.close_sinks()
        for source in list(self.sources):
            self.read(source)
            os.close(source)
            del self.sources[source]


def print_into(sinks: list[int]) -> None:
    """Make these this process's standard output and error."""
    for sink, stream in zip(sinks, _STREAMS, strict=True):
        os.dup2(sink, stream)
