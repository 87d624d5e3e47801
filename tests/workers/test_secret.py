import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from hjprox_workers.secret import ensure_token, make_token


@pytest.fixture
def environment(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path / "home")})
    return os.environ


def test_starts_at_the_same_time_agree_on_one_private_token(tmp_path):
    path = tmp_path / "new" / "token"
    with ThreadPoolExecutor(8) as threads:
        [token] = set(threads.map(lambda _: make_token(path) or path.read_text(), range(8)))
    assert len(token) == 64 and path.stat().st_mode & 0o777 == 0o600
    assert list(path.parent.iterdir()) == [path]


def test_a_home_that_cannot_be_written_is_no_obstacle(environment, tmp_path):
    (tmp_path / "home").touch()
    ensure_token()
    assert len(environment["RAY_AUTH_TOKEN"]) == 64


def test_the_users_own_token_is_kept(environment, tmp_path):
    environment["RAY_AUTH_TOKEN"] = "mine"
    ensure_token()
    assert environment["RAY_AUTH_TOKEN"] == "mine" and not list(tmp_path.iterdir())
