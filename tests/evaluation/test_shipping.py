import importlib
import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

from hjprox import BlackBox, BlackBoxError
from hjprox.base.shipping import dumps
from hjprox.terms.code import Pickled


@pytest.fixture
def own(tmp_path, monkeypatch):
    """Writes modules beside a user's script and imports the first."""

    def own(**sources):
        for name, source in sources.items():
            path = tmp_path / f"{name.replace('__', '/')}.py"
            path.parent.mkdir(exist_ok=True)
            path.write_text(source)
        importlib.invalidate_caches()
        return importlib.import_module(next(iter(sources)))

    monkeypatch.syspath_prepend(tmp_path)
    yield own
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]


def run_elsewhere(payload):
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)(3))"
    done = subprocess.run([sys.executable, "-Ic", script], input=payload, capture_output=True)
    return (done.stdout + done.stderr).decode().strip()


def test_modules_beside_the_script_travel_by_value(own):
    model = own(
        own_model="import own_kit.units\nfrom own_mesh import Mesh\n"
        "def misfit(x): return Mesh().cells * x * own_kit.units.METRE",
        own_mesh="class Mesh: cells = 5",
        own_kit__units="METRE = 100",
    )
    assert run_elsewhere(dumps(model.misfit)) == "1500"
    assert not cloudpickle.list_registry_pickle_by_value()


def test_a_traceback_elsewhere_names_the_users_file(own):
    model = own(own_model="\n\ndef misfit(x): return x / 0")
    assert 'own_model.py", line 3, in misfit' in run_elsewhere(dumps(model.misfit))


def test_installed_packages_travel_by_name():
    assert pickle.loads(dumps(np.testing.assert_equal)) is np.testing.assert_equal
    assert pickle.loads(dumps(dumps)) is dumps


def test_a_module_that_cannot_be_copied_goes_by_name_and_is_named_if_missing(own, call, tmp_path):
    model = own(own_model="import threading\nL = threading.Lock()\ndef f(x): return L.locked()")
    box = BlackBox(Pickled.of(model.f))
    assert not call(box, [1]).errors
    del sys.modules["own_model"]
    (tmp_path / "own_model.py").unlink()
    importlib.invalidate_caches()
    with pytest.raises(BlackBoxError, match="needs the module 'own_model'"):
        call(box.model_copy(), [1])
