"""Writes `released/version_1.pickle`. It was run once, by the first release: never run it again."""

import pickle
from pathlib import Path

import numpy as np

import hjprox as hj

FILE = Path(__file__).parent / "released" / "version_1.pickle"
TARGET = [3.0, -0.5, 1.5]

if __name__ == "__main__":
    problem = hj.Problem(
        shape=3,
        x0=1.0,
        terms=[
            hj.BlackBox("numpy.linalg:norm", target=TARGET, domain=hj.Box(lower=-5), weight=1e-3),
            hj.LeastSquares(operator=np.eye(3), target=TARGET),
            hj.L1(),
            hj.TotalVariation(weight=0),
            hj.L2Ball(operator=hj.Difference(), radius=50),
        ],
    )
    options = hj.Options(seed=1, tolerance=1e-7, warm_start={"x": [1, 0, 1]})
    result = hj.solve(problem, seed=1)
    FILE.write_bytes(pickle.dumps((problem, options, result)))
