"""Starting Ray for this process alone, or joining a cluster."""

import ctypes
import logging
import os
import secrets
import shutil
import signal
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

from hjprox.evaluation.scratch import tail
from hjprox_workers.containment import (
    NO_TPU,
    address_towards,
    contained,
    embedded,
    embedded_processes,
    job_config,
    store_bytes,
    usable_cpus,
)
from hjprox_workers.errors import PoolLost
from hjprox_workers.secret import ensure_token
from hjprox_workers.status import NodeStatus

# Ray's sockets must fit the 107 bytes of a Unix socket's path.
_LONGEST_TEMP_FOLDER = 38
_JOIN_SECONDS = 120.0
_LEAVE_SECONDS = 5.0
_PR_SET_PDEATHSIG = 1


class Connection:
    """Ray's processes die with the thread that starts them, so make this on a lasting thread."""

    def __init__(self, address: str | None, workers: int | None, show_output: bool) -> None:
        self.embedded = False
        self._processes: list[subprocess.Popen[bytes]] = []
        with ExitStack() as cleanup:
            if "ray" in sys.modules and sys.modules["ray"].is_initialized():
                if address:
                    raise PoolLost("this process is already connected to Ray: give no address")
            elif address:
                self._attach(address, show_output, cleanup)
            else:
                self._embed(workers, show_output, cleanup)
            self._ray: Any = sys.modules["ray"]
            self._node = self._ray.get_runtime_context().get_node_id()
            self._cleanup = cleanup.pop_all()

    def nodes(self) -> list[NodeStatus]:
        """The live nodes. Blocks while Ray's head doesn't answer."""
        if not self._ray.is_initialized():
            raise PoolLost("Ray was shut down")
        alive = [node for node in self._ray.nodes() if node["Alive"]]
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
        self.embedded = True
        ensure_token()
        folder = cleanup.enter_context(_private_folder())
        with embedded(show_output, workers or 1):
            import ray

            cleanup.callback(ray.shutdown)
            ray.init(
                address="local",
                num_cpus=max(workers or 1, usable_cpus()),
                resources=dict(NO_TPU),
                object_store_memory=store_bytes(),
                include_dashboard=False,
                job_config=job_config(),
                log_to_driver=show_output,
                logging_level=logging.ERROR,
                _temp_dir=str(folder),
            )
        self._processes = embedded_processes()

    def _attach(self, address: str, show_output: bool, cleanup: ExitStack) -> None:
        """A driver needs a Ray node beside it. Ours has no CPU, so no black box runs here."""
        own_address = address_towards(address)
        folder = cleanup.enter_context(_private_folder())
        log = folder.with_name("node.log")
        with log.open("wb") as output:
            node = subprocess.Popen(
                [
                    *(sys.executable, "-u", "-m", "hjprox_workers.node", "--join", address),
                    *("--cpus=0", "--num-gpus=0"),
                    f"--temp-dir={folder}",
                ],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                preexec_fn=_die_with_parent(),
            )
        cleanup.callback(_stop, node)
        self._processes = [node]
        with contained(own_address):
            import ray

            deadline = time.monotonic() + _JOIN_SECONDS
            while "Ray runtime started" not in tail(log):
                if self.has_died() or time.monotonic() > deadline:
                    raise PoolLost(f"could not join the Ray cluster at {address}:\n{tail(log)}")
                time.sleep(0.1)
            cleanup.callback(ray.shutdown)
            ray.init(
                address=address,
                job_config=job_config(),
                log_to_driver=show_output,
                logging_level=logging.ERROR,
                _temp_dir=str(folder),
            )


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


def _stop(node: subprocess.Popen[bytes]) -> None:
    node.terminate()
    with suppress(subprocess.TimeoutExpired):
        node.wait(_LEAVE_SECONDS)
    node.kill()
    node.wait()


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
