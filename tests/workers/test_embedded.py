"""Ray as a user's script starts it. Each test is a process of its own, since it has one Ray."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from ipaddress import ip_address
from itertools import takewhile

import psutil
import pytest

import hjprox as hj

MODEL = """
import numpy as np

def misfit(x):
    x -= np.linspace(-1, 1, 30)
    return np.log(np.cosh(x)).sum() + 0.1 * np.sum(np.diff(x) ** 2)
"""
SCRIPT = """
import os, signal, sys, time
import hjprox as hj
from hjprox_workers import RayEvaluator
from model import misfit

def slowed(x):
    assert "HJPROX_TOKEN" not in os.environ
    os.makedirs(f"pids/{os.getpid()}", exist_ok=True)
    time.sleep(0.002)
    return misfit(x)

def solve(function, **options):
    problem = hj.Problem(shape=30, terms=[hj.BlackBox(function), hj.L1(weight=0.1)])
    result = hj.solve(problem, seed=0, max_evaluations=300, **options)
    return result.x.tobytes(), result.fun, result.nfev

workers = int(sys.argv[1])
expected = solve(misfit)
signal.signal(signal.SIGTERM, print)
with RayEvaluator(workers) as evaluator:
    assert signal.getsignal(signal.SIGTERM) is print
    while not os.path.exists("pids") or len(os.listdir("pids")) < workers:
        assert solve(slowed, evaluator=evaluator) == expected
        if len(os.listdir("pids")) < workers:
            os.rename("pids", f"too-few-{time.time()}")
            time.sleep(2)
    print("same bits", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def start(tmp_path):
    """Runs the script until it has solved its problem. Gives the process and its descendants."""
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "script.py").write_text(SCRIPT)
    started = []

    def start(workers, *wrapper):
        process = psutil.Popen(
            [*wrapper, sys.executable, "script.py", str(workers)],
            cwd=tmp_path,
            env=os.environ | {"HJPROX_TOKEN": "a secret of the owner's", "HOME": str(tmp_path)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        started.append(process)
        # Ray has never run in this home, and even so prints nothing.
        printed = list(takewhile("same bits\n".__ne__, process.stdout))
        assert not printed and process.poll() is None, "".join(printed)
        return process, process.children(recursive=True)

    yield start
    for process in started:
        with process, suppress(psutil.NoSuchProcess):
            for member in [*process.children(), process]:
                member.kill()


def survivors(processes):
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                alive.append(process)
    return alive


@pytest.mark.needs("ip", "strace", "unshare")
def test_one_worker_gives_the_same_bits_on_loopback_alone_and_leaves_nothing(
    start, tmp_path, wait_for
):
    # With no route in its namespace, even a Ray that tried to call out could reach nothing.
    if subprocess.call(["unshare", "-rn", "strace", "-o", os.devnull, "true"]):
        pytest.skip("this user can't trace a process in a network namespace")
    namespace = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
    trace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-qq",
        "-e",
        "trace=bind,connect,sendto,sendmsg",
        "-o",
        "calls",
    ]
    process, family = start(1, *namespace, *trace)
    process.stdin.close()
    assert process.wait(60) == 0
    wait_for(lambda: not survivors(family))

    calls = (tmp_path / "calls").read_text()
    used = re.findall(r'(bind|connect|send)\w*\(.*?inet_(?:addr\(|pton\(AF_INET6, )"(.*?)"', calls)
    assert {"bind", "connect"} <= {call for call, _ in used}
    assert {a for _, a in used if not ip_address(a.removeprefix("::ffff:")).is_loopback} == set()


@pytest.mark.slow
def test_sixteen_workers_give_the_same_bits_and_ray_dies_with_its_driver(start, wait_for):
    process, family = start(16)
    assert {"gcs_server", "raylet"} <= {member.name() for member in family}
    process.kill()
    wait_for(lambda: not survivors(family))


def test_two_workers_give_the_same_bits(job):
    model = {}
    exec(MODEL, model)
    problem = hj.Problem(shape=30, terms=[hj.BlackBox(model["misfit"]), hj.L1(weight=0.1)])
    here, there = (
        hj.solve(problem, seed=0, max_evaluations=300, evaluator=evaluator)
        for evaluator in (None, job)
    )
    assert (here.x.tobytes(), here.fun, here.nfev) == (there.x.tobytes(), there.fun, there.nfev)
