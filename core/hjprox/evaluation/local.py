"""Evaluating black boxes one after another, with no Ray."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Self

from hjprox.evaluation.calling import Caller
from hjprox.evaluation.fork_server import ForkServer
from hjprox.evaluation.isolation import IsolatedBox, pack
from hjprox.evaluation.loading import load_functions
from hjprox.evaluation.protocol import Outcome, Slice
from hjprox.evaluation.threads import limit_threads, thread_count
from hjprox.terms.simulator import Costly


class LocalEvaluator:
    """Calls a function in this process.

    A black box with a `timeout` or a `command` gets a process of its own, since only a process
    can be stopped inside C code, and with its children. So does a name from the `objectives`
    folder, which leaves this process's import path alone.
    """

    def __init__(self, objectives: Path | None = None) -> None:
        self._objectives = objectives.absolute() if objectives else None
        self._fork_server = ForkServer()
        self._loaded: dict[int, tuple[Costly, Caller | IsolatedBox]] = {}

    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        for term, indices in groupby(range(len(slices)), lambda index: slices[index].term):
            group = list(indices)
            box = slices[group[0]].box
            call = self._load(term, box).call
            with limit_threads(thread_count(box)):
                for index in group:
                    piece = slices[index]
                    yield index, call(piece.points, piece.with_gradient)

    def _load(self, term: int, box: Costly) -> Caller | IsolatedBox:
        if term in self._loaded and self._loaded[term][0] is not box:
            self._unload(term)
        if term not in self._loaded:
            self._loaded[term] = box, self._hold(box)
        return self._loaded[term][1]

    def _hold(self, box: Costly) -> Caller | IsolatedBox:
        named = isinstance(box.function, str) or isinstance(box.gradient, str)
        if box.command or box.timeout or (named and self._objectives):
            return IsolatedBox(self._fork_server, *pack(box, self._objectives), echo=True)
        with limit_threads(thread_count(box)):
            return Caller(box, load_functions(box, None))

    def _unload(self, term: int) -> None:
        _, loaded = self._loaded.pop(term)
        if isinstance(loaded, IsolatedBox):
            loaded.close()

    def close(self) -> None:
        for term in list(self._loaded):
            self._unload(term)
        self._fork_server.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
