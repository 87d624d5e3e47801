"""Many workers that wait: what one slow worker costs, and how near 48 come to the ideal.

Each figure is of a job through a real service. The model behind `bench-workers`' figures for 100
and 1,000 workers takes its one constant from the run on 16, and is checked against those on 48.
"""

import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

import psutil

import hjprox as hj
from benchmarks.report import table
from benchmarks.workers import batches_of, budget, duration, finish, greedy, misfit, service

FEW, MANY = 16, 48
SLOWDOWN = 10
SECONDS = 0.2
WORKER_BYTES = 200e6
SPARED_BYTES = 10e9
# Unknowns, and evaluations.
SLOW_CASES = [(10, 220), (30, 600), (100, 800)]
# The first batch has this many points beyond the unknowns, and the others about 2.
EXTRA_POINTS = 8
# The first batch as a multiple of the pool, an evaluation's mean seconds and sigma, and batches.
WIDE_CASES = [(1, 1.0, 0, 15), (4, 0.2, 0, 8), (1, 0.2, 0, 20), (2, 0.5, 1, 3), (4, 0.02, 0, 10)]


class Waiting:
    """Given the file `claim`, the first worker to set it up is slow for the whole job."""

    def __init__(self, seconds, sigma=0, claim=None):
        self.seconds, self.sigma = seconds, sigma
        if claim:
            worker = next(p for p in psutil.Process().parents() if p.name().startswith("ray::"))
            with suppress(FileExistsError):
                Path(claim).symlink_to(str(worker.pid))
            if Path(claim).readlink().name == str(worker.pid):
                self.seconds *= SLOWDOWN

    def __call__(self, x):
        time.sleep(duration(x, self.sigma, self.seconds))
        return misfit(x)


class Trial:
    """A job whose batches and answer are known from the same run in process."""

    def __init__(self, unknowns, options):
        self.unknowns, self.options = unknowns, options
        self.batches, self.expected = batches_of(misfit, options, unknowns)

    def seconds(self, client, rerun_stragglers=True, **params):
        box = hj.BlackBox(Waiting, params=params, rerun_stragglers=rerun_stragglers)
        problem = hj.Problem(shape=self.unknowns, terms=[box, hj.L1(weight=0.05)])
        seconds, result = finish(client, problem, self.options)
        if result.x.tobytes() != self.expected.x.tobytes():
            raise RuntimeError("the job's answer is not that of the run in process")
        return seconds

    def ideal(self, workers, seconds, sigma=0, cost=0.0):
        durations = [[duration(x, sigma, seconds) for x in batch] for batch in self.batches]
        return sum(greedy(batch, workers, cost) for batch in durations)

    @property
    def width(self):
        return median(map(len, self.batches))


def one_slow_worker():
    """Returns the coordinator's processor seconds for an evaluation, while no worker is slow."""
    trials = [Trial(unknowns, budget(evaluations)) for unknowns, evaluations in SLOW_CASES]
    with service(FEW) as (server, client), tempfile.TemporaryDirectory() as folder:
        [coordinator] = server.coordinators()
        before = sum(coordinator.cpu_times()[:2])
        healthy = [trial.seconds(client, seconds=SECONDS) for trial in trials]
        cost = (sum(coordinator.cpu_times()[:2]) - before) / sum(t.expected.nfev for t in trials)
        rows = []
        for trial, usual in zip(trials, healthy, strict=True):
            slowed = [
                trial.seconds(client, rerun, seconds=SECONDS, claim=f"{folder}/{len(rows)}-{rerun}")
                for rerun in (True, False)
            ]
            without_it = trial.ideal(FEW - 1, SECONDS) / trial.ideal(FEW, SECONDS)
            rows.append([trial.width, usual, *(each / usual for each in slowed), without_it])
    print(f"One worker of {FEW} is {SLOWDOWN} times slower. The job's time over that with none:")
    header = ["Batch", "Seconds with none", "With reruns", "Without", f"Ideal on {FEW - 1} workers"]
    print(table(header, rows), flush=True)
    return cost


def many_workers(cost):
    room = int((psutil.virtual_memory().available - SPARED_BYTES) / WORKER_BYTES)
    workers, rows = min(MANY, max(room, FEW)), []
    with service(workers) as (_, client):
        for waves, seconds, sigma, batches in WIDE_CASES:
            trial = Trial(waves * workers - EXTRA_POINTS, budget(waves * workers * batches))
            took = trial.seconds(client, seconds=seconds, sigma=sigma)
            ideal, model = (trial.ideal(workers, seconds, sigma, each) for each in (0, cost))
            kind = f"{seconds:g} s" + (", log-normal" if sigma else "")
            rows.append([trial.width, kind, took, ideal / took, ideal / model])
    print(f"{workers} workers. The model takes {1000 * cost:.2g} ms for an evaluation.")
    header = ["Batch", "An evaluation", "Seconds", "Share of the ideal", "The model's share"]
    print(table(header, rows), flush=True)


def main():
    print(f"Other work on this machine's {os.cpu_count()} cores: load {os.getloadavg()[0]:.1f}")
    many_workers(one_slow_worker())


if __name__ == "__main__":
    main()
