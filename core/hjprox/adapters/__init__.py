"""hjprox inside other libraries' interfaces."""

from hjprox.adapters.minimize import scipy_method
from hjprox.adapters.proximal import pyproximal_operator

__all__ = ["pyproximal_operator", "scipy_method"]
