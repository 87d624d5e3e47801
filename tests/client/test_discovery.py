"""With no arguments the SDK finds this user's service, and gives its token to no other."""

import signal
import stat

import pytest

from benchmarks.service_process import ServiceProcess
from hjprox_client import Client, UnreachableError, find_local_service
from hjprox_client.discovery import announce, resolve
from hjprox_service.tokens import owner_token


def test_the_first_start_makes_a_token_that_the_sdk_finds(tmp_path, monkeypatch):
    service = ServiceProcess(tmp_path / "data", token=None, wait=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(service.state_home))
    with pytest.raises(UnreachableError, match="hjprox serve"):
        Client()

    with service, Client() as client:
        assert (client.url, client.jobs()) == (service.url, [])
        token = owner_token(service.data_dir)
        assert stat.S_IMODE((service.data_dir / "token").stat().st_mode) == 0o600
        assert token not in service.log.read_text() + repr(find_local_service())

        service.stop(signal.SIGKILL)
        assert resolve(service.url, None) == (service.url, None)
        service.start()
        assert resolve(None, None) == (service.url, token)


def test_arguments_come_before_variables_and_those_before_the_local_service(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    (tmp_path / "token").write_text("local\n")
    with announce("http://127.0.0.1:1234", tmp_path):
        assert resolve(None, None) == ("http://127.0.0.1:1234", "local")
        assert resolve("localhost:1234/", None) == ("http://localhost:1234", "local")
        assert resolve("http://127.0.0.1:4321", None)[1] is None

        monkeypatch.setenv("HJPROX_DATA_DIR", str(tmp_path / "another"))
        assert find_local_service() is None
        monkeypatch.setenv("HJPROX_URL", "http://127.0.0.1:99")
        monkeypatch.setenv("HJPROX_TOKEN", "variable")
        assert resolve(None, None) == ("http://127.0.0.1:99", "variable")
        assert resolve("http://127.0.0.1:7", "given") == ("http://127.0.0.1:7", "given")


@pytest.mark.parametrize("url", ["ftp://127.0.0.1", "http://", "http://127.0.0.1:port"])
def test_a_bad_url_is_named(url):
    with pytest.raises(UnreachableError, match="URL"):
        resolve(url, "token")
