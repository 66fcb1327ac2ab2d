"""Keeps ticks open after a silence or an outage, so that the first gateway to return does not make the others late.

Gateways usually share partitions, so the wait is for devices: each that was present before holds ticks at its own time.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .census import Census
from .quorum import NO_TIME

# A wait ends early rather than keep more than this open.
_MOST_READINGS = 2_000_000
_MOST_READINGS_A_DEVICE = 20
_MOST_TICKS = 10_000


@dataclass
class _Wait:
    # Devices heard since this wall time are waited for.
    present_since: int
    # The census's count of readings when the trouble was noticed.
    readings: int
    # Had a silence gone on, the wall clock would have closed the ticks before this time. They wait for nobody.
    closing_anyway: int = NO_TIME
    # Wall times. The wait begins once readings have moved the stream's time on.
    began_at: int | None = None
    until: int = NO_TIME


class Comeback:
    def __init__(self, census: Census, idle: int, patience: int, tick: int) -> None:
        self._census, self._idle, self._patience, self._tick = census, idle, patience, tick
        self._wait: _Wait | None = None
        self._moved_at = self._interrupted_at = NO_TIME

    def moved(self, at: int) -> None:
        """The fleet's time has moved on."""
        self._moved_at = at
        self._begin()

    def give_up(self) -> None:
        self._wait = None

    def interrupted(self, at: int) -> None:
        """Until this wall time, producers may have had to hold their readings back."""
        self._interrupted_at = max(self._interrupted_at, at)
        if wait := self._expect():
            wait.began_at, wait.closing_anyway = None, NO_TIME

    def look(self, read_to: int, closing_anyway: int) -> None:
        """All that was written by the wall time `read_to` has been read."""
        if self._wait and self._wait.began_at is not None:
            most = max(_MOST_READINGS, _MOST_READINGS_A_DEVICE * self._census.size)
            if read_to <= self._wait.until and self._census.readings - self._wait.readings <= most:
                return
            self._wait = None
        if read_to - max(self._moved_at, self._interrupted_at) >= self._idle and (wait := self._expect()):
            wait.closing_anyway, wait.readings = closing_anyway, self._census.readings

    def hear(self, devices: NDArray[np.int32], times: NDArray[np.int64], at: int, overdue: int) -> None:
        """A backlog that is still coming in prolongs the wait. Call this before the census hears the readings."""
        census, wait = self._census, self._wait
        if wait is None or wait.began_at is None or at > wait.until:
            return
        census.make_room(devices)
        devices, times = devices[behind := times < overdue], times[behind]
        heard_at = census.heard_at[devices]
        returning = (heard_at >= wait.present_since) & (heard_at < wait.began_at)
        # A clock that is merely slow keeps step with the wall clock, whereas a backlog gains on it.
        gaining = (times - census.newest[devices]) // 2 > at - heard_at
        if (returning | gaining).any():
            wait.until = min(at + self._idle, wait.began_at + self._patience)

    def ceiling(self, due: int, grace: int) -> int:
        """The time before which ticks may close, when all before `due` otherwise would."""
        self._begin()
        census, wait = self._census, self._wait
        if wait is None or wait.began_at is None or due <= wait.closing_anyway:
            return due
        slowest = int(census.newest.min(where=census.heard_at >= wait.present_since, initial=due + grace))
        return max(slowest - grace, wait.closing_anyway, due - _MOST_TICKS * self._tick)

    def state(self) -> dict[str, Any]:
        return {"moved_at": self._moved_at, "wait": self._wait and asdict(self._wait)}

    def restore(self, state: dict[str, Any]) -> None:
        self._moved_at, self._wait = state["moved_at"], state["wait"] and _Wait(**state["wait"])

    def _expect(self) -> _Wait | None:
        if self._wait is None and self._moved_at > NO_TIME:
            self._wait = _Wait(self._moved_at - self._patience, self._census.readings)
        return self._wait

    def _begin(self) -> None:
        if (wait := self._wait) and wait.began_at is None and self._census.readings > wait.readings:
            wait.began_at = max(self._census.last_heard_at, self._interrupted_at)
            wait.until = wait.began_at + self._idle
