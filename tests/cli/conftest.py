import os
import subprocess
import sys

import pytest

MODEL = """
import os, random, time
import numpy as np

print("loading the model")

def bowl(x, centre=(1, -2), pause=0):
    time.sleep(pause)
    return float(np.sum((x - centre) ** 2))

def shaky(x):
    print("a line of the simulator's log")
    return bowl(x, pause=0.02) + random.random()

def restless(x):
    return bowl(x, pause=0.1) + random.random()

def broken(x):
    raise RuntimeError("the mesh is \\x1b[31mtangled")

def late(x, data):
    import neighbour

def crash(x):
    os._exit(9)

def positive_only(x):
    assert (x >= 1).all()
    return float(x.sum())
"""
# Tests run under nohup, or in the background, would hand on signals that are ignored.
AS_IN_A_TERMINAL = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
from hjprox_service.cli import main
main()
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    return tmp_path


@pytest.fixture
def job_file(folder):
    def write(terms, rest="options: {seed: 0}"):
        (folder / "job.yaml").write_text(f"problem: {{shape: 2, terms: [{terms}]}}\n{rest}\n")
        return "job.yaml"

    return write


@pytest.fixture
def hjprox(monkeypatch, capfd):
    """Runs the command in this process, which saves a second of imports each time."""
    from hjprox_service.cli import main

    def run(*arguments):
        capfd.readouterr()
        monkeypatch.setattr(sys, "argv", ["hjprox", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_:
            main()
        return subprocess.CompletedProcess(arguments, exit_.value.code, *capfd.readouterr())

    return run


@pytest.fixture
def connected(server, monkeypatch):
    for name, value in server.env.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def start():
    """Starts the command as a terminal would, in a process group of its own."""
    started = []

    def start(*arguments, **streams):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
        command = [sys.executable, "-P", "-c", AS_IN_A_TERMINAL, *map(str, arguments)]
        started.append(
            subprocess.Popen(command, text=True, process_group=0, env=os.environ, **pipes)
        )
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            process.kill()
        process.communicate()
