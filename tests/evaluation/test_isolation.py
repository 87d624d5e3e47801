import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from hjprox import L1, BlackBox, BlackBoxError, Problem, solve
from hjprox.evaluation.fork_server import ForkServer
from hjprox.evaluation.isolation import IsolatedBox, pack

PATIENT = 120


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def hang_with_children(x, record):
    if x[0] == 0:
        return 0
    child = subprocess.Popen(["sleep", "600"])
    daemon = subprocess.check_output("setsid sleep 600 >/dev/null & echo $!", shell=True)
    Path(record).write_text(f"{os.getpid()} {child.pid} {int(daemon)}")
    ctypes.PyDLL(None).sleep(600)  # Holds the interpreter's lock, as much C code does.


@pytest.mark.needs("setsid")
def test_a_hang_inside_c_is_killed_with_its_children_and_the_next_call_works(call, tmp_path):
    record = tmp_path / "pids"
    box = BlackBox(hang_with_children, params={"record": str(record)}, timeout=2)
    assert "timed out after 2 s" in call(box, [1]).errors[0]
    assert [is_running(int(pid)) for pid in record.read_text().split()] == [False] * 3
    assert call(box, [0]).values[0, 0] == 0


def test_a_run_goes_on_past_a_hang_and_a_crash_to_the_right_answer(tmp_path):
    def fragile(x):
        if x.any() and not (tmp_path / "hung").exists():
            (tmp_path / "hung").touch()
            ctypes.PyDLL(None).sleep(600)
        if x.any():
            if not (tmp_path / "fatal").exists():
                (tmp_path / "fatal").write_bytes(x.tobytes())
            if (tmp_path / "fatal").read_bytes() == x.tobytes():
                ctypes.string_at(0)
        return 0.5 * np.sum((x - [3, 0.5]) ** 2)

    problem = Problem(shape=2, terms=[BlackBox(fragile, timeout=3), L1()])
    result = solve(problem, seed=0, max_evaluations=500)
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-3)
    reports = "".join(failure.message for failure in result.failures)
    assert result.failed_evaluations == 2
    assert "timed out" in reports and "Segmentation fault" in reports


def test_set_up_does_not_count_against_the_timeout(call):
    class Slow:
        def __init__(self):
            time.sleep(1.2)

        def __call__(self, x):
            return 1

    assert not call(BlackBox(Slow, timeout=1), [1]).errors


@pytest.mark.parametrize(
    ("crash", "signs"),
    [
        (lambda: ctypes.string_at(0), ["Segmentation fault", "in crashing"]),
        (lambda: os._exit(7), ["exited with status 7"]),
    ],
)
def test_a_point_that_crashes_is_tried_three_times(call, tmp_path, crash, signs):
    def crashing(x):
        with (tmp_path / "attempts").open("a") as attempts:
            attempts.write("x")
        crash()

    report = call(BlackBox(crashing, timeout=PATIENT), [1]).errors[0]
    assert all(sign in report for sign in signs), report
    assert (tmp_path / "attempts").read_text() == "xxx"


def test_a_crash_deep_in_a_large_program_names_the_innermost_call(call):
    def innermost():
        ctypes.string_at(0)

    def deep(x, depth=200):
        import scipy.stats  # noqa: F401  A crash report ends with a list of extension modules.

        return deep(x, depth - 1) if depth else innermost()

    report = call(BlackBox(deep, timeout=PATIENT), [1]).errors[0]
    assert "in innermost" in report and "Extension modules" not in report


def test_a_process_killed_once_from_outside_changes_no_value(call, tmp_path):
    def killed_once(x):
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x[0]

    assert call(BlackBox(killed_once, timeout=PATIENT), [4]).values[0, 0] == 4


def test_a_call_over_its_memory_is_killed(call):
    def greedy(x):
        hoard = np.ones(int(x[0]))
        time.sleep(PATIENT if x[0] > 1 else 0)
        return len(hoard)

    box = BlackBox(greedy, timeout=PATIENT, resources={"memory": 200e6})
    assert "over the 200 MB it asked for" in call(box, [40e6]).errors[0]
    assert call(box, [1]).values[0, 0] == 1


