"""The programs that tests call, beyond Python, bash and the core utilities.

A test names them with `@pytest.mark.needs("ngspice")`, and a fixture with `need("ngspice")`.
"""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

PACKAGES = {
    "awk": "mawk",
    "cc": "gcc",
    "chromium": "chromium",
    "curl": "curl",
    "git": "git",
    "ip": "iproute2",
    "mount": "mount",
    "ngspice": "ngspice",
    "setsid": "util-linux",
    "strace": "strace",
    "unshare": "util-linux",
}
"""Debian's package of each."""
FETCHED = Path(sys.prefix, "programs")
"""Where `make test` keeps those that it had to fetch."""
NODE = FETCHED / "node"
"""Starts Playwright's Node with the libraries that came with a fetched browser."""
_GET_A_BROWSER = ".venv/bin/playwright install --with-deps chromium"


def extend_path():
    """Put the fetched programs after the machine's own, for tests and for all that they start."""
    os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), str(FETCHED / "bin")])
    if NODE.exists():
        os.environ.setdefault("PLAYWRIGHT_NODEJS_PATH", str(NODE))


def need(*programs):
    """Leave the test out unless this machine has these programs."""
    for program in programs:
        package = PACKAGES[program]
        if not shutil.which(program):
            elsewhere = f"; elsewhere: {_GET_A_BROWSER}" if program == "chromium" else ""
            pytest.skip(f"needs {program} (on Debian: apt-get install {package}{elsewhere})")


def named_in(code):
    """The programs that a script mentions."""
    return [
        program for program in PACKAGES if re.search(rf"(?<![\w./-]){program}(?![\w./-])", code)
    ]
