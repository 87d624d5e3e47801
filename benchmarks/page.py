"""How quickly the web page and `hjprox --help` answer.

The page is timed in Chromium with 1,000 jobs and a history of 100,000 rows, beside one job with a
short history. `--help` stands beside a Python that does nothing.
"""

import json
import math
import secrets
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

import hjprox as hj
from benchmarks.service_process import ServiceProcess
from hjprox_service.settings import Settings
from hjprox_service.store import tables
from hjprox_service.store.folder import Store

JOBS, ROWS = 1_000, 100_000
REPEATS = 5
SAMPLED_LASSO = hj.Problem(shape=2, terms=[hj.LeastSquares(target=[3, 0.5]), hj.L1(prox="hj")])


@contextmanager
def chromium():
    program = shutil.which("chromium")
    if not program:
        raise RuntimeError("this needs Chromium: apt-get install chromium")
    # No name resolves, so neither the page nor the browser can reach anything outside.
    rules = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=[rules]) as browser,
    ):
        yield browser


def _made_up_row(position):
    falling = math.exp(-12 * position / ROWS) * (1.5 + math.sin(position))
    return {
        "iteration": position + 1,
        "evaluations": 3 * (position + 1),
        "objective": 1 + 1 / (position + 1),
        "residual": falling,
        "delta": falling / 10,
        "effective_samples": 2 + math.cos(position),
    }


def enlarge(data_dir, job_id):
    """Give a finished job a long history, and many namesakes. Real runs would take an hour."""
    jobs, history = tables.jobs, tables.history
    with closing(Store(Settings(data_dir=data_dir))) as store, store.database.write() as sql:
        this = jobs.c.id == job_id
        job = dict(sql.execute(jobs.select().where(this)).mappings().one())
        number = job.pop("number")
        copies = [
            job | {"id": secrets.token_hex(8), "name": f"copy {n}", "idempotency_key": None}
            for n in range(1, JOBS)
        ]
        rows = [
            {"job": number, "position": position, "body": json.dumps(_made_up_row(position))}
            for position in range(ROWS)
        ]
        sql.execute(jobs.insert(), copies)
        sql.execute(history.delete().where(history.c.job == number))
        sql.execute(history.insert(), rows)
        last = _made_up_row(ROWS - 1)
        sql.execute(jobs.update().where(this).values(history_rows=ROWS, progress=last))


_OPEN_AND_WAIT = """([address, selector]) => new Promise((resolve) => {
    const started = performance.now();
    location.hash = address;
    const look = () => document.querySelector(selector)
        ? resolve(performance.now() - started) : requestAnimationFrame(look);
    look();
})"""


def time_views(browser, service, job_id):
    """Milliseconds to the list, and to a job's last chart: at first, and then the medians."""
    with browser.new_context(base_url=service.url) as context:
        page = context.new_page()
        page.goto("/")
        page.get_by_label("Token").fill(service.token)
        page.keyboard.press("Enter")
        page.locator("tbody a").first.wait_for()
        views = ([f"#/jobs/{job_id}", "[data-part=samplesChart] .trace"], ["#/", "tbody a"])
        times = [
            [page.evaluate(_OPEN_AND_WAIT, view) for view in views] for _ in range(REPEATS + 1)
        ]
    job, listing = map(statistics.median, zip(*times[1:], strict=True))
    return listing, job, times[0][0]


def time_command(*words):
    def once():
        started = time.perf_counter()
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
        return 1e3 * (time.perf_counter() - started)

    return statistics.median(once() for _ in range(REPEATS))


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        ServiceProcess(Path(folder) / "data") as service,
        service.client() as client,
        chromium() as browser,
    ):
        job = client.submit(SAMPLED_LASSO, seed=0)
        rows = len(job.result().history)
        small = time_views(browser, service, job.id)
        enlarge(service.data_dir, job.id)
        large = time_views(browser, service, job.id)
    print(f"| Time to show | 1 job, {rows} rows | {JOBS:,} jobs, {ROWS:,} rows |\n|---|---|---|")
    labels = ("The list", "A job and its charts", "The first job, with loading the chart library")
    for label, few, many in zip(labels, small, large, strict=True):
        print(f"| {label} | {few:,.0f} ms | {many:,.0f} ms |")
    helping = time_command(Path(sys.executable).with_name("hjprox"), "--help")
    print(f"\nhjprox --help: {helping:.0f} ms; python -c pass: ", end="")
    print(f"{time_command(sys.executable, '-c', 'pass'):.0f} ms")


if __name__ == "__main__":
    main()
