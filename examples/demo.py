"""Sparse logistic regression on the Wisconsin breast cancer data, with the loss as a black box.

It starts a private service, whose workers see the loss only as a function that returns a number.
scikit-learn, which is given the formula, finds the optimum that the answer is judged by.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import hjprox as hj
from hjprox_client import Client
from hjprox_service.server import temporary_service

WEIGHT = 0.01
BUDGET = 2_500
TARGET_GAP = 1e-5
WORKERS = 2
START_SECONDS = 120

data = load_breast_cancer()
features = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
margins = features * (2 * data.target - 1)[:, None]


def loss(x):
    return np.logaddexp(0, -margins @ x).mean()


def objective(x):
    return loss(x) + WEIGHT * np.abs(x).sum()


def optimum():
    penalty = {"C": 1 / (WEIGHT * len(features)), "l1_ratio": 1, "fit_intercept": False}
    model = LogisticRegression(**penalty, solver="liblinear", tol=1e-10, max_iter=10_000)
    return objective(model.fit(features, data.target).coef_[0])


def signed_loss(x, visitors):
    """The loss, which also notes the process that computes it."""
    Path(visitors, str(os.getpid())).touch()
    return loss(x)


def wait_for_workers(client):
    """A job starts with the first worker, and this one can be over before the second is up."""
    deadline = time.monotonic() + START_SECONDS
    while (cluster := client.cluster()).workers < WORKERS:
        if time.monotonic() > deadline:
            sys.exit(f"Only {cluster.workers} of {WORKERS} workers started. {cluster.message}")
        time.sleep(0.1)


def main():
    print(f"Starting the service, with {WORKERS} Ray workers ...", flush=True)
    with (
        tempfile.TemporaryDirectory() as visitors,
        temporary_service(workers=WORKERS) as service,
        Client(service.url, token=service.token) as client,
    ):
        wait_for_workers(client)
        terms = [hj.BlackBox(signed_loss, params={"visitors": visitors}), hj.L1(weight=WEIGHT)]
        problem = hj.Problem(shape=features.shape[1], scale=0.5, terms=terms)
        job = client.submit(problem, name="breast cancer", seed=0, max_evaluations=BUDGET)
        result = job.result(timeout=600, progress=True)
        processes = len(list(Path(visitors).iterdir()))

    best = optimum()
    gap = (objective(result.x) - best) / (objective(np.zeros(problem.shape)) - best)
    print(f"\n{result.status}: {result.message}")
    print(f"{result.nfev:,} evaluations on {processes} worker processes")
    print(f"objective {result.fun:.9f}, scikit-learn's {best:.9f}")
    print(f"left of the starting gap: {gap:.1e}")
    selected = sorted(np.flatnonzero(result.x), key=lambda index: -abs(result.x[index]))
    print(f"\n{len(selected)} of {result.x.size} features selected:")
    for index in selected:
        print(f"  {result.x[index]:+.3f}  {data.feature_names[index]}")
    if not gap < TARGET_GAP:
        sys.exit(f"The gap should have been under {TARGET_GAP:g}.")


if __name__ == "__main__":
    main()
