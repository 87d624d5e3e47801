"""Tells a point that fails from a black box that is down, and waits for one that is down.

A run must see the failures of a region where its simulator breaks, and none of those from the
hour when a licence server was away. So a failure is held back until it has been put to two tests,
outside the run's count:

1. A point that has worked is evaluated again. If that fails too, the black box is down. It is
   tried with growing pauses, and once it works the failed points are evaluated afresh.
2. The failed point is evaluated again, since a short outage may be over already.

A kind of failure that has come through both belongs to its points. It is passed on untested from
then on, unless a whole batch fails.

Two sorts of failure can be doubted only after they were passed on: those from before any point had
worked, and untested ones just before an outage that looks like them. If such a point works later,
the run is taken back to it.
"""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hjprox import BlackBoxError
from hjprox.base.arrays import Array
from hjprox.evaluation.protocol import Evaluator, Outcome, Slice
from hjprox_client.models import OUTAGE
from hjprox_service.coordinator import metrics
from hjprox_service.errors import ServiceError
from hjprox_service.failures import gist, has_worked, kind_of, report_of

# Each pause is a tenth of the wait so far, so a job idles for at most that share of an outage.
_PAUSE_SHARE = 0.1
_SHORTEST_PAUSE = 0.25
_LONGEST_PAUSE = 60.0
# An outage may leave a loaded black box broken, with a dead connection say. So after this long each
# try loads it afresh, which would be a waste on a mere hiccup.
_RELOAD_SECONDS = 10.0
# They are tried in turn, lest one that only just worked, within its timeout say, feign an outage.
WITNESSES = 4
# Failures whose wording never repeats would otherwise all be paid for twice.
_MOST_CONFIRMATIONS = 16
_GIST_CHARACTERS = 200

_Failures = dict[int, Outcome]
_Kind = frozenset[str]


class OutageError(ServiceError):
    """The black box stayed down for longer than a job waits."""


class Misled(Exception):
    """A failure that the run was told of has passed, so the run must go back to that evaluation."""

    def __init__(self, term: int, serial: int) -> None:
        super().__init__(term, serial)
        self.term, self.serial = term, serial


@dataclass
class _Experience:
    """What one black box has shown."""

    worked: deque[tuple[Slice, Array]] = field(default_factory=lambda: deque(maxlen=WITNESSES))
    """The latest calls that worked, with their values."""
    trusted: deque[list[tuple[Slice, _Kind]]] = field(default_factory=lambda: deque(maxlen=2))
    """For this batch and the one before: the failures of a known kind, which were not tested."""
    doubted: list[Slice] = field(default_factory=list)
    """Failures that were passed on, and are to be evaluated again once the black box works."""
    lasting: set[_Kind] = field(default_factory=set)
    passing: set[_Kind] = field(default_factory=set)
    confirmations: int = 0

    def expects(self, failure: Outcome) -> bool:
        kind = kind_of(failure)
        return kind in self.lasting and kind not in self.passing

    def note_outage(self, kind: _Kind) -> None:
        self.passing.add(kind)
        self.doubted += [piece for batch in self.trusted for piece, its in batch if its == kind]
        self.trusted.clear()
        self.trusted.append([])

    def suspects(self, failures: _Failures) -> list[int]:
        """Every failure of a kind that has been seen to pass, and one of each new kind."""
        chosen, known = [], set(self.lasting)
        for index, failure in sorted(failures.items()):
            kind = kind_of(failure)
            is_new = kind not in known and self.confirmations < _MOST_CONFIRMATIONS
            if is_new or kind in self.passing:
                chosen.append(index)
                known.add(kind)
        return chosen

    def witness(self, like: Slice) -> Slice:
        """One point that has worked, for the black box as `like` has it."""
        piece, values = self.worked[-1]
        row = int(np.isfinite(values).sum(axis=1).argmax())
        return replace(piece, box=like.box, points=piece.points[row : row + 1])


