"""Dates and times of day, as they stand in names, headers and logs."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

NO_DATE = datetime(1900, 1, 1)  # the day of a time that has none

_MONTHS = (
    *("jan", "feb", "mar|mär|mrz", "apr", "may|mai", "jun"),
    *("jul", "aug", "sep", "oct|okt", "nov", "dec|dez"),
)
_MONTH = rf"(?<![a-z])(?P<name>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t?ember|ober|z)?"
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_DATES = [
    re.compile(rf"(?<!\d){pattern}", re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}(?P<gap>[-./_ ])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)(?!\d)",
        rf"(?P<day>\d\d?)(?P<gap>[-./_ ])(?P<either>\d\d?)(?P=gap){_YEAR}(?!\d)",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?=(?:\d{{4}}|\d{{6}})?(?!\d))",
        r"(?P<day>\d\d?)(?P<gap>[./])(?P<either>\d\d?)(?P=gap)(?P<year>\d\d)(?= +\d\d?:)",
    )
] + [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?<!\d)(?P<day>\d\d?)[-._ ]*{_MONTH}[-._, ]*{_YEAR}(?!\d)",
        rf"{_MONTH}[-._ ]*(?P<day>\d\d?)[-._, ]+{_YEAR}(?!\d)",
    )
]
_SECOND = r"(?P<second>[0-5]\d(?:[.,]\d+(?![\d.,]*[a-zµμ]{2}))?)"
_HALF = r"[ _-]?(?P<half>[ap])\.?m\.?(?![a-z])"
_CLOCK = (
    rf"(?P<hour>\d\d?)(?:h:?|[-:._ ])(?P<minute>[0-5]\d)(?:(?:m:?|[-:._ ]){_SECOND}s?|m(?![a-z]))?"
)
_PACKED = r"(?P<hour>\d\d)(?P<minute>[0-5]\d)(?P<second>[0-5]\d)?"
_END = r"(?:Z|[-+]\d\d:\d\d)?(?![\da-zµμ%])"
_AFTER_DATE = [
    re.compile(rf"(?:[-_ ,T]|at)*{pattern}", re.IGNORECASE)
    for pattern in (
        rf"{_CLOCK}(?:{_HALF})?{_END}",
        rf"{_PACKED}(?:{_HALF})?{_END}",
        rf"(?P<hour>\d\d?)(?P<minute>[0-5]\d)?{_HALF}",
    )
]
# Without a date, only a colon or "PM" shows that numbers are a time.
_ALONE = [
    re.compile(rf"(?<![\d:]){pattern}", re.IGNORECASE)
    for pattern in (
        rf"(?=\d+:){_CLOCK}(?:{_HALF})?{_END}",
        rf"{_CLOCK}{_HALF}",
        rf"(?P<hour>\d\d?)(?P<minute>[0-5]\d)?{_HALF}",
    )
]


class Moment(NamedTuple):
    """A date or time in a text. A reading is None where there is no such day."""

    day_first: datetime | None
    month_first: datetime | None
    has_time: bool
    span: tuple[int, int]

    @property
    def readings(self) -> list[datetime]:
        return list(dict.fromkeys(filter(None, (self.day_first, self.month_first))))


def moment_in(text: str) -> Moment | None:
    """Find a date, a time of day, or both. Any time zone is ignored."""
    for pattern in _DATES:
        if (date := pattern.search(text)) and any(days := _days(date.groupdict())):
            clock = next(filter(None, (p.match(text, date.end()) for p in _AFTER_DATE)), None)
            if clock and (time := _time(clock.groupdict())) < timedelta(days=1):
                first, second = (day and day + time for day in days)
                return Moment(first, second, True, (date.start(), clock.end()))
            return Moment(days[0], days[1], False, date.span())
    if clock := next(filter(None, (pattern.search(text) for pattern in _ALONE)), None):
        moment = NO_DATE + _time(clock.groupdict())
        return Moment(moment, moment, True, clock.span())
    return None


def consistent_readings(moments: list[Moment]) -> list[list[datetime]]:
    """Return the ways to read all moments alike: with the day first, or the month."""
    ways = ([m.day_first for m in moments], [m.month_first for m in moments])
    whole = [list(filter(None, way)) for way in ways if all(way)]
    return whole[:1] if whole[:1] == whole[1:] else whole


def _days(parts: dict[str, str]) -> list[datetime | None]:
    year, day = int(parts["year"]) + 2000 * (len(parts["year"]) == 2), int(parts["day"])
    if name := parts.get("name"):
        month = next(n for n, names in enumerate(_MONTHS, 1) if name.lower() in names.split("|"))
    else:
        month = int(parts.get("month") or parts["either"])
    days: list[datetime | None] = [None, None]
    # Nobody who writes the month first parts it with points.
    may_swap = "either" in parts and parts["gap"] != "."
    for index, pair in enumerate([(month, day), (day, month) if may_swap else (month, day)]):
        with suppress(ValueError):
            days[index] = datetime(year, *pair)
    return days


def _time(parts: dict[str, str]) -> timedelta:
    hour = int(parts["hour"])
    if half := parts.get("half"):
        hour = hour % 12 + 12 * (half.lower() == "p")
    seconds = float((parts.get("second") or "0").replace(",", "."))
    return timedelta(hours=hour, minutes=int(parts["minute"] or 0), seconds=seconds)
