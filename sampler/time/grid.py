"""Where ticks begin and end. Nothing else divides a time by the length of a tick.

A tick begins when the clocks of --day-zone first show a multiple of its length, counted from their 1 January 1970.
Only the part of a clock change that is no whole number of ticks moves the grid. So a change of an hour leaves hourly
ticks as they are, and makes one daily tick last 23 or 25 hours. Since what remains of a change is less than a tick,
no tick is empty, and ticks have consecutive numbers.
"""

from functools import cache
from itertools import pairwise
from typing import TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ...schemas.sampling import TickSettings
from ...schemas.times import micros
from .days import DayZone, clock_changes

Times = TypeVar("Times", int, NDArray[np.int64])

_EVER = np.iinfo(np.int64).min


class TickGrid:
    """Times are microseconds since the epoch. Each method takes one time, or an array of them."""

    def __init__(self, length: int, zone: str = "UTC") -> None:
        # The usual length, which is that of all ticks but those in which clocks change.
        self.length, self.zone = length, zone
        days = DayZone.named(zone)
        first, changes = clock_changes(days.zone) if days.offset is None else (days.offset, [])
        # Each era has its first instant, its offset, and the number of the last tick that began before it.
        eras = [(_EVER, first % length, _EVER)]
        for time, size in changes:
            if shift := size % length if size > 0 else -(-size % length):
                _, offset, floor = eras[-1]
                eras.append((time, offset + shift, max(floor, (time - 1 + offset) // length)))
        self.eras = eras
        # No tick lasts longer.
        self.longest = length + max([0, *(then[1] - now[1] for then, now in pairwise(eras))])
        self._since, self._offsets, self._floors = np.array(eras, np.int64).T.copy()
        self._offset = eras[0][1] if len(eras) == 1 else None

    @staticmethod
    def of(settings: TickSettings) -> "TickGrid":
        return _shared(micros(settings.tick), settings.day_zone)

    def number(self, times: Times) -> Times:
        """Of the tick that holds each time. The next tick has the next number."""
        if self._offset is not None:
            return cast(Times, (times + self._offset if self._offset else times) // self.length)
        era = np.searchsorted(self._since, _bounded(times), "right") - 1
        return _like(times, np.maximum((_bounded(times) + self._offsets[era]) // self.length, self._floors[era]))

    def start_of(self, numbers: Times) -> Times:
        """Of the tick with each number."""
        if self._offset is not None:
            return cast(Times, numbers * self.length - self._offset if self._offset else numbers * self.length)
        within = _bounded(numbers, _FAR // self.length)
        era = np.searchsorted(self._floors, within) - 1
        return _like(numbers, np.maximum(within * self.length - self._offsets[era], self._since[era]))

    def start(self, times: Times) -> Times:
        """Of the tick that holds each time."""
        return self.start_of(self.number(times))

    def end(self, times: Times) -> Times:
        """Of the tick that holds each time, which is the start of its successor."""
        return self.after(times, 1)

    def after(self, times: Times, ticks: int) -> Times:
        """The start of the tick that lies so many after the one that holds each time, or before it if negative."""
        return self.start_of(cast(Times, self.number(times) + ticks))

    @property
    def is_plain(self) -> bool:
        """Whether the ticks are those of UTC from 1970 on."""
        return self.has_ticks_of(TickGrid(self.length))

    def has_ticks_of(self, finer: "TickGrid") -> bool:
        """Whether each tick is made of whole ticks of `finer`, from 1970 on."""
        if self.length % finer.length:
            return False
        changes = np.concatenate([[0], self._since[self._since > 0], finer._since[finer._since > 0]])
        starts = np.concatenate([self.after(changes, ticks) for ticks in (0, 1, 2)])
        return bool(((finer.start(starts) == starts) | (starts < 0)).all())


# Times that stand for "never" and "for ever" lie beyond this, and must not overflow.
_FAR = 1 << 62


def _bounded(given: int | NDArray[np.int64], most: int = _FAR) -> int | NDArray[np.int64]:
    return np.clip(given, -most, most) if isinstance(given, np.ndarray) else max(-most, min(given, most))


def _like(given: Times, result: np.ndarray) -> Times:
    return cast(Times, result if isinstance(given, np.ndarray) else int(result))


_shared = cache(TickGrid)


def as_grid(ticks: TickGrid | int) -> TickGrid:
    """A mere length stands for the ticks of UTC."""
    return ticks if isinstance(ticks, TickGrid) else _shared(ticks)
