"""Problems and checks that the service's tests share."""

import hashlib
import io
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit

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


def counted(function="trials:valley", *, kind=hj.BlackBox, jacobian=None, **params):
    """A black box whose calls may be counted, since none is made twice for being slow."""
    params = {name: str(v) if isinstance(v, Path) else v for name, v in params.items()}
    derivatives = {"jacobian": jacobian} if jacobian else {}
    return kind(function, params=params, rerun_stragglers=False, **derivatives)


def valley(function="trials:valley", size=6, **params):
    return hj.Problem(shape=size, terms=[counted(function, **params), hj.NonNegative()])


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


def measured_decay(times=12):
    exact = trials.decay({"rate": 0.7, "height": 3.0}, times)["level"]
    return exact + 0.01 * np.cos(7.0 * np.arange(times))


def fit(function="trials:decay", **params):
    """A fit of `decay`. Its parameters are out of the alphabet's order, lest a store sort them."""
    target = measured_decay(params.get("times", 12))
    return hj.Problem(
        parameters={"rate": hj.Parameter(start=0.05, log=True), "height": hj.Parameter(start=1)},
        simulator=counted(function, kind=hj.Simulator, **params),
        terms=[hj.LeastSquares(output="level", target=target)],
    )


def scipys_fit(times=12):
    """The rate and the height, and their standard errors."""
    at, target = np.linspace(0, 4, times), measured_decay(times)
    x, covariance = curve_fit(lambda t, rate, top: top * np.exp(-rate * t), at, target, [1, 1])
    return x, np.sqrt(np.diag(covariance))
