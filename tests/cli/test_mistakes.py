import json
import socket
import subprocess
import sys

import pytest

COMMANDS = "serve check solve submit jobs watch result evaluations cancel resume delete token"
THREE_NONSMOOTH = "{kind: l1}, {kind: l2}, {kind: linf}"


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "hjprox_service.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pydantic", "httpx", "fastapi", "ray", "sqlalchemy"}
    assert all(f"\n  {name} " in done.stdout for name in COMMANDS.split())


@pytest.mark.parametrize("command", COMMANDS.split())
def test_each_command_has_help(hjprox, command):
    done = hjprox(command, "--help")
    assert done.returncode == 0
    assert f"Usage: hjprox {command}" in done.stdout


@pytest.mark.parametrize(
    ("terms", "rest", "flags", "complaint"),
    [
        ("{kind: l11}", "", (), "did you mean 'l1'"),
        ("{kind: l1, target: y.csv}", "", (), "y.csv: No such file"),
        ("{kind: l1}", "", ("--tolerance", 2), "tolerance: Input should be less than 1"),
        ("{kind: l1}", "", ("--seed", "abc"), "--seed"),
        ("{kind: l1}", "", ("-o", "out.doc"), "must end in one of"),
        ("{kind: l1}", "", ("-o", "absent/out.json"), "doesn't exist"),
        ("{kind: l1}", "", ("--evaluations", "all.json"), "must end in one of .csv, .npz"),
        ("{kind: l1}", "", ("--workers", 0), "workers"),
        ("{kind: l1}", "", ("--workers", 2, "--url", "localhost"), "can't go with --url"),
        (THREE_NONSMOOTH, "options: {algorithm: pgd}", (), "options.algorithm"),
    ],
)
def test_a_mistake_gets_one_message_before_any_run(hjprox, job_file, terms, rest, flags, complaint):
    done = hjprox("solve", job_file(terms, rest), *flags)
    assert (done.returncode, done.stdout) == (2, "")
    assert complaint in done.stderr


def test_an_error_is_json_too(hjprox):
    done = hjprox("check", "absent.yaml", "--json")
    assert json.loads(done.stdout) == {
        "error": "absent.yaml: No such file or directory",
        "exit_code": 2,
    }


def test_with_no_service_it_says_how_to_start_one(hjprox):
    done = hjprox("jobs")
    assert done.returncode == 4
    assert "hjprox serve" in done.stderr


def test_a_wrong_token_is_refused(hjprox, connected, monkeypatch):
    monkeypatch.setenv("HJPROX_TOKEN", "not-the-token")
    done = hjprox("jobs")
    assert done.returncode == 4
    assert "token" in done.stderr


@pytest.mark.parametrize("job", ["feedfacefeed", "../cluster", ""])
def test_an_unknown_job(hjprox, connected, job):
    done = hjprox("result", job)
    assert done.returncode == 2
    assert "there is no job" in done.stderr


def test_a_port_that_is_taken(start, folder):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        process = start("serve", "--port", port, "--data-dir", folder / "data")
        _, stderr = process.communicate(timeout=120)
    assert process.returncode == 2
    assert str(port) in stderr
    assert "Traceback" not in stderr
