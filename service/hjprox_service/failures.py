"""What the service reads in a failed evaluation: whether it is one, its kind and its gist."""

import re

import numpy as np

from hjprox.evaluation.protocol import Outcome

# A word with a digit or a slash is a value, a time or a scratch folder, which differ each time.
_PARTICULAR = re.compile(r"[\d/]")


def has_worked(outcome: Outcome) -> bool:
    """Some function that catches its own errors returns NaN or infinity, so those count too."""
    return not outcome.errors and bool(np.isfinite(outcome.values).any())


def report_of(failure: Outcome) -> str:
    return next(iter(failure.errors.values()), "no finite value was returned")


def kind_of(failure: Outcome) -> frozenset[str]:
    """The same for failures that have one cause, at whatever point."""
    return frozenset(word for word in report_of(failure).split() if not _PARTICULAR.search(word))


def gist(report: str, length: int) -> str:
    """A report in at most `length` characters. A traceback starts from its exception."""
    if len(report) <= length:
        return report
    lines = [line for line in report.splitlines() if line[:1].strip()]
    text = " ".join(line for line in lines if not line.startswith(("Traceback (", "[...]")))
    return text if 0 < len(text) <= length else f"{(text or report)[: length - 3]}..."
