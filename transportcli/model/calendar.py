"""The dates that correspond to values of t, in a case that sets time.start."""

from __future__ import annotations

from datetime import datetime, timedelta
from typing import NamedTuple

_DAY, _MINUTE, _MILLISECOND = 86400.0, 60.0, 1e-3  # in seconds
_ROUND_OFF = 1e-9  # relative: an interval this close to a day or a minute counts as one


class Calendar(NamedTuple):
    """Dates are clock times in the time zone of `start`, with no change for daylight saving."""

    start: datetime  # the date of t = 0
    seconds: float  # in one unit of t

    def date(self, time: float) -> datetime:
        """The clock time at `time`, without its zone. Raises OverflowError beyond the year 9999."""
        return self.start.replace(tzinfo=None) + timedelta(seconds=time * self.seconds)

    def time(self, date: datetime) -> float:
        elapsed = date.replace(tzinfo=None) - self.start.replace(tzinfo=None)
        return elapsed.total_seconds() / self.seconds

    def text(self, time: float, resolution: float) -> str:
        """The date in ISO order, with enough digits to tell apart times `resolution` apart."""
        gap = resolution * self.seconds * (1 + _ROUND_OFF)
        if gap >= _DAY:  # The millisecond keeps round-off from moving midnight to the day before.
            return self.date(time + _MILLISECOND / self.seconds).date().isoformat()
        if gap >= _MINUTE:
            last_digit, name = _MINUTE, "minutes"
        else:
            last_digit, name = (1.0, "seconds") if gap >= 1 else (_MILLISECOND, "milliseconds")
        # `isoformat` truncates, so half of the last digit is added to round it.
        return self.date(time + last_digit / 2 / self.seconds).isoformat(" ", name)

    @property
    def zone(self) -> str:
        """Such as "UTC+02:00", or "" if time.start names none."""
        return self.start.tzname() or ""

    @property
    def origin(self) -> str:
        """The date of t = 0 in full."""
        text = self.date(0).isoformat(" ").removesuffix(":00").removesuffix(" 00:00")
        return f"{text} {self.zone}".rstrip()