def test_processes_draw_their_own_noise_and_leave_our_generator_alone(call):
    before = np.random.get_state()  # noqa: NPY002
    boxes = [BlackBox(lambda x: np.random.rand(), timeout=PATIENT) for _ in range(2)]  # noqa: NPY002
    assert len({call(box, [1]).values[0, 0] for box in boxes}) == 2
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_what_cannot_be_pickled_gets_advice(call):
    lock = threading.Lock()
    with pytest.raises(BlackBoxError, match=r"can't be pickled.*_thread\.lock.*__init__"):
        call(BlackBox(lambda x: lock.locked(), timeout=1), [1])


def test_nothing_outlives_an_owner_that_is_killed(wait_for):
    script = """
import numpy, hjprox
from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Slice
box = hjprox.BlackBox(command=["sleep", "600"])
list(LocalEvaluator().evaluate([Slice(0, box, 0, numpy.ones((1, 1)))]))
"""
    with psutil.Popen([sys.executable, "-c", script]) as owner:
        try:
            wait_for(lambda: "sleep" in [p.name() for p in owner.children(recursive=True)])
            family = owner.children(recursive=True)
            scratch = next(Path(p.cwd()) for p in family if p.name() == "sleep")
        finally:
            owner.kill()
    wait_for(lambda: not any(is_running(process.pid) for process in family))
    assert not scratch.exists()


@pytest.mark.parametrize("timeout", [None, PATIENT])
@pytest.mark.parametrize(("leave", "status"), [("exit", 3), ("raise", 1), ("return", 0)])
def test_a_forked_child_never_answers_for_its_parent(call, timeout, leave, status):
    def forking(x):
        if pid := os.fork():
            return x[0] + os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        if leave == "raise":
            raise RuntimeError
        return sys.exit(3) if leave == "exit" else -1

    box = BlackBox(forking, timeout=timeout)
    assert [call(box, [x]).values[0, 0] for x in (10, 20)] == [10 + status, 20 + status]


@pytest.mark.parametrize(("copies", "killed"), [(False, False), (True, True)])
def test_memory_that_forked_children_share_counts_once(call, copies, killed):
    def forking(x):
        hoard, children = np.ones(10**7), []
        for _ in range(3):
            if not (pid := os.fork()):
                if copies:
                    hoard += 1
                time.sleep(PATIENT if copies else 0.7)
                os._exit(0)
            children.append(pid)
        return sum(os.waitpid(pid, 0)[1] for pid in children)

    errors = call(BlackBox(forking, timeout=PATIENT, resources={"memory": 250e6}), [0]).errors
    assert ("over the 250 MB" in errors.get(0, "")) == killed, errors


def chatty(x):
    for line in range(int(x[1])):
        print("line", line, "of point", x[0], "." * 1000)
    ctypes.PyDLL(None).printf(b"from C\n")
    print("residual too large", file=sys.stderr)
    return {0: lambda: 0.0, 1: lambda: 1 / 0, 2: lambda: np.nan, 3: lambda: os._exit(5)}[x[0]]()


def test_a_failure_shows_the_end_of_what_its_own_call_printed(capfd):
    points = [[0, 2], [1, 3000], [0, 2], [2, 1], [3, 1]]
    server = ForkServer()
    box = IsolatedBox(server, *pack(BlackBox(chatty)))
    try:
        reports = [box.call(np.array([point], float), False).errors.get(0) for point in points]
    finally:
        box.close()
        server.close()
    assert reports[0] is None and capfd.readouterr() == ("", "")
    cause, _, printed = reports[1].partition("It printed:")
    assert "ZeroDivisionError" in cause and "line 2999 of" in printed and "from C" in printed
    assert len(printed) < 3000
    assert "returned NaN" in reports[3] and "point 2.0" in reports[3]
    assert "point 0.0" not in reports[3]
    assert "status 5" in reports[4] and "residual too large" in reports[4]


def test_with_no_ray_what_it_prints_still_reaches_the_terminal(call, capfd):
    call(BlackBox(chatty, timeout=PATIENT), [0, 1])
    printed = capfd.readouterr()
    assert "line 0 of" in printed.out and printed.err == "residual too large\n"
