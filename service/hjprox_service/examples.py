"""The simulator of the page's example fit. Any token may name it, so it takes no `params`."""

import time

import numpy as np

from hjprox.base.arrays import Array

_MINUTES = np.arange(0.0, 61.0, 2.0)
# A real simulator takes its time, and so the fit can be watched.
_SECONDS_A_RUN = 0.15


def cooling(p: dict[str, float]) -> dict[str, Array]:
    """A casting's temperature every two minutes, as it loses heat to the air and by radiation."""
    from scipy.integrate import solve_ivp

    def slope(_: float, kelvin: Array) -> Array:
        room = p["room"] + 273.15
        result: Array = -p["convection"] * (kelvin - room) - p["radiation"] * (kelvin**4 - room**4)
        return result

    time.sleep(_SECONDS_A_RUN)
    span, start = (0, _MINUTES[-1]), [p["initial"] + 273.15]
    run = solve_ivp(slope, span, start, "LSODA", t_eval=_MINUTES, rtol=1e-10, atol=1e-10)
    return {"temperature": run.y[0] - 273.15}
