"""An idempotency key finds its job for the same request, however that is written, and no other."""

import base64
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import hjprox as hj
from hjprox.base.shipping import dumps
from hjprox.terms.code import PYTHON_VERSION
from hjprox_client import Client, InvalidRequestError
from tests.service.problems import refused_field

KEY = {"Idempotency-Key": "once"}
# What the SDK of the first release sent for `problem()`, byte for byte.
FIRST_RELEASE = (
    '{"problem":{"shape":[2],"terms":[{"kind":"black_box","weight":1.0,"function":"trials:valley",'
    '"params":{"seconds":0},"batched":false,"noisy":false,"resources":{}},{"kind":"box",'
    '"weight":1.0,"prox":"exact","upper":[1.0,null]}]},"options":{"algorithm":"auto",'
    '"estimator":"adaptive","tolerance":1e-06,"seed":0,"warm_start":{"x":[1.0,2.0]}},"name":"old"}'
)
AGAIN = {"name": "old", "idempotency_key": "once", "seed": 0, "warm_start": {"x": [1, 2]}}
SCRIPT = """
import sys
import hjprox as hj
from hjprox_client import Client

class Model:
    zones = {"north", "south", "east", "west"}
    def __call__(self, x):
        return sum(x) + len(self.zones)

problem = hj.Problem(shape=2, terms=[hj.BlackBox(Model), hj.BlackBox(Model())])
print(Client().submit(problem, idempotency_key="once").id)
"""


def problem(function="trials:valley", **fields):
    box = hj.BlackBox(function, **{"params": {"seconds": 0}} | fields)
    return hj.Problem(shape=2, terms=[box, hj.Box(upper=[1, None])])


@pytest.fixture
def api(idle_api):
    http = idle_api()
    with Client(str(http.base_url), token=http.token) as client:
        yield http, client


def test_a_key_that_the_first_release_stored_still_matches(api):
    http, client = api
    first = http.post("/v1/jobs", content=FIRST_RELEASE, headers=KEY).json()["id"]
    assert client.submit(problem(), **AGAIN).id == first
    for other, changes in [
        (problem(), {"tolerance": 1e-7}),
        (problem(), {"starts": 2}),
        (problem(params={"seconds": 0.0}), {}),
        (problem(rerun_stragglers=False), {}),
    ]:
        with pytest.raises(InvalidRequestError, match="another request"):
            client.submit(other, **AGAIN | changes)
    assert len(client.jobs()) == 1


def test_it_matches_too_where_that_release_pickled_a_function_and_its_gradient_apart(api):
    def value(x, seconds):
        return x @ x

    def slope(x, seconds):
        return 2 * x

    http, client = api
    document = json.loads(FIRST_RELEASE)
    for field, function in (("function", value), ("gradient", slope)):
        text = base64.b64encode(dumps(function)).decode()
        pickled = {"pickle": text, "python": PYTHON_VERSION, "name": function.__qualname__}
        document["problem"]["terms"][0][field] = pickled
    first = http.post("/v1/jobs", json=document, headers=KEY).json()["id"]
    assert client.submit(problem(value, gradient=slope), **AGAIN).id == first
    with pytest.raises(InvalidRequestError, match="another request"):
        client.submit(problem(value, gradient=value), **AGAIN)


def test_the_order_of_parameters_and_every_number_count(api):
    http, _ = api

    def post(names, target):
        terms = [{"kind": "l2", "target": target}]
        job = {"problem": {"terms": terms, "parameters": dict.fromkeys(names, 1)}}
        return http.post("/v1/jobs", json=job, headers=KEY)

    first = post("ab", [1, 2]).json()["id"]
    assert post("ab", [1.0, 2.0]).json()["id"] == first
    assert refused_field(post("ba", [1, 2])) == "Idempotency-Key"
    assert refused_field(post("ab", [1, np.nextafter(2, 3)])) == "Idempotency-Key"


@pytest.mark.slow
def test_a_script_with_a_class_gets_the_same_job_on_its_second_run(api):
    http, client = api
    environment = os.environ | {"HJPROX_URL": client.url, "HJPROX_TOKEN": http.token}

    def run(script, seed):
        variables = environment | {"PYTHONHASHSEED": seed}
        command = [sys.executable, "-c", script]
        return subprocess.run(command, env=variables, capture_output=True, text=True, timeout=120)

    first, second = run(SCRIPT, "1"), run(SCRIPT, "2")
    assert first.stdout.strip() == second.stdout.strip() == client.jobs()[0].id, second.stderr
    assert "another request" in run(SCRIPT.replace("west", "centre"), "1").stderr
