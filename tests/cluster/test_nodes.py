"""A head, a worker node and a user's script that joins them, with every address recorded."""

import re
import subprocess
import sys
import tempfile
from ipaddress import ip_address

import pytest

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(600)]

START = """
import os, subprocess, sys, threading, time
import hjprox as hj
from hjprox_workers import PoolLost, RayEvaluator, stranding

def node(*options):
    return subprocess.Popen([sys.executable, "-m", "hjprox_workers.node", *options])

def join(head, workers=None):
    while True:
        try:
            return RayEvaluator(workers, address="127.0.0.1:6379")
        except PoolLost as error:
            assert "doesn't answer" in str(error) and head.poll() is None, error
            time.sleep(1)
"""
LAST_NODE_DIES = """
def solve(function, **options):
    box = hj.BlackBox(function, resources={"licence": 1})
    problem = hj.Problem(shape=4, terms=[box, hj.L1(weight=0.1)])
    return hj.solve(problem, seed=0, max_evaluations=100, **options)

def quartic(x):
    return ((x - 1) ** 4).sum()

def stop_waiting_for_nodes():
    worker.wait()
    stranding._STRANDED_SECONDS = 0

head = node("--head=127.0.0.1:6379", f"--temp-dir={sys.argv[1]}")
worker = node("--join=127.0.0.1:6379", "--cpus=1", '--resources={"licence": 1}')
try:
    with join(head) as evaluator:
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
UNEQUAL_NODES = """
import numpy as np, psutil
from hjprox.evaluation.protocol import Slice

def await_workers(*counts):
    deadline = time.monotonic() + 200
    while True:
        up = {w.pid for w in evaluator._pool.status().workers if w.state != "starting"}
        families = [psutil.Process(each.pid).children(recursive=True) for each in nodes[1:]]
        found = tuple(len(up & {member.pid for member in family}) for family in families)
        if found == counts:
            return
        assert time.monotonic() < deadline, found
        time.sleep(0.5)

def count_gpus(x):
    print("counting")
    return len(os.environ.get("CUDA_VISIBLE_DEVICES", "0,1").replace(",", ""))

def gpus_in_view(**resources):
    box = hj.BlackBox(count_gpus, resources=resources)
    [(_, outcome)] = evaluator.evaluate([Slice(0, box, 0, np.zeros((1, 1)))])
    return outcome.values[0, 0]

nodes = [node("--head=127.0.0.1:6379", f"--temp-dir={sys.argv[1]}")]
try:
    nodes.append(node("--join=127.0.0.1:6379", "--cpus=1", "--num-gpus=2"))
    with join(nodes[0], workers=4) as evaluator:
        await_workers(4)
        assert gpus_in_view() == 0
        nodes.append(node("--join=127.0.0.1:6379", "--cpus=2"))
        await_workers(1, 3)
        assert gpus_in_view(GPU=1) == 1
finally:
    for process in nodes:
        process.kill()
"""


def run(script, folder, *wrapper):
    # With no route in its namespace, even a Ray that tried to call out could reach nothing.
    namespace = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
    token = ["env", "-u", "CUDA_VISIBLE_DEVICES", f"RAY_AUTH_TOKEN_PATH={folder}/token"]
    with tempfile.TemporaryDirectory(dir="/tmp") as short:
        command = [*namespace, *wrapper, *token, sys.executable, "-c", START + script, short]
        subprocess.run(command, cwd=folder, check=True)


def test_workers_follow_the_cpus_of_a_new_node_and_see_only_their_own_gpus(tmp_path, capfd):
    run(UNEQUAL_NODES, tmp_path)
    assert "counting" in capfd.readouterr().out


def test_a_cluster_contacts_nothing_outside_and_a_run_ends_when_its_last_node_dies(tmp_path):
    trace = ["strace", "-fqq", "--seccomp-bpf", "--trace=connect,sendto,sendmsg", "-o", "calls"]
    run(LAST_NODE_DIES, tmp_path, *trace)

    calls = (tmp_path / "calls").read_text()
    used = set(re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"(?:::ffff:)?(.*?)"', calls))
    assert "127.0.0.1" in used
    assert {address for address in used if not ip_address(address).is_loopback} == set()
    assert (tmp_path / "token").stat().st_mode & 0o777 == 0o600