class PatientEvaluator:
    def __init__(
        self,
        inner: Evaluator,
        patience: float,
        pause: Callable[[float], None],
        log: logging.LoggerAdapter[logging.Logger],
    ) -> None:
        """It waits for `patience` seconds, through `pause`, which raises to cut the wait short."""
        self._inner, self._patience, self._pause, self._log = inner, patience, pause, log
        self._terms: dict[int, _Experience] = defaultdict(_Experience)
        self._down_since: float | None = None
        self.waiting = ""
        """Why no progress is being made, during an outage."""

    def remember(self, piece: Slice, outcome: Outcome) -> None:
        """Take note of a call that worked."""
        self._terms[piece.term].worked.append((piece, outcome.values))

    def evaluate(self, slices: Sequence[Slice]) -> Iterator[tuple[int, Outcome]]:
        seen = {term: self._terms[term] for term in sorted({piece.term for piece in slices})}
        for experience in seen.values():
            experience.trusted.append([])
        held: dict[int, _Failures] = {}
        working: set[int] = set()
        for index, outcome in self._inner.evaluate(slices):
            piece = slices[index]
            if has_worked(outcome):
                self.remember(piece, outcome)
                working.add(piece.term)
            elif piece.term in working and seen[piece.term].expects(outcome):
                seen[piece.term].trusted[-1].append((piece, kind_of(outcome)))
            else:
                held.setdefault(piece.term, {})[index] = outcome
                continue
            yield index, outcome
        for term, failures in held.items():
            yield from self._test(slices, failures, is_up=term in working)
        for term, experience in seen.items():
            if experience.worked and experience.doubted:
                self._resolve_doubts(term)

    def works_now(self, failed: Slice) -> bool:
        """Whether a call that failed works once the black box is up. Some call must have worked."""
        self._down_since = None
        self._wait_until_up(failed)
        return has_worked(self._once(failed))

    def _resolve_doubts(self, term: int) -> None:
        doubted, self._terms[term].doubted = self._terms[term].doubted, []
        if cured := [doubted[i].serial for i, _ in self._again(doubted, range(len(doubted)))]:
            raise Misled(term, min(cured))

    def _test(
        self, slices: Sequence[Slice], failures: _Failures, is_up: bool
    ) -> Iterator[tuple[int, Outcome]]:
        """Yields for each of one black box's failures either itself, or what replaces it."""
        first = slices[min(failures)]
        seen, self._down_since = self._terms[first.term], None
        if not (seen.worked or seen.doubted):
            seen.doubted.append(first)
        while (
            seen.worked and failures and not (is_up and all(map(seen.expects, failures.values())))
        ):
            if self._wait_until_up(first):
                failures = yield from self._again(slices, failures)
                continue
            if not (suspects := seen.suspects(failures)):
                break
            is_up = True
            yield from self._confirm(slices, failures, suspects)
        seen.trusted[-1] += [(slices[index], kind_of(each)) for index, each in failures.items()]
        yield from failures.items()

    def _confirm(
        self, slices: Sequence[Slice], failures: _Failures, suspects: list[int]
    ) -> Iterator[tuple[int, Outcome]]:
        """Evaluates the suspects again, and takes from `failures` those that this settles."""
        seen = self._terms[slices[suspects[0]].term]
        repeated = yield from self._again(slices, suspects)
        cured = {kind_of(failures.pop(index)) for index in suspects if index not in repeated}
        seen.passing |= cured
        for index, second in repeated.items():
            kind = kind_of(failures[index])
            # With fewer licences than workers, each round gets some further.
            if kind in cured:
                continue
            seen.confirmations += 1
            if kind == kind_of(second):
                seen.lasting.add(kind)
            yield index, failures.pop(index)

    def _again(
        self, slices: Sequence[Slice], indices: Iterable[int]
    ) -> Generator[tuple[int, Outcome], None, _Failures]:
        """Yields the calls that work this time, and returns the others."""
        chosen, failures = sorted(indices), {}
        for place, outcome in self._inner.evaluate([slices[index] for index in chosen]):
            metrics.RETRIED.inc(len(outcome.values))
            if has_worked(outcome):
                self._down_since = None
                yield chosen[place], outcome
            else:
                failures[chosen[place]] = outcome
        return failures

    def _once(self, piece: Slice) -> Outcome:
        metrics.RETRIED.inc(len(piece.points))
        ((_, outcome),) = self._inner.evaluate([piece])
        return outcome

    def _trouble(self, like: Slice) -> str | None:
        """What goes wrong at a point that has worked, if anything does."""
        seen = self._terms[like.term]
        try:
            outcome = self._once(seen.witness(like))
        except BlackBoxError as error:  # A class may take its licence as it is set up.
            return str(error)
        if has_worked(outcome):
            return None
        seen.note_outage(kind_of(outcome))
        seen.worked.rotate()
        return report_of(outcome)

    def _wait_until_up(self, like: Slice) -> bool:
        """Returns whether the black box was down."""
        was_down = False
        try:
            while trouble := self._trouble(like):
                self._down_since = self._down_since or time.monotonic()
                waited = time.monotonic() - self._down_since
                if waited >= self._patience:
                    raise OutageError(
                        f"Evaluations failed for {waited:.0f} s, even at points that had worked. "
                        "None of those failures counts, so resume the job once their cause is "
                        f"mended. The last: {trouble}"
                    )
                self.waiting = (
                    f"{OUTAGE}. The job will retry them for up to {self._patience:g} s. "
                    f"{gist(trouble, _GIST_CHARACTERS)}"
                )
                if not was_down:
                    self._log.warning("job waits, since its black box is down")
                was_down = True
                pause = min(max(_PAUSE_SHARE * waited, _SHORTEST_PAUSE), _LONGEST_PAUSE)
                self._pause(min(pause, self._patience - waited))
                if waited >= _RELOAD_SECONDS:  # An evaluator takes another object for a new one.
                    like = replace(like, box=like.box.model_copy())
        finally:
            self.waiting = ""
        if was_down:
            self._log.info("job goes on, since its black box works again")
        return was_down
