import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = """
import pytest

@pytest.mark.needs("cc")
def test_compiles(): ...

def test_adds(): ...
"""


@pytest.mark.parametrize(("flags", "code"), [([], 0), (["--no-skips", "--numprocesses=1"], 1)])
def test_a_test_whose_program_is_missing_is_named_and_fails_ci(tmp_path, flags, code):
    (tmp_path / "test_it.py").write_text(TESTS)
    bare = {"PATH": str(tmp_path), "PYTHONPATH": str(Path(__file__).parents[1])}
    quick = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": "-p tests.left_out -p xdist"}
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *flags],
        cwd=tmp_path,
        env=os.environ | bare | quick,
        capture_output=True,
        text=True,
    )
    assert done.returncode == code, done.stdout + done.stderr
    assert "apt-get install gcc):\n    test_it.py::test_compiles\n" in done.stdout
    assert "1 passed, 1 skipped" in done.stdout
