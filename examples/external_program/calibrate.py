"""Calibrate a simulator written in C. Needs a C compiler: python calibrate.py"""

import subprocess
import tempfile
from pathlib import Path

import hjprox as hj

with tempfile.TemporaryDirectory() as folder:
    program = str(Path(folder, "cooling"))
    subprocess.run(["cc", "-O2", "-o", program, Path(__file__).with_name("cooling.c")], check=True)

    simulator = hj.BlackBox(command=[program], domain=hj.Box(lower=0.1, upper=10), timeout=10)
    few_jumps = hj.L1(operator=hj.Difference(), weight=1e-4)
    problem = hj.Problem(shape=5, x0=[2.0] * 5, scale=0.5, terms=[simulator, few_jumps])
    result = hj.solve(problem, seed=0, max_evaluations=600)

print(f"{result.status} after {result.nfev} runs of the simulator")
print("conductances:", *result.x.round(2))
