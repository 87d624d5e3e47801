"""Evaluating black boxes one after another, with no Ray."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Self

from hjprox.evaluation.calling import Caller
from hjprox.evaluation.isolation import IsolatedBox, pack
from hjprox.evaluation.loading import load_functions
from hjprox.evaluation.nursery import Nursery
from hjprox.evaluation.protocol import Outcome, Slice
from hjprox.evaluation.threads import limit_threads, thread_count
from hjprox.terms.black_box import BlackBox


class LocalEvaluator:
    """Calls a function in this process.

    A black box with a `timeout` or a `command` gets a process of its own, since only a process
    can be stopped inside C code, and with its children.
    """

    def __init__(self) -> None:
        self._nursery = Nursery()
        # Holding the box keeps its id from being reused.
        self._loaded: dict[int, tuple[BlackBox, Caller | IsolatedBox]] = {}

    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        for _, group in groupby(range(len(slices)), lambda index: id(slices[index].box)):
            indices = list(group)
            box = slices[indices[0]].box
            call = self._load(box).call
            with limit_threads(thread_count(box)):
                for index in indices:
                    piece = slices[index]
                    yield index, call(piece.points, piece.with_gradient)

    def _load(self, box: BlackBox) -> Caller | IsolatedBox:
        if id(box) not in self._loaded:
            self._loaded[id(box)] = box, self._hold(box)
        return self._loaded[id(box)][1]

    def _hold(self, box: BlackBox) -> Caller | IsolatedBox:
        if box.timeout is None and box.command is None:
            with limit_threads(thread_count(box)):
                function, gradient = load_functions(box, None)
            if function is not None:
                return Caller(box, function, gradient)
        return IsolatedBox(self._nursery, *pack(box))

    def close(self) -> None:
        while self._loaded:
            _, (_, loaded) = self._loaded.popitem()
            if isinstance(loaded, IsolatedBox):
                loaded.close()
        self._nursery.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
