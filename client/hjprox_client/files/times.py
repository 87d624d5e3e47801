"""Dates and times of day as numbers: the time that has passed, in seconds or another unit."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Literal

from hjprox_client.files.errors import FileError

TimeUnit = Literal["s", "min", "h", "d"]

_SECONDS: dict[TimeUnit, int] = {"s": 1, "min": 60, "h": 3600, "d": 86400}
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    r"|\d\d?[- ][a-z]{3,9}[- ]\d\d(?:\d\d)?|[a-z]{3,9} \d\d?,? \d{4}"
)
_CLOCK = (
    r"(?:(?P<hours>\d{1,6}):(?=\d\d(?![.,\d])))?(?P<minutes>[0-5]?\d)"
    r"(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?(?<=[:.,\d]{3})"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
)
_TIME = re.compile(
    rf"(?=.*[-/.: ])(?:(?P<date>{_DATE})(?:$|t|,? +))?(?P<clock>(?=\d+:){_CLOCK})?",
    re.IGNORECASE | re.ASCII,
)
_YEARS = ("%Y", "%y")
_MONTH_FIRST = [f"%m{mark}%d{mark}{year}" for mark in "/-" for year in _YEARS]
_DAY_FIRST = [f"%d{mark}%m{mark}{year}" for mark in "/-." for year in _YEARS]
_SHORT_YEAR_FIRST = ["%y-%m-%d", "%y/%m/%d"]
_BEYOND_DOUBT = [
    *(f"%Y{mark}%m{mark}%d" for mark in "-/."),
    *(f"%d{gap}{month}{gap}{year}" for gap in "- " for month in ("%b", "%B") for year in _YEARS),
    *(f"{month} %d{comma} %Y" for month in ("%b", "%B") for comma in (",", "")),
]
_EVERY_FORM = (*_BEYOND_DOUBT, *_DAY_FIRST, *_MONTH_FIRST, *_SHORT_YEAR_FIRST)


class BadTime(FileError):
    """What is wrong with the cell at `position` of a column of times."""

    def __init__(self, position: int, complaint: str) -> None:
        super().__init__(complaint)
        self.position = position


@lru_cache(maxsize=4096)
def _days(text: str) -> dict[str, datetime]:
    """The date under each form that makes one of it."""
    found = {}
    for form in _EVERY_FORM:
        with suppress(ValueError):
            found[form] = datetime.strptime(text, form)
    return found


def _parts(cell: str) -> re.Match[str] | None:
    found = _TIME.fullmatch(cell)
    return found if found and (not found["date"] or _days(found["date"])) else None


def is_time(cell: str) -> bool:
    return _parts(cell) is not None


def is_bare_date(cell: str) -> bool:
    return bool((found := _parts(cell)) and not found["clock"])


def is_bare_clock(cell: str) -> bool:
    return bool((found := _parts(cell)) and not found["date"])


@dataclass(frozen=True)
class Times:
    """How a column of times is read."""

    unit: TimeUnit | None = None
    since: str | None = None
    """Time zero. Without it, dates count from the column's first, and times of day from 0:00."""
    day_first: bool | None = None

    def read(self, cells: Sequence[str]) -> list[float]:
        parts = [_like_the_first(cell, cells[0], position) for position, cell in enumerate(cells)]
        form = self._form(parts)
        moments = [_moment(part, form) for part in parts]
        if not form:
            _refuse_midnight(moments)
        zero = self._zero(parts[0], form) or (moments[0] if form else datetime.min)
        unit = timedelta(seconds=_SECONDS[self.unit or "s"])
        return [(moment - zero) / unit for moment in moments]

    def _form(self, parts: list[re.Match[str]]) -> str | None:
        """The one way to read all the column's dates. It has none if it holds times of day."""
        if not parts[0]["date"]:
            return None
        orders = {None: _EVERY_FORM, True: _DAY_FIRST, False: _MONTH_FIRST}
        forms = {*_BEYOND_DOUBT, *orders[self.day_first]}
        for position, part in enumerate(parts):
            forms &= _days(part["date"]).keys()
            if not forms:
                raise BadTime(position, "doesn't fit the column's order of day, month and year")
        for position, part in enumerate(parts):
            if len({_days(part["date"])[form] for form in forms}) > 1:
                advice = "give day_first: true or day_first: false"
                raise BadTime(position, f"may start with the day or the month; {advice}")
        return min(forms)

    def _zero(self, first: re.Match[str], form: str | None) -> datetime | None:
        if self.since is None:
            return None
        part = _parts(self.since)
        if part and _kind(part) == _kind(first):
            if form is None:
                return _moment(part, None)
            if forms := {form, *_BEYOND_DOUBT} & _days(part["date"]).keys():
                return _moment(part, min(forms))
        raise FileError(f"since, {self.since!r}, must be a time such as the column's {first[0]!r}")


def _kind(part: re.Match[str]) -> tuple[bool, bool]:
    return bool(part["date"]), bool(part["zone"])


def _like_the_first(cell: str, first: str, position: int) -> re.Match[str]:
    part, model = _parts(cell), _parts(first)
    if part is None or model is None:
        raise BadTime(position, "is not a date or a time" if cell else "has no value")
    if _kind(part) != _kind(model):
        what = "time zone" if bool(part["date"]) == bool(model["date"]) else "date"
        raise BadTime(position, f"and the column's first, {first!r}, must both have a {what}")
    if part["date"] and int(part["hours"] or 0) > 24:
        raise BadTime(position, "is not a time of day")
    return part


def _moment(part: re.Match[str], form: str | None) -> datetime:
    hours = int(part["hours"] or 0)
    if part["half"]:
        hours = hours % 12 + 12 * (part["half"].lower() == "pm")
    seconds = float((part["seconds"] or "0").replace(",", "."))
    clock = timedelta(hours=hours, minutes=int(part["minutes"] or 0), seconds=seconds)
    if form is None:
        return datetime.min + clock
    moment = _days(part["date"])[form] + clock
    if not part["zone"]:
        return moment
    zone = (
        UTC
        if part["zone"].isalpha()
        else datetime.fromisoformat("2000-01-01T00" + part["zone"]).tzinfo
    )
    return moment.replace(tzinfo=zone)


def _refuse_midnight(moments: list[datetime]) -> None:
    for position in range(1, len(moments)):
        if moments[position] < moments[position - 1]:
            raise BadTime(position, "is earlier than the row above; if a day has passed, add dates")
