"""Reading the manual's code blocks, and running them as a reader would.

A fenced block in `python`, `sh` or `bash` runs unless its fence says `no-run`. A fence that says
`file=NAME` is written to that file. The Python blocks of a page share one namespace, and its shell
blocks one shell.

Run as a program, this runs the page that its argument names, in the current folder.
"""

import os
import subprocess
import sys
import types
from dataclasses import dataclass
from pathlib import Path

from markdown_it import MarkdownIt


@dataclass
class Block:
    line: int
    language: str
    flags: list[str]
    code: str

    @property
    def file(self):
        return next((f.removeprefix("file=") for f in self.flags if f.startswith("file=")), None)

    @property
    def runs(self):
        return self.language in ("python", "sh", "bash") and not self.flags


def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text())


def blocks(page):
    found = []
    for token in tokens(page):
        if token.type == "fence":
            language, *flags = token.info.split() or [""]
            found.append(Block(token.map[0] + 1, language, flags, token.content))
    return found


class Shell:
    """One bash, fed a block at a time. It stops at the first command that fails."""

    def __init__(self):
        reading, self._signal = os.pipe()
        self._done = os.fdopen(reading)
        self._bash = subprocess.Popen(
            ["bash", "-e", "-o", "pipefail"], stdin=subprocess.PIPE, pass_fds=[self._signal]
        )
        os.close(self._signal)

    def run(self, code):
        self._bash.stdin.write(f"{{\n{code}\n}} </dev/null\necho >&{self._signal}\n".encode())
        self._bash.stdin.flush()
        return bool(self._done.readline())


def run_page(page):
    # The reader's script is __main__, and can import the files that the page wrote beside it.
    script = sys.modules["__main__"] = types.ModuleType("__main__")
    sys.path[0] = str(Path.cwd())
    shell = Shell()
    for block in blocks(page):
        if block.file:
            Path(block.file).parent.mkdir(parents=True, exist_ok=True)
            Path(block.file).write_text(block.code)
        elif block.runs and block.language == "python":
            exec(compile("\n" * block.line + block.code, page, "exec"), vars(script))
        elif block.runs and not shell.run(block.code):
            sys.exit(f"{page}:{block.line}: a command of this block failed:\n{block.code}")


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
