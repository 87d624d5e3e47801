"""Starting or joining Ray, with no contact beyond the cluster.

All use of Ray's private API is here. pyproject.toml pins Ray's minor version for its sake.
"""

import ctypes
import logging
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from hjprox.evaluation.threads import thread_variables
from hjprox_workers.errors import PoolLost
from hjprox_workers.status import NodeStatus

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    # Else `uv run` would rebuild the environment in each worker.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    # Else Ray's handler prints a stack trace on every SIGTERM.
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",
    # Else Ray starts an idle Python for each core, whatever the number of workers.
    "RAY_prestart_worker_first_driver": "0",
    "RAY_enable_worker_prestart": "0",
}
# Despite its name, this keeps Ray on loopback on Linux too.
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
# With a count given, Ray doesn't ask a cloud's metadata service about TPUs.
_NO_TPU = {"TPU": 0}
# Ray's sockets must fit the 107 bytes of a Unix socket's path.
_LONGEST_TEMP_FOLDER = 38
_JOIN_SECONDS = 120.0
_PR_SET_PDEATHSIG = 1


class Connection:
    """Ray's processes die with the thread that starts them, so make this on a lasting thread."""

    def __init__(self, address: str | None, workers: int | None, show_output: bool) -> None:
        self.embedded = False
        self._processes: list[subprocess.Popen[bytes]] = []
        with ExitStack() as cleanup:
            with _environment(QUIET):
                import ray

                if ray.is_initialized():
                    if address:
                        raise PoolLost("this process is already connected to Ray: give no address")
                elif address:
                    self._attach(address, show_output, cleanup)
                else:
                    self._embed(workers, show_output, cleanup)
            self._node = ray.get_runtime_context().get_node_id()
            self._cleanup = cleanup.pop_all()

    def nodes(self) -> list[NodeStatus]:
        """The live nodes. Blocks while Ray's head doesn't answer."""
        import ray

        if not ray.is_initialized():
            raise PoolLost("Ray was shut down")
        listed: list[dict[str, Any]] = ray.nodes()  # type: ignore[no-untyped-call]
        alive = [node for node in listed if node["Alive"]]
        if self._node not in (node["NodeID"] for node in alive):
            raise PoolLost("this machine's Ray node is no longer part of the cluster")
        return [
            NodeStatus(node["NodeID"], node["NodeManagerAddress"], _offered(node["Resources"]))
            for node in sorted(alive, key=lambda node: node["NodeID"])
        ]

    def has_died(self) -> bool:
        """Whether one of the Ray processes that we started has ended. Never blocks."""
        return any(process.poll() is not None for process in self._processes)

    def close(self) -> None:
        self._cleanup.close()

    def _embed(self, workers: int | None, show_output: bool, cleanup: ExitStack) -> None:
        import ray
        from ray._private import node, ray_constants, utils, worker

        self.embedded = True
        # The constant too, since the user may have imported Ray before we set the variable.
        cleanup.enter_context(_replaced(ray_constants, "ENABLE_RAY_CLUSTER", False))
        folder = cleanup.enter_context(_private_folder())
        cleanup.callback(ray.shutdown)
        # That process asks the metadata addresses of three clouds, even with no dashboard.
        no_api_server = _replaced(node.Node, "start_api_server", lambda *_, **__: None)
        with no_api_server, _environment(LOOPBACK | thread_variables(1)):
            ray.init(
                address="local",
                num_cpus=max(workers or 1, int(utils.get_num_cpus())),
                resources=dict(_NO_TPU),
                include_dashboard=False,
                log_to_driver=show_output,
                logging_level=logging.ERROR,
                _temp_dir=str(folder),
            )
        started: Any = worker.global_worker.node
        self._processes = [
            started.all_processes[name][0].process for name in ("gcs_server", "raylet")
        ]

    def _attach(self, address: str, show_output: bool, cleanup: ExitStack) -> None:
        """A driver needs a Ray node beside it. Ours has no CPU, so no black box runs here."""
        import ray

        own_address = _address_towards(address)
        log = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        raylet = subprocess.Popen(
            [
                *(sys.executable, "-m", "ray.scripts.scripts", "start", "--block"),
                *("--address", address, "--node-ip-address", own_address),
                *("--num-cpus=0", "--num-gpus=0", '--resources={"TPU": 0}'),
                "--dashboard-agent-listen-port=0",
            ],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=os.environ | {"PYTHONUNBUFFERED": "1"},
            start_new_session=True,
            preexec_fn=_die_with_parent(),
        )
        cleanup.callback(_kill_group, raylet)
        self._processes = [raylet]
        deadline = time.monotonic() + _JOIN_SECONDS
        while b"Ray runtime started" not in (said := os.pread(log.fileno(), 1 << 20, 0)):
            if self.has_died() or time.monotonic() > deadline:
                last_words = said[-1500:].decode(errors="replace").strip()
                raise PoolLost(f"could not join the Ray cluster at {address}:\n{last_words}")
            time.sleep(0.1)
        cleanup.callback(ray.shutdown)
        ray.init(address=address, log_to_driver=show_output, logging_level=logging.ERROR)


def _address_towards(address: str) -> str:
    """This machine's address on the way to the head, which must be listening."""
    host, _, port = address.rpartition(":")
    if "://" in address or not (host and port.isdecimal()):
        raise PoolLost(f"expected the host and port of Ray's head, as in head:6379; got {address}")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), timeout=5) as probe:
            return str(probe.getsockname()[0])
    except (OSError, OverflowError) as error:
        raise PoolLost(f"Ray's head doesn't answer at {address}: {error}") from None


def _offered(resources: dict[str, float]) -> dict[str, float]:
    return {
        name: amount
        for name, amount in resources.items()
        if not name.startswith("node:") and name != "object_store_memory"
    }


def _die_with_parent() -> Any:
    if sys.platform != "linux":
        return None
    return partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)


def _kill_group(process: subprocess.Popen[bytes]) -> None:
    # Asked politely, a node drains for 30 s, and this one has nothing to drain.
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    """What Ray's processes inherit: these settings, and none of the service's own."""
    touched = [*settings, *(name for name in os.environ if name.startswith("HJPROX_"))]
    before = {name: os.environ.pop(name, None) for name in touched}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    if not hasattr(owner, name):
        raise PoolLost(f"this Ray has no {name}, so it can't be kept from outside addresses")
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def _private_folder() -> Iterator[Path]:
    """Ray makes its folders open to all, so they get a parent that is not."""
    name = f"hjprox-ray-{os.getpid()}-{secrets.token_hex(3)}"
    folder = Path(tempfile.gettempdir(), name)
    if len(bytes(folder)) + len("/r") > _LONGEST_TEMP_FOLDER:
        folder = Path("/tmp", name)
    for stale in folder.parent.glob("hjprox-ray-*-*"):
        with suppress(OSError, ValueError):
            owner_is_gone = not psutil.pid_exists(int(stale.name.split("-")[2]))
            if owner_is_gone and stale.stat().st_uid == os.getuid():
                shutil.rmtree(stale)
    folder.mkdir(mode=0o700)
    try:
        yield folder / "r"
    finally:
        shutil.rmtree(folder, ignore_errors=True)
