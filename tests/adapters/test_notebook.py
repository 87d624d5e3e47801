"""A real Jupyter kernel, started in the folder of its user's own module."""

import os

import pytest
from jupyter_client.manager import start_new_kernel

pytestmark = pytest.mark.slow

SET_UP = """
import numpy as np, hjprox as hj, mesh
from hjprox_client import Client

def misfit(x):
    return float(np.sum((x - mesh.centre()) ** 2))

def needy(x):
    import no_such_simulator

def problem(function):
    return hj.Problem(shape=2, terms=[hj.BlackBox(function)])
"""


@pytest.fixture(scope="module")
def cell(server, tmp_path_factory):
    """Runs a cell, and gives what it showed, by the kind of output."""
    folder = tmp_path_factory.mktemp("notebook")
    (folder / "mesh.py").write_text("def centre(): return [1, -2]")
    environment = {**os.environ, **server.env, "IPYTHONDIR": str(folder)}
    environment.pop("MPLBACKEND", None)
    manager, kernel = start_new_kernel(cwd=folder, env=environment, startup_timeout=120)

    def run(code):
        shown = {}

        def keep(message):
            content = message["content"]
            stream = {content["name"]: content["text"]} if "text" in content else {}
            for kind, text in (stream | content.get("data", {})).items():
                shown.setdefault(kind, []).append(text)

        reply = kernel.execute_interactive(code, output_hook=keep, timeout=120)["content"]
        return shown | {"error": reply.get("evalue")}

    assert run(SET_UP)["error"] is None
    yield run
    kernel.stop_channels()
    manager.shutdown_kernel(now=True)


def test_its_function_reaches_the_workers_under_a_bar(cell):
    shown = cell("result = Client().submit(problem(misfit)).result(progress=True)\nresult")
    assert "status: converged" in shown["text/plain"][0]
    assert "\r100%|" in "".join(shown["stderr"])
    assert cell("np.allclose(result.x, [1, -2], atol=0.01)")["text/plain"] == ["True"]


def test_an_import_that_the_workers_lack_is_named(cell):
    assert "no_such_simulator" in cell("Client().submit(problem(needy)).result()")["error"]


def test_each_plot_shows_once(cell):
    cell("result = hj.solve(problem(misfit))")
    assert [len(cell("result.plot()")["image/png"]) for _ in range(2)] == [1, 1]
