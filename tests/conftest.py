"""One live service, with embedded Ray, for all the tests that need nothing special of it."""

import os

import pytest

from benchmarks import service_process
from benchmarks.service_process import ServiceProcess

pytest_plugins = ["tests.left_out"]


@pytest.fixture(scope="session", autouse=True)
def private_environment(tmp_path_factory):
    """No test finds, or touches, a service or a data folder of whoever runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("HJPROX_")]:
            patch.delenv(name)
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("share")))
        yield


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    objectives = tmp_path_factory.mktemp("objectives")
    with ServiceProcess(
        tmp_path_factory.mktemp("server") / "data", objectives=objectives
    ) as server:
        yield server


@pytest.fixture
def client(server):
    with server.client() as client:
        yield client


@pytest.fixture
def http(server):
    with server.http() as http:
        yield http


@pytest.fixture(scope="session")
def wait_for():
    return service_process.wait_for
