"""Keeping Ray from the outside world, which by default it contacts and listens to.

All use of Ray's private API is here. pyproject.toml pins Ray's minor version for its sake.
"""

import os
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

from hjprox.evaluation.threads import thread_variables
from hjprox_workers.errors import PoolLost

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    # Else `uv run` would rebuild the environment in each worker.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    # Else Ray's handler prints a stack trace on every SIGTERM.
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",
    # Else Ray starts an idle Python for each core, whatever the number of workers.
    "RAY_prestart_worker_first_driver": "0",
    "RAY_enable_worker_prestart": "0",
    # Else each node's log, which is printed when the node ends, is mostly tables of statistics.
    "RAY_event_stats": "0",
}
# Black boxes inherit the workers' niceness. At 5 they yield to Ray and the service by three to one.
# At Ray's own 15, any other busy process would slow them thirtyfold, and trip their timeouts.
_NICENESS = "RAY_worker_niceness"
_MILDLY_NICE = "5"
# A raylet aborts unless each of its agents, a Python process, reports a port within 15 s, which a
# busy machine can miss. It doesn't wait for an agent whose port is -1, but it does insist on a
# process. This one does nothing until the raylet's end closes its input.
_IDLE = "sh -c cat"
_NO_DASHBOARD_AGENT = [
    f"--dashboard_agent_command={_IDLE}",
    "--dashboard_agent_listen_port=-1",
    "--metrics-agent-port=-1",
    "--metrics_export_port=-1",
]
_NO_RUNTIME_ENV_AGENT = [f"--runtime_env_agent_command={_IDLE}", "--runtime_env_agent_port=-1"]
# Despite its name, this keeps Ray on loopback on Linux too.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
# With a count given, Ray doesn't ask a cloud's metadata service about TPUs.
NO_TPU = {"TPU": 0}
# The store holds only black boxes and their params, and overflows to disk. Ray's own default is
# a third of the machine, which a container's /dev/shm seldom has.
_STORE_BYTES = range(100 << 20, 2 << 30)


@contextmanager
def contained(own_address: str) -> Iterator[None]:
    """Start or join Ray inside this, as the machine with that address."""
    with _environment({**_QUIET, _NICENESS: os.environ.get(_NICENESS, _MILDLY_NICE)}):
        from ray._private import node, ray_constants, services

        with (
            _raylet_flags(_NO_DASHBOARD_AGENT),
            # That process asks the metadata addresses of three clouds, even with no dashboard.
            _replaced(node.Node, "start_api_server", lambda *_, **__: None),
            # Ray finds its own address by connecting a socket to a public name server.
            _replaced(services, "node_ip_address_from_perspective", lambda *_: own_address),
            # Ray reads these on import, which the user may have done already.
            _replaced(ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True),
            _replaced(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
            _environment(thread_variables(1)),
        ):
            yield


@contextmanager
def embedded(show_output: bool, workers: int) -> Iterator[None]:
    """Start a private Ray inside this: on loopback, with only the processes that our actors use."""
    with contained("127.0.0.1"), _environment(_LOOPBACK), ExitStack() as patches:
        from ray._private.node import Node

        # Ray prints a warning once there are four times as many workers as may start at once.
        at_once = f"--maximum_startup_concurrency={max(usable_cpus(), workers // 4 + 1)}"
        patches.enter_context(_raylet_flags([*_NO_RUNTIME_ENV_AGENT, at_once]))
        for name in ["start_monitor"] if show_output else ["start_monitor", "start_log_monitor"]:
            patches.enter_context(_replaced(Node, name, lambda _: None))
        yield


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


def job_config() -> Any:
    """Keeps this process's working folder off the workers' import path, where Ray would put it."""
    from ray.job_config import JobConfig

    return JobConfig(_client_job=True)


def address_towards(head: str) -> str:
    """This machine's address on the way to the head, which must be listening."""
    try:
        with socket.create_connection(split_address(head), timeout=5) as probe:
            return str(probe.getsockname()[0])
    except OSError as error:
        raise PoolLost(f"Ray's head doesn't answer at {head}: {error}") from None


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if "://" in address or not (host and port.isdecimal() and int(port) < 1 << 16):
        raise ValueError("expected the host and port of Ray's head, as in head:6379")
    return host.strip("[]"), int(port)


def usable_cpus() -> int:
    """The cores that this process may use, under a container's quota too."""
    from ray._private import utils

    return max(1, int(utils.get_num_cpus()))


def hide_gpus() -> None:
    """Ray leaves every GPU in view of a worker that has none, those given to others too."""
    from ray._private.accelerators import get_accelerator_manager_for_resource

    maker = get_accelerator_manager_for_resource("GPU")
    if maker and maker.get_visible_accelerator_ids_env_var():
        maker.set_current_process_visible_accelerator_ids([])


def store_bytes() -> int:
    with suppress(OSError):
        room = int(0.8 * shutil.disk_usage("/dev/shm").free)
        return min(max(room, _STORE_BYTES.start), _STORE_BYTES.stop)
    return _STORE_BYTES.stop


def embedded_processes() -> list["subprocess.Popen[bytes]"]:
    """The processes without which the Ray that this process started is dead."""
    from ray._private import worker

    node: Any = worker.global_worker.node
    return [node.all_processes[name][0].process for name in ("gcs_server", "raylet")]


def _raylet_flags(flags: list[str]) -> AbstractContextManager[None]:
    from ray._private import services

    start: Any = services.start_ray_process

    def start_with_flags(command: list[str], process_type: str, *others: Any, **named: Any) -> Any:
        # Of two flags with one name, the later counts.
        extra = flags if process_type == "raylet" else []
        return start([*command, *extra], process_type, *others, **named)

    return _replaced(services, "start_ray_process", start_with_flags)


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
