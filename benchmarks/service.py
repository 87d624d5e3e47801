"""The service under load on loopback: many small jobs, prox calls, reads, and memory over time.

Each figure of speed stands beside the same work with the service, or its store, left out.
"""

import argparse
import json
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

import hjprox as hj
from benchmarks.service_objectives import trials
from benchmarks.service_process import ServiceProcess, wait_for

OUTPUT = Path(__file__).parent / "output" / "service.json"
JOBS, CLIENTS = 200, 20
BLACK_BOX_EVERY = 10
READS = 500
# Each of the 20 readers asks five times a second, which is more often than the web page does.
READ_PAUSE = 0.2
SLOWEST_P95_MS = 100
# Caches and the allocator's arenas fill during the first rounds, so growth counts from then on.
WARMING_ROUNDS = 2
MOST_GROWTH = 0.05
PROX_CALLS, PROX_SAMPLES = 30, 100
PARTS = ("api", "coordinator", "workers")


def small(number, function="trials:valley"):
    """A 10-unknown LASSO, or now and then a black box with a small budget."""
    if number % BLACK_BOX_EVERY == 0:
        terms = [hj.BlackBox(function), hj.NonNegative()]
        return hj.Problem(shape=4, terms=terms), {"seed": number, "max_evaluations": 100}
    rng = np.random.default_rng(number)
    loss = hj.LeastSquares(operator=rng.standard_normal((20, 10)), target=rng.standard_normal(20))
    return hj.Problem(shape=10, terms=[loss, hj.L1()]), {"seed": number}


def one_round(service, expected):
    """Seconds for all the jobs, and how many gave the answer that they give in process."""

    def one_client(first):
        with service.client() as client:
            numbers = range(first, JOBS, CLIENTS)
            jobs = [client.submit(problem, **options) for problem, options in map(small, numbers)]
            results = [job.result(timeout=240) for job in jobs]
        return sum(np.array_equal(r.x, expected[n]) for n, r in zip(numbers, results, strict=True))

    started = time.monotonic()
    with ThreadPoolExecutor(CLIENTS) as clients:
        right = sum(clients.map(one_client, range(CLIENTS)))
    return time.monotonic() - started, right


def read_times(service, path):
    """The median and the 95th percentile in milliseconds, with all the clients reading at once."""

    def one_reader(number):
        times = []
        with service.http() as http:
            time.sleep(READ_PAUSE * number / CLIENTS)
            for _ in range(READS // CLIENTS):
                started = time.perf_counter()
                http.get(path).raise_for_status()
                times.append(1000 * (time.perf_counter() - started))
                time.sleep(READ_PAUSE)
        return times

    with ThreadPoolExecutor(CLIENTS) as readers:
        times = np.concatenate(list(readers.map(one_reader, range(CLIENTS))))
    return np.percentile(times, [50, 95]).round(1).tolist()


def reads_while_a_job_runs(service):
    """The job's evaluations are trivial, so it keeps the coordinator and both workers busy.

    The paper's estimator doesn't converge on it, so it outlasts the reads on any machine.
    """
    with service.client() as client:
        problem = hj.Problem(shape=100, terms=[hj.BlackBox("trials:valley")])
        endless = {"max_evaluations": 10**9, "max_iterations": 10**9}
        job = client.submit(problem, seed=0, estimator="paper", **endless)
        wait_for(lambda: job.refresh().progress)
        times = {
            "status of the job": read_times(service, f"/v1/jobs/{job.id}"),
            "list of 50 jobs": read_times(service, "/v1/jobs"),
            "/healthz (no token, no store)": read_times(service, "/healthz"),
        }
        if job.refresh().state != "running":
            sys.exit("The job ended before the reads did.")
        job.cancel()
    return times


def prox_calls(service):
    """Median milliseconds for a call of trivial evaluations, and for the same in this process."""

    def median(prox, function):
        times = []
        for seed in range(PROX_CALLS):
            started = time.perf_counter()
            prox(function, np.ones(4), t=1, delta=0.01, samples=PROX_SAMPLES, seed=seed)
            times.append(1000 * (time.perf_counter() - started))
        return round(float(np.median(times)), 1)

    with service.client() as client:
        remote = median(client.prox, "trials:valley")
    return {"on the service": remote, "in process": median(hj.prox, trials.valley)}


def megabytes(service):
    groups = [psutil.Process(service.process.pid)], service.coordinators(), service.workers()
    sizes = (round(sum(p.memory_info().rss for p in group) / 1e6) for group in groups)
    return dict(zip(PARTS, sizes, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=6)
    arguments = parser.parse_args()
    if arguments.rounds <= WARMING_ROUNDS:
        parser.error(f"memory is judged from round {WARMING_ROUNDS} on, so give more rounds")

    started = time.monotonic()
    cases = (small(number, trials.valley) for number in range(JOBS))
    expected = [hj.solve(problem, **options).x for problem, options in cases]
    report = {"seconds in process": round(time.monotonic() - started, 1), "rounds": []}
    print(f"{JOBS} jobs in this process, one after another: {report['seconds in process']} s\n")
    with (
        tempfile.TemporaryDirectory() as folder,
        ServiceProcess(Path(folder, "data"), objectives=Path(trials.__file__).parent) as service,
    ):
        print(f"{JOBS} jobs from {CLIENTS} clients, and megabytes afterwards")
        for _ in range(arguments.rounds):
            seconds, right = one_round(service, expected)
            row = {"finished and right": right, "seconds": round(seconds, 1), **megabytes(service)}
            report["rounds"].append(row)
            print("  " + ", ".join(f"{name} {value}" for name, value in row.items()), flush=True)
        settled, last = report["rounds"][WARMING_ROUNDS - 1], report["rounds"][-1]
        report["growth"] = {part: round(last[part] / settled[part] - 1, 3) for part in PARTS}
        shares = (f"{part} {share:+.1%}" for part, share in report["growth"].items())
        print(f"  growth after round {WARMING_ROUNDS}:", ", ".join(shares))
        report["prox"] = prox_calls(service)
        print(f"\nA prox call of {PROX_SAMPLES} samples, median ms: {report['prox']}")
        report["reads"] = reads_while_a_job_runs(service)

    print(f"\n{f'Reads by {CLIENTS} clients while a job runs':38} median ms   95th percentile")
    for name, (median, slow) in report["reads"].items():
        print(f"  {name:36} {median:9} {slow:17}")
    OUTPUT.parent.mkdir(exist_ok=True)
    OUTPUT.write_text(json.dumps(report, indent=2))
    if any(row["finished and right"] < JOBS for row in report["rounds"]):
        sys.exit("Some jobs gave another answer than they do in process.")
    if max(report["growth"].values()) > MOST_GROWTH:
        sys.exit(f"Memory should grow by less than {MOST_GROWTH:.0%}.")
    if any(slow >= SLOWEST_P95_MS for _, slow in report["reads"].values()):
        sys.exit(f"Reads should stay under {SLOWEST_P95_MS} ms.")


if __name__ == "__main__":
    main()
