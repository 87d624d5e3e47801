"""Minimise a costly black box plus known structure, by proximal splitting and HJ-Prox."""

from hjprox import display as _display  # noqa: F401 (it registers how reports show themselves)
from hjprox.errors import BlackBoxError, ProblemError
from hjprox.operators import Convolution, Difference, ImageGradient, Mask
from hjprox.options import Options
from hjprox.problem import Parameter, Problem
from hjprox.result import Plan, Progress, Result, Status
from hjprox.single import prox
from hjprox.solver import solve
from hjprox.terms.black_box import BlackBox
from hjprox.terms.losses import Hinge, Huber, LeastSquares, Linear, Logistic, Quadratic, Quantile
from hjprox.terms.penalties import L1, L2, GroupL2, LInf, Nuclear, TotalVariation
from hjprox.terms.sets import (
    Affine,
    Box,
    HalfSpaces,
    L1Ball,
    L2Ball,
    Monotone,
    NonNegative,
    Simplex,
)
from hjprox.terms.simulator import Simulator

__all__ = [
    "L1",
    "L2",
    "Affine",
    "BlackBox",
    "BlackBoxError",
    "Box",
    "Convolution",
    "Difference",
    "GroupL2",
    "HalfSpaces",
    "Hinge",
    "Huber",
    "ImageGradient",
    "L1Ball",
    "L2Ball",
    "LInf",
    "LeastSquares",
    "Linear",
    "Logistic",
    "Mask",
    "Monotone",
    "NonNegative",
    "Nuclear",
    "Options",
    "Parameter",
    "Plan",
    "Problem",
    "ProblemError",
    "Progress",
    "Quadratic",
    "Quantile",
    "Result",
    "Simplex",
    "Simulator",
    "Status",
    "TotalVariation",
    "prox",
    "solve",
]
