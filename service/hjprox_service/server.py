"""Starts and stops the whole service: store, API, coordinator and, through that, Ray."""

import logging
import secrets
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import uvicorn

from hjprox_client.discovery import TOKEN_FILE, announce
from hjprox_service.errors import ServiceError
from hjprox_service.logs import configure_logging
from hjprox_service.settings import Settings
from hjprox_service.store.disk import exclusive, make_folder
from hjprox_service.store.folder import Store
from hjprox_service.store.tokens import SECRET_BYTES
from hjprox_service.supervisor import Supervisor
from hjprox_service.tokens import ensure_owner_token

__all__ = ["RunningService", "serve", "temporary_service"]

log = logging.getLogger(__name__)

_SHORTEST_SOUND_TOKEN = 16
_POLL_SECONDS = 0.05
# Time for the answers that are under way when the service stops.
_LAST_ANSWERS_SECONDS = 3
# Longer than httpx and most proxies keep a connection, so that we never close one as it is used.
_KEEP_ALIVE_SECONDS = 75
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@dataclass(frozen=True)
class RunningService:
    url: str
    token: str = field(repr=False)
    data_dir: Path


@contextmanager
def _claim_folder(data_dir: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            make_folder(data_dir)
            stack.enter_context(exclusive(data_dir / "service.lock", wait=False))
        except BlockingIOError:
            raise ServiceError(
                f"another hjprox service is using the data folder {data_dir}; "
                "stop it, or choose another folder"
            ) from None
        except OSError as error:
            raise ServiceError(f"can't use the data folder {data_dir}: {error}") from error
        yield


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise ServiceError(f"can't listen on {host}, port {port}: {error.strerror}") from error
    # asyncio sets this only on sockets that it made. Without it some answers wait 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _local_url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = _LOOPBACK_OF.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _http_server(
    settings: Settings, store: Store, supervisor: Supervisor, token: str
) -> uvicorn.Server:
    # Imported here, so that FastAPI loads while the coordinator starts and not before.
    from hjprox_service.api.app import create_app

    config = uvicorn.Config(
        create_app(settings, store, supervisor, token),
        log_config=None,
        # A URL may hold anything that a careless client puts there, its token too.
        access_log=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_LAST_ANSWERS_SECONDS,
    )
    return uvicorn.Server(config)


@contextmanager
def _running(settings: Settings) -> Iterator[tuple[RunningService, Supervisor, threading.Thread]]:
    with (
        _claim_folder(settings.data_dir),
        _listen(settings.host, settings.port) as listener,
        closing(Store(settings)) as store,
        Supervisor(settings) as supervisor,
    ):
        given = settings.token and settings.token.get_secret_value()
        token = given or ensure_owner_token(settings.data_dir)
        store.arrays.discard_incoming()
        http = _http_server(settings, store, supervisor, token)
        answering = threading.Thread(target=http.run, args=([listener],), name="http", daemon=True)
        service = RunningService(_local_url(listener), token, settings.data_dir)
        answering.start()
        try:
            while not http.started:
                if not answering.is_alive():
                    raise ServiceError("the HTTP server failed to start")
                time.sleep(_POLL_SECONDS)
            yield service, supervisor, answering
        finally:
            # First, since that is what ends the event streams.
            supervisor.wait_until_stopped()
            http.should_exit = True
            answering.join()


def serve(settings: Settings) -> None:
    """Run until SIGINT or SIGTERM, then drain. A second signal cuts the drain short."""
    configure_logging(settings)
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: signals.append(received))
    with (
        _running(settings) as (service, supervisor, answering),
        announce(service.url, settings.data_dir),
    ):
        _greet(settings, service)
        while not signals:
            if not answering.is_alive():
                raise ServiceError("the HTTP server stopped")
            time.sleep(_POLL_SECONDS)
        log.info("stopping; evaluations in flight have %g s to end", settings.drain_seconds)
        supervisor.stop(drain=True)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: supervisor.stop(drain=False))
        # The API answers all the while, so that clients can follow and cancel their jobs.
        supervisor.wait_until_stopped()
    log.info("stopped")


def _greet(settings: Settings, service: RunningService) -> None:
    source = "HJPROX_TOKEN" if settings.token else settings.data_dir / TOKEN_FILE
    log.info("hjprox is serving at %s", service.url, extra={"data_dir": str(settings.data_dir)})
    log.info("the owner's token is in %s", source)
    if len(service.token) < _SHORTEST_SOUND_TOKEN:
        log.warning("the owner's token is short enough to guess, and whoever has it can run code")


@contextmanager
def temporary_service(**settings: Any) -> Iterator[RunningService]:
    """A private service on a free port, for the length of a `with` block.

    The arguments are settings. Unless `data_dir` is given, nothing is left of it afterwards.
    """
    with tempfile.TemporaryDirectory(prefix="hjprox-") as folder:
        private = {"host": "127.0.0.1", "port": 0, "token": secrets.token_urlsafe(SECRET_BYTES)}
        quiet = {"data_dir": folder, "log_level": "error", "log_format": "text"}
        chosen: dict[str, Any] = private | quiet
        chosen |= {name: value for name, value in settings.items() if value is not None}
        with _running(Settings(**chosen)) as (service, _, _):
            yield service
