"""Kills parts of a busy service at seeded random moments, and counts what that cost.

Every job is also solved in this process, undisturbed. Every call of its black box leaves a line
in a file, so that repeats are counted by the black box and not by the service.
"""

import argparse
import bisect
import json
import random
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

import hjprox as hj
from benchmarks.service_objectives import trials
from benchmarks.service_process import ServiceProcess, alive, wait_for
from hjprox_client import ClientError, Job

OUTPUT = Path(__file__).parent / "output" / "faults.json"
WORKERS = 2
JOBS_AT_ONCE = 2
# Costly enough that the pool sends one evaluation in a message.
SECONDS_EACH = 0.06
BUDGET = 120
ALLOWED_REPEATS = 2 * WORKERS
# Each of these restarts Ray, which takes most of the run's time. "everything" is the API and the
# coordinator at once, so that nothing is checkpointed on the way down.
HEAVY = ("coordinator", "head", "service", "everything")
VICTIMS = (*HEAVY, *("worker", "black box") * 4, "worker")
# Some kills come while the service is still recovering from the one before.
SHARE_IN_RECOVERY = 0.25
LONGEST_RECOVERY = 6
# A few batches, and a checkpoint.
LONGEST_CALM = 1.2
# Seldom enough to leave the cores to the service.
POLL = 0.15


def problem(function, **params):
    # With no reruns, every repeated call is the cost of a kill.
    box = hj.BlackBox(function, params=params, rerun_stragglers=False)
    return hj.Problem(shape=8, terms=[box, hj.L1(weight=0.1)])


def lines(path):
    return path.read_text().split() if path.exists() else []


def fingerprint(result):
    return result.model_dump_json(exclude={"warnings"})


@dataclass
class Trial:
    job: Job
    seed: int
    witness: Path
    marks: list = field(default_factory=list)
    """For each kill in the job's life: the calls made by then, and the kill's number."""


class Campaign:
    def __init__(self, service, client, folder, seed):
        self.service, self.client, self.folder = service, client, folder
        self.random = random.Random(seed)
        self.trials, self.kills = [], []

    def top_up(self):
        unended = [trial.job for trial in self.trials if not trial.job.state.ended]
        running = sum(not job.refresh().state.ended for job in unended)
        for _ in range(JOBS_AT_ONCE - running):
            seed = len(self.trials)
            witness = self.folder / f"calls-{seed}"
            costly = problem("trials:valley", seconds=SECONDS_EACH, witness=str(witness))
            job = self.client.submit(costly, seed=seed, max_evaluations=BUDGET)
            self.trials.append(Trial(job, seed, witness))

    def calls(self):
        return sum(len(lines(trial.witness)) for trial in self.trials)

    def wait_for_a_moment(self):
        if self.kills and self.kills[-1] in HEAVY and self.random.random() < SHARE_IN_RECOVERY:
            time.sleep(self.random.uniform(0, LONGEST_RECOVERY))
        else:
            before = self.calls()
            wait_for(lambda: self.top_up() or self.calls() > before + ALLOWED_REPEATS, pause=POLL)
            time.sleep(self.random.uniform(0, LONGEST_CALM))

    def kill(self, victim):
        service = self.service
        if victim in ("service", "everything"):
            others = service.coordinators() if victim == "everything" else []
            doomed = service.descendants()
            service.process.send_signal(signal.SIGKILL)
        else:
            find = {
                "black box": service.black_boxes,
                "worker": service.workers,
                "coordinator": service.coordinators,
                "head": service.heads,
            }
            living = wait_for(lambda: self.top_up() or find[victim](), pause=POLL)
            others = [self.random.choice(living)]
            doomed = service.descendants() if victim in HEAVY else others
        for process in others:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        wait_for(lambda: not alive(doomed))
        for trial in self.trials:
            trial.marks.append((len(lines(trial.witness)), len(self.kills)))
        self.kills.append(victim)
        if victim in ("service", "everything"):
            service.process.wait()
            service.start()

    def judge(self):
        """Jobs lost, results changed, evaluations, and the repeats that each kill caused."""
        lost = changed = evaluations = 0
        repeats = Counter()
        for trial in self.trials:
            try:
                result = trial.job.result(timeout=300)
            except ClientError as error:
                print(f"lost: {error}")
                lost += 1
                continue
            needed = trial.witness.with_suffix(".unbroken")
            unbroken = problem(trials.valley, witness=str(needed))
            expected = hj.solve(unbroken, seed=trial.seed, max_evaluations=BUDGET)
            changed += fingerprint(result) != fingerprint(expected)
            evaluations += result.nfev
            # Of the calls at one point the last are those that counted. The first kill after each
            # of the others is what wasted it.
            wanted, ends = Counter(lines(needed)), [end for end, _ in trial.marks]
            for place, point in reversed(list(enumerate(lines(trial.witness)))):
                wanted[point] -= 1
                if wanted[point] < 0:
                    mark = min(bisect.bisect_right(ends, place), len(ends) - 1)
                    repeats[trial.marks[mark][1] if ends else len(self.kills) - 1] += 1
        return lost, changed, evaluations, repeats


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=4 * len(VICTIMS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    started, objectives = time.monotonic(), Path(trials.__file__).parent
    with (
        tempfile.TemporaryDirectory() as folder,
        ServiceProcess(Path(folder, "data"), workers=WORKERS, objectives=objectives) as service,
        service.client() as client,
    ):
        campaign = Campaign(service, client, Path(folder), arguments.seed)
        victims = [VICTIMS[number % len(VICTIMS)] for number in range(arguments.kills)]
        campaign.random.shuffle(victims)
        for number, victim in enumerate(victims, start=1):
            campaign.wait_for_a_moment()
            campaign.kill(victim)
            print(f"{number:3} SIGKILL {victim:12} after {campaign.calls():,} calls", flush=True)
        lost, changed, evaluations, repeats = campaign.judge()

    by_victim = defaultdict(list)
    for number, victim in enumerate(victims):
        by_victim[victim].append(repeats[number])
    print(f"\n{'Killed':12} {'kills':>6} {'repeated':>9} {'most at one kill':>17}")
    for victim, counts in sorted(by_victim.items()):
        print(f"{victim:12} {len(counts):6} {sum(counts):9} {max(counts):17}")
    report = {
        "kills": len(victims),
        "jobs": len(campaign.trials),
        "jobs lost": lost,
        "results changed": changed,
        "evaluations": evaluations,
        "evaluations repeated": repeats.total(),
        "most repeated at one kill": max(repeats.values(), default=0),
        "allowed at one kill": ALLOWED_REPEATS,
        "seconds": round(time.monotonic() - started),
    }
    print("", *(f"{name:26} {value:,}" for name, value in report.items()), sep="\n")
    OUTPUT.parent.mkdir(exist_ok=True)
    OUTPUT.write_text(json.dumps(report | {"repeats by victim": by_victim}, indent=2))
    if lost or changed or report["most repeated at one kill"] > ALLOWED_REPEATS:
        sys.exit("A promise was broken.")


if __name__ == "__main__":
    main()
