"""Are the workers kept busy? Each figure is of a job through a real service.

The batches that a job sends are known from the same run in process, which has the same bits.
"""

import heapq
import json
import re
import statistics
import tempfile
import time
import zlib
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

import hjprox as hj
from benchmarks.service_process import ServiceProcess, wait_for
from hjprox.evaluation.local import LocalEvaluator
from hjprox_workers.connection import Connection

OUTPUT = Path(__file__).parent / "output" / "workers.json"
UNKNOWNS = 30
ROUNDS = 3
"""Figures that compare two timings take turns this many times, and report the medians."""
COST = "coordinator's CPU ms for each evaluation"


def misfit(x):
    return float(np.log(np.cosh(x - np.cos(np.arange(x.size)))).sum() + np.sum(np.diff(x) ** 4))


def duration(x, sigma, mean=0.2):
    """Log-normal, and fixed by the point."""
    if not sigma:
        return mean
    return mean * np.random.default_rng(zlib.crc32(x.tobytes())).lognormal(-(sigma**2) / 2, sigma)


def waiting(x, sigma):
    time.sleep(duration(x, sigma))
    return misfit(x)


def computing(x):
    until = time.process_time() + 0.02
    while time.process_time() < until:
        sum(range(2000))
    return misfit(x)


def trivial(x):
    return float(np.abs(x - 1).max())


def problem(function, unknowns=UNKNOWNS, **params):
    box = hj.BlackBox(function, params=params)
    return hj.Problem(shape=unknowns, terms=[box, hj.L1(weight=0.05)])


def budget(evaluations, **options):
    return {"seed": 0, "tolerance": 1e-14, "max_evaluations": evaluations, **options}


class Recorder(LocalEvaluator):
    def __init__(self):
        super().__init__()
        self.batches = []

    def evaluate(self, slices):
        self.batches.append([piece.points[0].copy() for piece in slices])
        return super().evaluate(slices)


def batches_of(function, options, unknowns=UNKNOWNS):
    with Recorder() as recorder:
        result = hj.solve(problem(function, unknowns), evaluator=recorder, **options)
    return recorder.batches, result


def greedy(durations, workers, cost=0.0):
    """How long these take if one sender, at `cost` each, gives them to the first free worker."""
    free_at, clock = [0.0] * workers, 0.0
    for seconds in durations:
        clock = max(clock, free_at[0]) + cost
        heapq.heapreplace(free_at, clock + seconds)
    return max(free_at)


@contextmanager
def service(workers):
    with (
        tempfile.TemporaryDirectory() as folder,
        ServiceProcess(Path(folder, "data"), workers=workers) as server,
        server.client() as client,
    ):
        wait_for(lambda: client.cluster().workers == workers, 900)
        yield server, client


def finish(client, task, options):
    job = client.submit(task, **options)
    result = job.result(timeout=300)
    if result.failed_evaluations:
        raise RuntimeError(result.failures[0].message)
    return job.refresh().seconds, result


def waits(server, client, sigma, unknowns=UNKNOWNS):
    options = budget(800)
    batches, expected = batches_of(misfit, options, unknowns)
    [coordinator] = server.coordinators()
    cpu_before = sum(coordinator.cpu_times()[:2])
    seconds, result = finish(client, problem(waiting, unknowns, sigma=sigma), options)
    cost = (sum(coordinator.cpu_times()[:2]) - cpu_before) / result.nfev
    if result.x.tobytes() != expected.x.tobytes():
        raise RuntimeError("the job sent other batches than the run in process")
    durations = [[duration(x, sigma) for x in batch] for batch in batches]
    ideal = sum(greedy(batch, 16) for batch in durations)
    return {
        "seconds": seconds,
        "greedy seconds": ideal,
        "modelled seconds": sum(greedy(batch, 16, cost) for batch in durations),
        "share of ideal": ideal / seconds,
        "over greedy": seconds / ideal - 1,
        "batches": len(batches),
        "evaluations": result.nfev,
        COST: 1000 * cost,
    }


def sharing(client):
    """Two jobs at once, one with batches twenty times as large as the other's."""
    jobs = [client.submit(problem(waiting, sigma=0), **budget(10**6, samples=n)) for n in (32, 640)]
    time.sleep(8)
    for job in jobs:
        job.cancel()
    with tempfile.TemporaryDirectory() as folder:
        exports = [job.export_evaluations(Path(folder, f"{job.id}.csv")) for job in jobs]
        small, large = (len(path.read_text().splitlines()) - 1 for path in exports)
    return {"small batches": small, "large batches": large, "share": small / (small + large)}


def computes(clients):
    seconds = {workers: [] for workers in clients}
    for _ in range(ROUNDS):
        for workers, client in clients.items():
            seconds[workers].append(finish(client, problem(computing), budget(200))[0])
    one, two = (statistics.median(seconds[workers]) for workers in (1, 2))
    return {"seconds on 1": one, "seconds on 2": two, "speed-up": one / two}


