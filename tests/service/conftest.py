import secrets
import shutil
import socket
import threading
from contextlib import ExitStack, closing

import httpx
import pytest
import uvicorn

from benchmarks.service_process import PATIENCE
from hjprox_service.api.app import create_app
from hjprox_service.settings import Settings
from hjprox_service.store.folder import Store
from hjprox_service.supervisor import Supervisor
from hjprox_service.tokens import create_token
from tests.service.problems import OBJECTIVES
from tests.service.stand_in import StandIn


@pytest.fixture(scope="session")
def trials(server):
    """Registers the black boxes of `trials.py` with the shared service."""
    shutil.copy(OBJECTIVES / "trials.py", server.objectives)


@pytest.fixture
def guest(server):
    """Makes HTTP clients of the shared service, each with a new token."""
    with ExitStack() as stack:

        def guest(code=False):
            name = f"guest-{secrets.token_hex(4)}"
            token = create_token(server.data_dir, name, code=code)
            http = server.http(token)
            http.name, http.token = name, token
            return stack.enter_context(http)

        yield guest


@pytest.fixture
def idle_api(tmp_path):
    """Makes the API with settings of its own and no coordinator, so that jobs stay queued."""
    with ExitStack() as stack:

        def idle_api(**changes):
            settings, token = Settings(data_dir=tmp_path / "data", **changes), secrets.token_hex()
            store = stack.enter_context(closing(Store(settings)))
            app = create_app(settings, store, Supervisor(settings), token)
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            api = uvicorn.Server(uvicorn.Config(app, log_config=None))
            thread = threading.Thread(target=api.run, args=([listener],))
            thread.start()
            stack.callback(thread.join)
            stack.callback(setattr, api, "should_exit", True)
            http = httpx.Client(
                base_url=f"http://127.0.0.1:{listener.getsockname()[1]}",
                headers={"Authorization": f"Bearer {token}"},
                timeout=PATIENCE,
                trust_env=False,
            )
            http.app, http.store, http.token = app, store, token
            return stack.enter_context(http)

        yield idle_api


@pytest.fixture
def stand_in(idle_api):
    """Makes a service whose jobs the test runs itself, one by one and with no Ray."""
    with ExitStack() as stack:

        def stand_in(**changes):
            service = StandIn(idle_api(**changes))
            stack.enter_context(service.client)
            return service

        yield stand_in
