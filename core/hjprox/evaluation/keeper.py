"""The parent of a runner. It sees to it that nothing the black box started outlives the runner.

The keeper runs none of the user's code. Its owner holds the other end of a lifeline: when that
closes, on purpose or because the owner was killed, the keeper ends every descendant.
"""

import ctypes
import os
import shutil
import signal
import sys
import tempfile
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from time import process_time
from typing import NamedTuple

import psutil

from hjprox.evaluation import runner
from hjprox.evaluation.launching import describe_exit
from hjprox.evaluation.loading import REPORT_CHARACTERS
from hjprox.evaluation.memory import memory_complaint
from hjprox.evaluation.printing import print_into
from hjprox.evaluation.scratch import PREFIX, Scratch

# Fast allocation fills a few GB a second, so a runaway is caught within a few hundred MB.
_WATCH_SECONDS = 0.1
# On a machine with many processes a look is slow. It may take this share of a core.
_WATCH_SHARE = 0.02
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36


class Ending(NamedTuple):
    how: str
    last_words: str = ""
    out_of_memory: bool = False
    folder: bytes | None = None
    """The archive of a program's run that was cut off."""


def fork(work: Callable[[], None]) -> int:
    """Do `work` in a child, which never returns into the caller's code."""
    if pid := os.fork():
        return pid
    code = 1
    try:
        work()
        code = 0
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code)


def keep(lifeline: Connection, calls: Connection, sinks: list[int]) -> None:
    os.setsid()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if sys.platform == "linux":
        # Orphans come to us, not to init, so not even a daemon escapes.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    try:
        setting, directory, environment, sys.path[:] = lifeline.recv()
    except (EOFError, OSError):
        return
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(directory)
    folder = Path(tempfile.mkdtemp(prefix="hjprox-box-"))

    def run() -> None:
        lifeline.close()
        os.setpgid(0, 0)
        _fall_with_keeper()
        print_into(sinks)
        runner.run(calls, setting, folder)

    pid = fork(run)
    calls.close()
    try:
        complaint = _watch(pid, lifeline, setting.memory)
    finally:
        code = _end_descendants(pid)
        last_words, archive = _remains(folder, setting.keeps_folders)
        shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        lifeline.send(
            Ending(complaint or describe_exit(code), last_words, bool(complaint), archive)
        )


def _remains(folder: Path, keeps_folders: bool) -> tuple[str, bytes | None]:
    """The last words of the runner or of its program, and the archive of that program's run."""
    if root := next(folder.glob(f"{PREFIX}*"), None):
        scratch = Scratch(root)
        return scratch.last_words(), scratch.archive() if keeps_folders else None
    return _crash_site(folder / runner.CRASH), None


def _crash_site(path: Path) -> str:
    """The start of a crash's traceback. Our own frames come last, and then a list of modules."""
    try:
        with path.open(errors="replace") as file:
            text = file.read(REPORT_CHARACTERS)
    except OSError:
        return ""
    ours = f'\n  File "{Path(__file__).parent}'
    return text.partition(ours)[0].partition("\nExtension modules:")[0].strip()


def _fall_with_keeper() -> None:
    """Be killed if the keeper is, and be the kernel's first choice when memory runs out."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")


def _watch(pid: int, lifeline: Connection, memory: float | None) -> str | None:
    """Wait until the runner or its owner ends, or return how it overdrew its memory."""
    pause = _WATCH_SECONDS
    while not lifeline.poll(pause):
        # Looking without reaping keeps the runner's id, and its group's, from being reused.
        while ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            if ended.si_pid == pid:
                return None
            os.waitpid(ended.si_pid, 0)
        before = process_time()
        if complaint := memory_complaint(memory):
            return complaint
        pause = max(_WATCH_SECONDS, (process_time() - before) / _WATCH_SHARE)
    return None


def _end_descendants(pid: int) -> int:
    """Kill all that descends from this process, and return the runner's exit code."""
    with suppress(OSError):
        os.killpg(pid, signal.SIGKILL)
    os.kill(pid, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    with suppress(ChildProcessError):
        while True:
            if os.waitpid(-1, os.WNOHANG)[0]:
                continue
            for descendant in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    descendant.kill()
            os.wait()
    return code
