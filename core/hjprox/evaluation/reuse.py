"""Lets separate calls on one evaluator share a loaded black box.

An evaluator ships and loads a black box anew unless a slice carries the same object under the
same number as before. Black boxes count as the same here when their pickles are, so a function
whose data have changed since the last call is shipped again, and never runs stale.
"""

import hashlib
import threading
import weakref

from hjprox.base.shipping import dumps
from hjprox.evaluation.protocol import Evaluator
from hjprox.terms.black_box import BlackBox

# A splitting alternates between two or three proxes. Each that is kept holds memory on workers.
_KEPT = 4
_LOCK = threading.Lock()
_LOADED: dict[int, dict[bytes, tuple[int, BlackBox]]] = {}
"""For each evaluator's `id`: numbers and black boxes by digest, the least recently used first."""


def reused(evaluator: Evaluator, box: BlackBox) -> tuple[int, BlackBox]:
    """The number and the object under which `evaluator` holds this black box, or is to."""
    try:
        digest = hashlib.sha256(dumps(box)).digest()
        weakref.ref(evaluator)
    except Exception:  # If the evaluator needs the pickle too, it reports why there is none.
        return _KEPT, box
    with _LOCK:
        if id(evaluator) not in _LOADED:
            weakref.finalize(evaluator, _LOADED.pop, id(evaluator), None)
        loaded = _LOADED.setdefault(id(evaluator), {})
        if digest in loaded:
            entry = loaded.pop(digest)
        elif len(loaded) < _KEPT:
            entry = len(loaded), box
        else:
            entry = loaded.pop(next(iter(loaded)))[0], box
        loaded[digest] = entry
        return entry
