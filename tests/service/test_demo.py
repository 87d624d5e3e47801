import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.service_process import alive, wait_for

DEMO = Path(__file__).parents[2] / "examples" / "demo.py"


def test_the_demo_finds_the_optimum_and_leaves_no_process(tmp_path):
    output, started = tmp_path / "output", set()
    with output.open("w") as file:
        demo = psutil.Popen(
            [sys.executable, DEMO], cwd=tmp_path, stdout=file, stderr=subprocess.STDOUT
        )
    while demo.poll() is None:
        with suppress(psutil.NoSuchProcess):
            started.update(demo.children(recursive=True))
        time.sleep(0.2)

    text = output.read_text()
    assert demo.returncode == 0, text
    evaluations, processes = re.search(r"([\d,]+) evaluations on (\d+) worker", text).groups()
    assert int(evaluations) <= 100 and int(processes) >= 2
    ours, scipys = map(float, re.search(r"misfit (\S+), and SciPy's (\S+)", text).groups())
    assert abs(ours / scipys - 1) < 1e-4
    assert "iteration" in text and "days_in_bed" in text and "standard error" in text
    assert text.lower().count("converged") == 1
    assert len(started) > 2
    wait_for(lambda: not alive(started), 10)
