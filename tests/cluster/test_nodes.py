"""A head, a worker node and a user's script that joins them, with every address recorded."""

import re
import subprocess
import sys
import tempfile
from ipaddress import ip_address

import pytest

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(600)]

SCRIPT = """
import os, subprocess, sys, threading, time
import hjprox as hj
from hjprox_workers import PoolLost, RayEvaluator, scheduler

def node(*options):
    return subprocess.Popen([sys.executable, "-m", "hjprox_workers.node", *options])

def solve(function, **options):
    box = hj.BlackBox(function, resources={"licence": 1})
    problem = hj.Problem(shape=4, terms=[box, hj.L1(weight=0.1)])
    return hj.solve(problem, seed=0, max_evaluations=100, **options)

def quartic(x):
    return ((x - 1) ** 4).sum()

def stop_waiting_for_nodes():
    worker.wait()
    scheduler._STRANDED_SECONDS = 0

head = node("--head=127.0.0.1:6379", f"--temp-dir={sys.argv[1]}")
worker = node("--join=127.0.0.1:6379", "--cpus=1", '--resources={"licence": 1}')
try:
    while True:
        try:
            evaluator = RayEvaluator(address="127.0.0.1:6379")
            break
        except PoolLost as error:
            assert "doesn't answer" in str(error) and head.poll() is None, error
            time.sleep(1)
    with evaluator:
        assert solve(quartic, evaluator=evaluator).x.tobytes() == solve(quartic).x.tobytes()

        threading.Thread(target=stop_waiting_for_nodes, daemon=True).start()
        node_pid = worker.pid
        result = solve(lambda x: os.kill(node_pid, 9) or time.sleep(600), evaluator=evaluator)
        assert result.status == "failed" and "worker" in result.message, result.message
        assert worker.returncode == -9
finally:
    for process in (worker, head):
        process.kill()
"""


def test_a_cluster_contacts_nothing_outside_and_a_run_ends_when_its_last_node_dies(tmp_path):
    # With no route in its namespace, even a Ray that tried to call out could reach nothing.
    namespace = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
    trace = ["strace", "-fqq", "--seccomp-bpf", "--trace=connect,sendto,sendmsg", "-o", "calls"]
    token = ["env", f"RAY_AUTH_TOKEN_PATH={tmp_path}/token"]
    with tempfile.TemporaryDirectory(dir="/tmp") as short:
        command = [*namespace, *trace, *token, sys.executable, "-c", SCRIPT, short]
        subprocess.run(command, cwd=tmp_path, check=True)

    calls = (tmp_path / "calls").read_text()
    used = set(re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"(?:::ffff:)?(.*?)"', calls))
    assert "127.0.0.1" in used
    assert {address for address in used if not ip_address(address).is_loopback} == set()
    assert (tmp_path / "token").stat().st_mode & 0o777 == 0o600
