"""Installed outside the checkout, it runs a job. Only its dependencies come from this venv."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
JOB = """
import sys

import hjprox as hj
import hjprox_client, hjprox_service, hjprox_workers
from hjprox_service.server import temporary_service

for package in (hj, hjprox_client, hjprox_service, hjprox_workers):
    assert package.__file__.startswith(sys.prefix), package.__file__


def misfit(x):
    import hjprox

    assert hjprox.__file__.startswith(sys.prefix), hjprox.__file__
    return ((x - [3, 0.5]) ** 2).sum() / 2


problem = hj.Problem(shape=2, terms=[hj.BlackBox(misfit), hj.L1()])
with temporary_service(workers=1) as service:
    with hjprox_client.Client(service.url, token=service.token) as client:
        print(*client.submit(problem, seed=0).result(200).x)
"""


def run(*command, cwd):
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=clean, capture_output=True, text=True, timeout=250)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A repository of the checkout as it is now, committed or not."""
    copy, junk = tmp_path / "source", shutil.ignore_patterns("__pycache__")
    for folder in ("core", "workers", "service", "client", "examples"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=junk)
    for file in ROOT.glob("*"):
        if file.is_file() and file.name not in (".git", ".env"):
            shutil.copy(file, copy)
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=0"]
    for step in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
        run("git", *step, cwd=copy)
    return copy


def wheel(source):
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    return str(next(source.glob("dist/*.whl")))


def git_url(source):
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("origin", [wheel, git_url])
@pytest.mark.slow
@pytest.mark.needs("git")
def test_an_installed_copy_runs_a_job(source, tmp_path, origin):
    home = tmp_path / "venv"
    venv.create(home, symlinks=True)
    # A path in a .pth file is searched, but the .pth files there, the checkout's too, are not read.
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(home)}))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    python, offline = home / "bin" / "python", ["--no-deps", "--no-index", "--no-build-isolation"]
    run(
        python, "-m", "pip", "install", "--ignore-installed", *offline, origin(source), cwd=tmp_path
    )
    shutil.rmtree(source)

    (tmp_path / "job.py").write_text(JOB)
    x = [float(word) for word in run(python, "job.py", cwd=tmp_path).split()]
    assert x == pytest.approx([2, 0], abs=5e-3)
    assert "serve" in run(home / "bin" / "hjprox", "--help", cwd=tmp_path)