def batch_clock(server):
    """The seconds that the service has spent on batches, journal included, and their number."""
    time.sleep(1.5)  # The coordinator reports once a second.
    with server.http() as http:
        text = http.get("/metrics").text
    return np.array(
        [float(re.search(rf"batch_seconds_{part} (\S+)", text)[1]) for part in ("sum", "count")]
    )


def trips(server, client, workers):
    import ray

    @ray.remote(num_cpus=0)
    class Bare:
        def evaluate(self, points):
            return np.array([float(np.abs(x - 1).max()) for x in points])

    def scatter_and_gather(batch):
        chunks = np.array_split(np.array(batch), min(workers, len(batch)))
        ray.get([actor.evaluate.remote(c) for actor, c in zip(actors, chunks, strict=False)])

    options = budget(10**6, samples=64, estimator="paper", max_iterations=200)
    batches, _ = batches_of(trivial, options)
    actors = [Bare.remote() for _ in range(workers)]
    scatter_and_gather(max(batches, key=len))
    ours, bare = [], []
    clock = batch_clock(server)
    for _ in range(ROUNDS):
        finish(client, problem(trivial), options)
        before, clock = clock, batch_clock(server)
        ours.append(1000 * np.divide(*(clock - before)))
        started = time.perf_counter()
        for batch in batches:
            scatter_and_gather(batch)
        bare.append(1000 * (time.perf_counter() - started) / len(batches))
    for actor in actors:
        ray.kill(actor)
    ours, bare = statistics.median(ours), statistics.median(bare)
    return {"ms a batch": ours, "bare Ray ms": bare, "ratio": ours / bare}


def peak_megabytes(processes):
    peak = 0
    for process in processes:
        with suppress(OSError, TypeError):  # It has just ended.
            state = Path(f"/proc/{process.pid}/status").read_text()
            peak = max(peak, int(re.search(r"VmHWM:\s*(\d+)", state)[1]) / 1000)
    return peak


def memory(server, client):
    """The most that each kind of process has held, as batches grow from 0.3 to 40 to 160 MB."""
    figures = {}
    for samples in (64, 10_000, 40_000):
        options = budget(10**6, samples=samples, estimator="paper", max_iterations=1)
        job, box = client.submit(problem(trivial, unknowns=500), **options), 0
        while not job.refresh().state.ended:
            box = max(box, peak_megabytes(server.black_boxes()))
            time.sleep(0.1)
        figures[f"coordinator, {samples} points"] = peak_megabytes(server.coordinators())
        figures[f"worker, {samples} points"] = peak_megabytes(server.workers())
        if box:
            figures[f"black box, {samples} points"] = box
    return figures


def model(cost):
    """Speed-ups over one worker, as a table for docs/scaling.md."""
    rng = np.random.default_rng(0)
    lines = ["| Batch | An evaluation | 16 workers | 100 | 1,000 |", "|---|---|---|---|---|"]
    kinds = {"20 ms": (0.02, 0), "1 s": (1, 0), "60 s": (60, 0), "60 s, log-normal": (60, 1)}
    for size in (30, 300, 1000):
        for name, (mean, sigma) in kinds.items():
            batches = mean * rng.lognormal(-(sigma**2) / 2, sigma, (100, size))
            seconds = [
                sum(greedy(b, workers, cost) for b in batches) for workers in (16, 100, 1000)
            ]
            gains = " | ".join(f"{batches.sum() / each:,.0f}" for each in seconds)
            lines.append(f"| {size:,} | {name} | {gains} |")
    return "\n".join(lines)


def main():
    report = {}

    def show(title, figures):
        report[title] = figures
        print(title)
        print("".join(f"    {name}: {value:.4g}\n" for name, value in figures.items()), flush=True)

    peer = Connection(None, None, show_output=False)
    try:
        with service(2) as (server, client):
            with service(1) as (_, single):
                show("20 ms that compute", computes({1: single, 2: client}))
            show("Trivial, 2 workers", trips(server, client, 2))
            show("Peak memory in MB", memory(server, client))
        with service(16) as (server, client):
            steady = waits(server, client, sigma=0)
            show("200 ms that wait, 16 workers", steady)
            show("The same, 100 unknowns", waits(server, client, 0, 100))
            show("Log-normal, 16 workers", waits(server, client, sigma=1))
            show("Evaluations of two jobs at once", sharing(client))
            show("Trivial, 16 workers", trips(server, client, 16))
    finally:
        peer.close()
    print(
        f"Modelled speed-up, at {steady[COST]:.2g} ms an evaluation",
        model(steady[COST] / 1000),
        sep="\n",
    )
    OUTPUT.parent.mkdir(exist_ok=True)
    OUTPUT.write_text(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()
