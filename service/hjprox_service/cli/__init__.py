"""The `hjprox` command.

Commands import what they need when they run, so that `--help` never waits for NumPy.
"""

from hjprox_service.cli.app import main

__all__ = ["main"]
