"""How the solver's benchmarks show their figures."""

import hashlib
import pickle
from importlib.metadata import version
from pathlib import Path

import numpy as np


def _cell(value):
    if value is None:
        return "-"
    if isinstance(value, str):
        return value
    if not np.isfinite(value):
        return "never"
    if abs(value) >= 100 or value == int(value):
        return f"{value:,.0f}"
    return f"{value:.3g}" if abs(value) >= 0.01 else f"{value:.1e}"


def line(row):
    return "| " + " | ".join(map(_cell, row)) + " |"


def table(header, rows):
    """A Markdown table."""
    return "\n" + "\n".join(map(line, [header, ["---"] * len(header), *rows])) + "\n"


def cached(key, run, *arguments):
    """A peer's `run(*arguments)`, kept under `key` and the peers' versions."""
    versions = [version(name) for name in ("numpy", "scipy", "cma", "nevergrad")]
    name = hashlib.sha256(repr((key, versions)).encode()).hexdigest()[:24]
    path = Path("benchmarks") / "output" / "peers" / f"{name}.pickle"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(pickle.dumps(run(*arguments)))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())


def save(figure, name):
    path = Path("benchmarks") / "output" / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"Drew {path}")
