"""Where days begin: the zone of --day-zone."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, tzinfo
from functools import cache
from typing import Self

import numpy as np

from ...schemas.spelled_times import zone_named
from ...schemas.times import DAY, SECOND, micros, to_datetime

# Outside these years, clocks are taken to stay as they were.
_KNOWN = range(micros(datetime(1900, 1, 1)), micros(datetime(2100, 1, 1)), 4 * DAY)


@cache
def clock_changes(zone: tzinfo) -> tuple[int, list[tuple[int, int]]]:
    """The zone's first offset, and the time and size of each change. zoneinfo has no list of them."""

    def offset(time: int) -> int:
        return round(datetime.fromtimestamp(time // SECOND, zone).utcoffset().total_seconds()) * SECOND  # pyright: ignore

    offsets, changes = [offset(time) for time in _KNOWN], []
    for place in np.flatnonzero(np.diff(offsets)).tolist():
        before, after = _KNOWN[place] // SECOND, _KNOWN[place + 1] // SECOND
        while after - before > 1:
            middle = (before + after) // 2
            before, after = (middle, after) if offset(middle * SECOND) == offsets[place] else (before, middle)
        changes.append((after * SECOND, offsets[place + 1] - offsets[place]))
    return offsets[0], changes


@dataclass(frozen=True)
class DayZone:
    """Times are microseconds since the epoch."""

    zone: tzinfo = UTC

    @classmethod
    def named(cls, name: str) -> Self:
        return cls(zone_named(name))

    @property
    def offset(self) -> int | None:
        """How far its clocks are ahead of UTC, or None if that has ever changed."""
        fixed = self.zone.utcoffset(None)
        return None if fixed is None else micros(fixed)

    def day_of(self, time: int) -> date:
        return to_datetime(time).astimezone(self.zone).date()

    def start_of(self, day: date) -> int:
        """The day's first instant, also where clocks skip or repeat midnight."""
        return micros(datetime.combine(day, datetime.min.time(), self.zone))

    def sql_day_of(self, time: str) -> str:
        """DuckDB's expression for the DATE of the TIMESTAMPTZ expression `time`, in a session of any zone."""
        if self.offset is None:
            return f"timezone({self._literal}, {time})::DATE"
        # ICU refuses +05:30, and reads UTC+05:30 as five hours.
        return f"make_timestamp(epoch_us({time}) + {self.offset})::DATE"

    @property
    def _literal(self) -> str:
        return "'" + str(self.zone).replace("'", "''") + "'"
