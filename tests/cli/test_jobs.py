import csv
import json
import os
import pty
import re
import signal
import termios
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from benchmarks.service_process import alive
from hjprox_client import AuthenticationError, Client

LASSO = "{kind: least_squares, target: [3, 0.5]}, {kind: l1}"
BOWL = "{kind: black_box, function: model.py:bowl}"
# Its noise keeps it from converging, so it runs until it is stopped.
ENDLESS = "{kind: black_box, function: model.py:restless, noisy: true}"


def read_until(stream, text):
    seen = []
    for line in stream:
        seen.append(line)
        if text in line:
            return
    pytest.fail("".join(seen))


def test_solve_prints_saves_and_uses_the_running_service(hjprox, job_file, connected, client):
    done = hjprox("solve", job_file(BOWL), "-o", "x.csv", "--evaluations", "all.csv", "--json")
    result = json.loads(done.stdout)
    assert done.returncode == 0
    assert result["x"] == pytest.approx([1, -2], abs=1e-2)
    assert np.loadtxt("x.csv", skiprows=1).tolist() == result["x"]
    assert client.job(result["job"]).info.name == "job"
    with Path("all.csv").open(newline="") as file:
        assert len(list(csv.DictReader(file))) == result["nfev"]
    assert "iteration" in done.stderr
    assert "\r" not in done.stderr


def test_a_job_from_submit_to_delete(hjprox, job_file, connected):
    name = "night \x1b]0;run\x07\nshift"
    job = hjprox("submit", job_file(BOWL), "--max-iterations", 1, "--name", name).stdout.strip()
    watched = hjprox("watch", job)
    assert (watched.returncode, "status: budget" in watched.stdout) == (3, True)

    _, row = hjprox("jobs", "--name", "night").stdout.splitlines()
    assert row.split()[0] == job
    assert "\x1b" not in row
    (listed,) = json.loads(hjprox("jobs", "--name", "night", "--json").stdout)
    assert listed["name"] == name
    assert hjprox("jobs", "--name", "night", "--state", "running", "--json").stdout == "[]\n"

    assert hjprox("resume", job[:8], "--max-iterations", 1000).returncode == 0
    assert hjprox("watch", job).returncode == 0
    assert hjprox("result", job, "-o", "result.npz").returncode == 0
    assert np.load("result.npz")["x"] == pytest.approx([1, -2], abs=1e-2)
    assert hjprox("evaluations", job, "all.npz").returncode == 0
    assert np.load("all.npz").files
    assert hjprox("delete", job).returncode == 0
    assert hjprox("result", job).returncode == 2


def test_a_failed_job_shows_its_traceback(hjprox, job_file, connected):
    done = hjprox("solve", job_file("{kind: black_box, function: model.py:broken}"))
    assert done.returncode == 1
    assert "in broken" in done.stdout + done.stderr
    assert "failure: term 0 at [" in done.stdout


def test_ctrl_c_leaves_a_watched_job_running_until_cancel(
    hjprox, start, job_file, connected, client
):
    job = hjprox("submit", job_file(ENDLESS)).stdout.strip()
    watch = start("watch", job)
    read_until(watch.stderr, "iteration")
    watch.send_signal(signal.SIGINT)
    assert watch.wait(60) == 130
    assert client.job(job).state == "running"
    assert hjprox("cancel", job).stdout == f"{job} cancelled\n"
    assert hjprox("result", job).returncode == 3


def test_ctrl_c_in_solve_keeps_the_best_point_and_leaves_no_process(start, folder, wait_for):
    # Too many unknowns to print, and no --output: the service's store holds the only copy.
    box = "{kind: black_box, function: model.py:restless, noisy: true, operator: pick.npy}"
    np.save("pick.npy", np.eye(2, 200))
    (folder / "job.yaml").write_text(f"problem: {{shape: 200, terms: [{box}]}}")
    solve = start("solve", "job.yaml", "--evaluations", "all.csv")
    read_until(solve.stderr, "objective")
    children = psutil.Process(solve.pid).children(recursive=True)
    os.killpg(solve.pid, signal.SIGINT)
    stdout, stderr = solve.communicate(timeout=120)
    assert (solve.returncode, "status: cancelled" in stdout) == (130, True)
    (saved,) = folder.glob("result-*.json")
    result = json.loads(saved.read_text())
    assert (len(result["x"]), result["fun"] > 0) == (200, True)
    assert f"Saved {saved.name}" in stderr
    assert len(Path("all.csv").read_text().splitlines()) > result["nfev"] > 0
    assert "Traceback" not in stderr
    assert children
    wait_for(lambda: not alive(children))


def test_a_closed_terminal_still_saves_the_best_point(start, job_file, connected):
    ours, theirs = open_terminal()
    solve = start("solve", job_file(ENDLESS), "-o", "best.json", stdout=theirs, stderr=theirs)
    os.close(theirs)
    shown = b""
    while b"objective" not in shown:
        shown += os.read(ours, 4096)
    os.close(ours)
    solve.send_signal(signal.SIGHUP)
    solve.wait(60)
    assert json.loads(Path("best.json").read_text())["status"] == "cancelled"


def test_a_result_that_cannot_be_saved_is_printed_whole(hjprox, folder, connected):
    (folder / "gone").mkdir()
    vanish = f"import shutil\ndef f(x): return shutil.rmtree({str(folder / 'gone')!r}, True) or 0"
    (folder / "vanish.py").write_text(vanish)
    box = "{kind: black_box, function: vanish.py:f, operator: pick.npy}"
    np.save("pick.npy", np.eye(1, 200))
    (folder / "job.yaml").write_text(f"problem: {{shape: 200, terms: [{box}]}}")
    done = hjprox("solve", "job.yaml", "-o", "gone/x.csv", "--max-iterations", 1)
    assert (done.returncode, "gone/x.csv" in done.stderr) == (1, True)
    assert len(done.stdout.partition("x: [")[2].partition("]")[0].split()) == 200


def open_terminal():
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    return ours, theirs


def test_a_terminal_gets_a_bar(start, job_file, connected):
    ours, theirs = open_terminal()
    solve = start("solve", job_file(BOWL), stderr=theirs)
    os.close(theirs)
    shown = b""
    with suppress(OSError):
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert solve.wait(60) == 0
    assert re.search(rb"\r100%\|.+\| .* evaluations, objective .*, residual \d.\de.\d\d", shown)


def test_tokens_work_until_they_are_revoked(hjprox, server):
    where = ("--data-dir", server.data_dir)
    secret = hjprox("token", "create", "laptop", "--code", *where).stdout.strip()
    assert hjprox("token", "create", "laptop", *where).returncode == 2
    listing = hjprox("token", "list", *where).stdout
    assert "laptop" in listing
    assert secret not in listing
    with Client(server.url, token=secret) as client:
        assert client.jobs() == []
        assert hjprox("token", "revoke", "laptop", *where).returncode == 0
        with pytest.raises(AuthenticationError):
            client.jobs()


def test_commands_find_the_service_that_runs_here(hjprox, start, job_file, folder, wait_for):
    serve = start("serve", "--port", 0, "--data-dir", folder / "data", "--workers", 1)
    wait_for(lambda: hjprox("jobs").returncode == 0)
    assert hjprox("token", "show").stdout.strip() == (folder / "data" / "token").read_text().strip()
    assert hjprox("solve", job_file(LASSO)).returncode == 0
    assert "converged" in hjprox("jobs").stdout
    serve.send_signal(signal.SIGINT)
    assert "Traceback" not in serve.communicate(timeout=120)[1]
    assert hjprox("jobs").returncode == 4
