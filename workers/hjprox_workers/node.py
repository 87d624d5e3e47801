"""Runs one Ray node that contacts nothing outside its cluster, and exits when the node is dead.

python -m hjprox_workers.node --head HOST:PORT      # the head, which listens there
python -m hjprox_workers.node --join HOST:PORT      # a node that evaluates
"""

import argparse
import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from hjprox_workers.containment import (
    NO_TPU,
    address_towards,
    contained,
    split_address,
    store_bytes,
    usable_cpus,
)
from hjprox_workers.errors import PoolLost
from hjprox_workers.secret import TOKEN_PATH, make_token

_DEFAULTS = {
    # A silent node is given up after about 20 s, where Ray would take 65 s.
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "3000",
    "RAY_health_check_failure_threshold": "5",
    # A head that comes back is a new cluster, so there is little use in waiting for the old one.
    "RAY_gcs_rpc_server_reconnect_timeout_s": "20",
    # The pool sends a stopped node's work elsewhere, and would not heed Ray's 30 s of draining.
    "RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S": "0",
    "RAY_ROTATION_MAX_BYTES": str(10 << 20),
    "RAY_ROTATION_BACKUP_COUNT": "2",
}
_RETRY_SECONDS = 1.0


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m hjprox_workers.node",
        description=(__doc__ or "").partition("\n")[0],
        epilog="Other options go to `ray start`.",
        allow_abbrev=False,
    )
    role = parser.add_mutually_exclusive_group(required=True)
    role.add_argument("--head", metavar="HOST:PORT", help="be the head, at this address")
    role.add_argument("--join", metavar="HOST:PORT", help="join the head at this address")
    parser.add_argument("--cpus", type=int, help="workers to offer (default: cores; 0 on a head)")
    parser.add_argument("--resources", type=json.loads, default={}, help='as in {"licence": 2}')
    given, others = parser.parse_known_args()
    try:
        host, port = split_address(given.head or given.join)
        own_address = socket.gethostbyname(host) if given.head else _await_head(given.join)
    except (ValueError, OSError) as error:
        parser.error(f"{given.head or given.join}: {error}")
    if given.head:
        if path := os.environ.get(TOKEN_PATH):
            make_token(Path(path))
        place = ["--head", f"--port={port}", "--include-dashboard=false", "--no-monitor"]
    else:
        place = [f"--address={given.join}"]
    os.environ.update(_DEFAULTS | dict(os.environ))
    threading.Thread(target=_exit_with_raylet, daemon=True).start()
    with contained(own_address), _reserved_port(own_address) as agent_port:
        from ray.scripts.scripts import start

        default_cpus = 0 if given.head else usable_cpus()
        cpus = default_cpus if given.cpus is None else given.cpus
        start.main(
            [
                *place,
                "--block",
                f"--node-ip-address={own_address}",
                f"--num-cpus={cpus}",
                f"--resources={json.dumps(NO_TPU | given.resources)}",
                f"--object-store-memory={store_bytes()}",
                # It relays what black boxes print.
                f"--include-log-monitor={cpus > 0}",
                # Told the port, the raylet doesn't abort if this agent is slow to start.
                f"--runtime-env-agent-port={agent_port}",
                *others,
            ]
        )


def _await_head(head: str) -> str:
    said = ""
    while True:
        try:
            return address_towards(head)
        except PoolLost as error:
            if said != (said := str(error)):
                print(f"{error}. Waiting for it.", file=sys.stderr, flush=True)
            time.sleep(_RETRY_SECONDS)


@contextmanager
def _reserved_port(address: str) -> Iterator[int]:
    """A port that the kernel hands to nobody, and on which whoever names it may listen."""
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((address, 0))
        yield holder.getsockname()[1]


def _exit_with_raylet() -> None:
    """`ray start --block` outlives a raylet that ends in good order, and nothing restarts it."""
    raylet = None
    with suppress(psutil.NoSuchProcess):
        while raylet is None or raylet.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_RETRY_SECONDS)
            raylet = raylet or next(filter(_is_raylet, psutil.Process().children()), None)
    print("This node's raylet has ended.", file=sys.stderr, flush=True)
    os._exit(1)


def _is_raylet(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.name() == "raylet"
    return False


if __name__ == "__main__":
    main()
