"""Dates and times of day, as seconds since the first of them."""

import re
from datetime import UTC, datetime

_CLOCK = re.compile(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_DATED = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4}),?(?:\s+(.+))?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(
    rf"(?:(\d\d?)[- ])?({'|'.join(_MONTHS)})[a-z]*[- ](?:(\d\d?),? )?(\d{{4}})", re.IGNORECASE | re.ASCII
)
_UNREADABLE = "is neither a number nor a timestamp such as 2024-03-01 14:05:00"


class Timestamps:
    """Whether 01/02/2024 is in January or February matters only when the date changes, and that settles it:
    read the wrong way round, the next day is a month later."""

    def __init__(self) -> None:
        self._first_s: dict[str, float] = {}  # by each order of day and month that still fits
        self._elapsed_s = 0.0

    def read(self, text: str) -> float:
        """Raises ValueError with the cause."""
        readings = _readings(" ".join(text.split()))
        self._first_s = self._first_s or readings
        elapsed = {order: at_s - self._first_s[order] for order, at_s in readings.items() if order in self._first_s}
        if not elapsed:
            raise ValueError("is not written like the times before it")
        self._elapsed_s = min(elapsed.values(), key=lambda seconds: abs(seconds - self._elapsed_s))
        self._first_s = {order: self._first_s[order] for order in elapsed if elapsed[order] == self._elapsed_s}
        return round(self._elapsed_s, 4)


def _readings(text: str) -> dict[str, float]:
    """The time in seconds, by each way in which it can be read."""
    if clock := _CLOCK.fullmatch(text):
        if not (clock[3] or clock[4]):
            raise ValueError("could be hours and minutes, or minutes and seconds; write H:MM:SS")
        return {"clock": _clock_s(clock)}
    try:
        moment = datetime.fromisoformat(text.replace(" UTC", "Z"))
        return {"zoned" if moment.tzinfo else "ymd": moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()}
    except ValueError:
        pass
    if named := _NAMED_MONTH.match(text):
        text = f"{named[4]}-{_MONTHS.index(named[2].lower()) + 1}-{named[1] or named[3]}{text[named.end() :]}"
    dated = _DATED.fullmatch(text)
    clock = _CLOCK.fullmatch(dated[5] or "0:00") if dated else None
    if not (dated and clock and int(clock[1]) < 24):
        raise ValueError(_UNREADABLE)
    first, second, third = int(dated[1]), int(dated[3]), int(dated[4])
    year = third + 2000 if third < 100 else third
    dates = {"dmy": (year, second, first), "mdy": (year, first, second)}
    if len(dated[1]) == 4:
        dates = {"ymd": (first, second, third)}
    readings = {}
    for order, date in dates.items():
        try:
            readings[order] = datetime(*date, tzinfo=UTC).timestamp() + _clock_s(clock)
        except ValueError:
            continue
    if not readings:
        raise ValueError(_UNREADABLE)
    return readings


def _clock_s(clock: re.Match[str]) -> float:
    hours = int(clock[1])
    if clock[4]:
        hours = hours % 12 + (12 if clock[4].lower() == "pm" else 0)
    return hours * 3600 + int(clock[2]) * 60 + float((clock[3] or "0").replace(",", "."))
