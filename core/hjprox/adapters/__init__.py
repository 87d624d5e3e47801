"""hjprox inside other libraries' interfaces."""

from hjprox.adapters.fitting import least_squares
from hjprox.adapters.minimize import scipy_method
from hjprox.adapters.proximal import pyproximal_operator

__all__ = ["least_squares", "pyproximal_operator", "scipy_method"]
