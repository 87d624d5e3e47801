"""One thread count for a black box wherever it runs, since BLAS's rounding depends on it."""

import sys
from contextlib import AbstractContextManager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

from hjprox.terms.simulator import Costly

_VARIABLES = (
    "BLIS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def thread_count(box: Costly) -> int:
    return max(1, int(box.resources.get("CPU", 1)))


def thread_variables(threads: int) -> dict[str, str]:
    """The environment that limits programs, and libraries that are not loaded yet."""
    return dict.fromkeys(_VARIABLES, str(threads))


def limit_threads(threads: int) -> AbstractContextManager[object]:
    """Limit the loaded libraries from now on, and restore them when the context is left."""
    limit: AbstractContextManager[object] = _controller(len(sys.modules)).limit(limits=threads)
    return limit


@lru_cache(maxsize=1)
def _controller(modules_loaded: int) -> ThreadpoolController:
    # Finding the libraries takes milliseconds, so it is done again only after an import.
    return ThreadpoolController()
