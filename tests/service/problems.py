"""Problems and checks that the service's tests share."""

import hashlib
import io
from pathlib import Path

import numpy as np

import hjprox as hj
from benchmarks.service_objectives import trials
from benchmarks.service_process import wait_for

OBJECTIVES = Path(trials.__file__).parent
FREE_CALLS = 40
# Costly enough that the pool sends one evaluation in a message.
COSTLY_SECONDS = 0.06
SHORT_RUN = {"seed": 1, "max_evaluations": 80}
SOFT_THRESHOLD = {
    "problem": {
        "shape": [2],
        "terms": [
            {"kind": "least_squares", "target": [3, 0.5]},
            {"kind": "l1", "weight": 1, "prox": "hj"},
        ],
    },
    "options": {"seed": 0},
}


def body(*terms, shape=(2,), **options):
    return {"problem": {"shape": list(shape), "terms": list(terms)}, "options": options}


def valley(function="trials:valley", size=6, **params):
    params = {name: str(v) if isinstance(v, Path) else v for name, v in params.items()}
    return hj.Problem(shape=size, terms=[hj.BlackBox(function, params=params), hj.NonNegative()])


def unbroken(**options):
    """What `valley` gives in this process, with nothing in its way."""
    return hj.solve(valley(trials.valley), **options)


def bits(result):
    history = [row.model_dump_json() for row in result.history]
    return result.x.tobytes(), result.fun, result.status, result.nfev, history


def calls(witness):
    return witness.read_text().split() if witness.exists() else []


def gated(witness, gate):
    """`valley`, which hangs from some way into its run until the file `gate` is removed."""
    gate.touch()
    return valley(seconds=COSTLY_SECONDS, witness=witness, gate=gate, free_calls=FREE_CALLS)


def stall(client, job, witness):
    """Wait until a `gated` job hangs, with some progress to show."""
    wait_for(lambda: len(calls(witness)) > FREE_CALLS and client.cluster().busy_workers)
    assert job.refresh().progress


def npy(array, **arguments):
    file = io.BytesIO()
    np.save(file, array, **arguments)
    return file.getvalue()


def upload(http, content):
    """The answer, and the pointer to the array."""
    digest = hashlib.sha256(content).hexdigest()
    return http.put(f"/v1/arrays/{digest}", content=content), {"sha256": digest}


def refusal(response, status):
    """The problem details of an answer that must be a refusal with this status."""
    assert response.status_code == status, response.text
    assert response.headers["Content-Type"] == "application/problem+json"
    details = response.json()
    assert details["status"] == status and details["title"] and details["detail"]
    return details


def refused_field(response, status=422):
    return refusal(response, status)["errors"][0]["field"]
