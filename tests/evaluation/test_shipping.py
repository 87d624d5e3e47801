import functools
import importlib
import json
import os
import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

from hjprox import BlackBox, BlackBoxError, Simulator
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


class Adjoint:
    """Its gradient is of the last forward run, as an adjoint solver's is."""

    def __init__(self):
        self.state = np.zeros(2)

    def value(self, x):
        self.state[:] = x
        return x @ x

    def adjoint(self, x):
        return 2 * self.state


def methods_of_one_object():
    solver = Adjoint()
    return solver.value, solver.adjoint, {}


def closures():
    last = None

    def value(x):
        nonlocal last
        last = x
        return x @ x

    return value, lambda x: 2 * last, {}


def an_object_in_params_too():
    solver = Adjoint()
    return lambda x, s: s.value(x), lambda x, s: solver.adjoint(x), {"s": solver}


def two_params():
    solver = Adjoint()
    params = {"forward": solver.value, "back": solver.adjoint}
    return lambda x, forward, back: forward(x), lambda x, forward, back: back(x), params


def a_plain_dict_in_params_too():
    memory = {}
    value = lambda x, store: store.update(x=x) or x @ x  # noqa: E731
    return value, lambda x, store: 2 * memory["x"], {"store": memory}


@pytest.mark.parametrize(("kind", "field"), [(BlackBox, "gradient"), (Simulator, "jacobian")])
@pytest.mark.parametrize(
    "make",
    [
        methods_of_one_object,
        closures,
        an_object_in_params_too,
        two_params,
        a_plain_dict_in_params_too,
    ],
)
def test_state_that_is_shared_is_still_shared_after_json(call, make, kind, field):
    function, derivative, params = make()
    box = kind(function, params=params, **{field: derivative})
    for _ in range(2):  # The service reads a request, and may write it again.
        box = kind.model_validate(
            json.loads(json.dumps(box.model_dump(mode="json"), sort_keys=True))
        )
    outcome = call(box, [3, 4], with_gradient=True)
    assert (outcome.values.item(), outcome.gradients.ravel().tolist()) == (25, [6, 8])


def test_a_gradient_parted_from_its_function_is_refused(call):
    function, gradient, _ = methods_of_one_object()
    sent = BlackBox.model_validate_json(BlackBox(function, gradient=gradient).model_dump_json())
    with pytest.raises(BlackBoxError, match="pickled together with a function"):
        call(BlackBox(np.sum, gradient=sent.gradient), [1, 2])


def test_a_module_and_its_functions_keep_one_set_of_globals(own):
    model = own(
        own_model="import own_solver\nfrom own_solver import run\n"
        "def f(x):\n    own_solver.GAIN = 10\n    run(x)\n    return own_solver.LAST",
        own_solver="GAIN, LAST = 1, 0\ndef run(x):\n    global LAST\n    LAST = GAIN * x",
    )
    assert run_elsewhere(dumps(model.f)) == "30"


def test_a_cached_function_travels_with_its_module(own):
    source = "from functools import cache\n@cache\ndef f(n): return n and n + f(n - 1)"
    assert run_elsewhere(dumps(own(own_model=source).f)) == "6"


def test_a_class_with_a_cached_property_travels():
    class Mesh:
        cells = functools.cached_property(lambda self: 5)

    assert pickle.loads(dumps(Mesh))().cells == 5


VARIED = """
import abc, dataclasses, enum, typing, pydantic
T = typing.TypeVar("T")
class Settings(pydantic.BaseModel):
    gain: float = 2
class Kind(enum.Enum):
    WET, DRY = "wet", "dry"
class Base(abc.ABC, typing.Generic[T]):
    @abc.abstractmethod
    def first(self): ...
    @abc.abstractmethod
    def second(self): ...
@dataclasses.dataclass
class Model(Base):
    wells: set = dataclasses.field(default_factory=lambda: {"north", "south", "east", *Kind})
    shape: typing.Callable = lambda x: Settings().gain
    first = second = None
    def __call__(self, x):
        return RATE * ("east" in {"east", "west", "up"})
RATE = 1.5
"""


def test_a_digest_is_the_same_in_each_run_and_changes_with_the_object(own, tmp_path):
    (tmp_path / "own_model.py").write_text(VARIED)
    script = """
import own_model
from hjprox.base.shipping import dumps_with_digest
for thing in own_model.Model, own_model.Model(), own_model.Model:
    print(dumps_with_digest(thing)[1])
"""
    environment = os.environ | {"PYTHONHASHSEED": "1", "PYTHONDONTWRITEBYTECODE": ""}
    run = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    importlib.invalidate_caches()
    model = importlib.import_module("own_model")  # With another hash seed, and from its .pyc.
    digests = [Pickled.of(thing).digest for thing in (model.Model, model.Model(), model.Model)]
    assert run.decode().split() == digests and digests[0] == digests[2] != digests[1]
    assert Pickled.of(model.Model({"north"})).digest not in digests
    model.RATE = 2.5
    assert Pickled.of(model.Model).digest not in digests


SPREAD = """
import concurrent.futures, dataclasses, multiprocessing, pickle
SCALE = 1
@dataclasses.dataclass
class Answer:
    value: float
def prepare(scale):
    global SCALE
    SCALE = scale
def experiment(x):
    return Answer(SCALE * x)
def pool(x, method):
    with multiprocessing.get_context(method).Pool(1, prepare, [10]) as pool:
        return sum(answer.value for answer in pool.map(experiment, x.tolist()))
def futures(x, method):
    context = multiprocessing.get_context(method)
    with concurrent.futures.ProcessPoolExecutor(1, context, prepare, [10]) as pool:
        return sum(answer.value for answer in pool.map(experiment, x.tolist()))
def plain(x, method):
    return 10 * pickle.loads(pickle.dumps(Answer(x.sum()))).value
"""


@pytest.mark.parametrize(
    ("module", "name", "method"),
    [
        ("__main__", "pool", "fork"),
        ("__main__", "plain", None),
        ("left_behind", "futures", "fork"),
        ("left_behind", "pool", "spawn"),
    ],
)
def test_a_shipped_function_may_spread_its_work_over_processes(call, module, name, method):
    namespace = {"__name__": module}
    exec(SPREAD, namespace)
    shipped = Pickled.of(namespace[name]) if module != "__main__" else namespace[name]
    outcome = call(BlackBox(shipped, params={"method": method}, timeout=120), [1, 2])
    assert outcome.values.tolist() == [[30]], outcome.errors
