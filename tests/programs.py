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


def extend_path():
    """Put the fetched programs after the machine's own, for tests and for all that they start."""
    os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), str(FETCHED / "bin")])


def need(*programs):
    """Leave the test out unless this machine has these programs."""
    for program in programs:
        package = PACKAGES[program]
        if not shutil.which(program):
            pytest.skip(f"needs {program} (on Debian: apt-get install {package})")


def named_in(code):
    """The programs that a script mentions."""
    return [program for program in PACKAGES if re.search(rf"(?<![\w./-]){program}\b", code)]
