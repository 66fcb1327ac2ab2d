"""What more than a tenth of the fleet has reached, so that a gateway's worth of wrong clocks moves nothing.

`quorum` follows the three devices that are furthest ahead, which is enough below thirty devices. This module follows
every device, and puts a ceiling on the times that those three can grant.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..compiled import Array, kernel
from .quorum import ABSENT_AFTER, NO_TIME, QUORUM

_NO_CEILING = -NO_TIME
# A count costs time for each device. A larger fleet than this is counted again only once half of it has spoken,
# or this many microseconds have passed for each device.
_SMALL_FLEET = 4_000
_WALL_A_DEVICE = 1

_Ints = NDArray[np.int64]
_Devices = NDArray[np.int32]


def _newest(times: _Ints, rank: int) -> int:
    return int(np.partition(times, -rank)[-rank]) if len(times) >= rank else NO_TIME


@kernel
def _note(devices: Array, times: Array, at: int, newest: Array, heard_at: Array) -> int:
    """Moves the readings that are news to the front, and counts them. A clock that has stopped only repeats itself."""
    news = 0
    for row in range(len(devices)):
        device, time = devices[row], times[row]
        if time != newest[device]:
            newest[device], heard_at[device] = max(newest[device], time), at
            devices[news], times[news] = device, time
            news += 1
    return news


@kernel
def _keep_newest(devices: Array, times: Array, marks: Array, oldest_mark: int, places: Array) -> int:
    """Moves each device's newest recent reading to the front, and counts them. `places` may begin with anything."""
    kept = 0
    for row in range(len(devices)):
        device, place = devices[row], places[devices[row]]
        if marks[row] <= oldest_mark:
            continue
        if not (0 <= place < kept and devices[place] == device):
            places[device] = place = kept
            kept += 1
        elif times[row] < times[place]:
            continue
        devices[place], times[place], marks[place] = device, times[row], marks[row]
    return kept


class _Vanguard:
    """The devices furthest ahead in one partition: up to two quorums, among those in its last readings."""

    def __init__(self) -> None:
        self.readings, self.reached = 0, NO_TIME
        # Devices, their times, and the partition's count of readings when each came. The first part is sorted out.
        self._parts = [(np.empty(0, np.int32), np.empty(0, np.int64), np.empty(0, np.int64))]
        self._unsorted = 0

    @property
    def members(self) -> tuple[_Devices, _Ints]:
        """As of the last `sort`."""
        return self._parts[0][:2]

    @property
    def is_due(self) -> bool:
        """Sorting no sooner than this costs each reading the same in a fleet of any size."""
        return self._unsorted >= len(self._parts[0][0]) - _SMALL_FLEET

    def add(self, devices: _Devices, times: _Ints, readings: int) -> None:
        self.readings += readings
        self._parts.append((devices, times, np.full(len(times), self.readings)))
        self._unsorted += len(times)

    def sort(self, quorum: int, window: int, scratch: _Ints) -> None:
        """Sort the members out, and bring `reached` up to date."""
        if len(self._parts) == 1:
            return
        devices, times, marks = map(np.concatenate, zip(*self._parts, strict=True))
        best = np.arange(_keep_newest(devices, times, marks, self.readings - window, scratch))
        if len(best) > 2 * quorum:
            best = np.argpartition(times[best], -2 * quorum)[-2 * quorum :]
        self._parts, self._unsorted = [(devices[best], times[best], marks[best])], 0
        if len(best) >= quorum or (len(best) and self.readings > window):
            self.reached = _newest(times[best], min(quorum, len(best)))


class Census:
    def __init__(self, idle: int, patience: int) -> None:
        """A device is present until the others have gone on without it for `patience`."""
        self._idle, self._patience = idle, patience
        # Each device's newest time, and the wall time at which it last sent a new one.
        self.newest = self.heard_at = self._scratch = np.empty(0, np.int64)
        self.size = self.readings = 0
        self.last_heard_at = NO_TIME
        self._vanguards: defaultdict[int, _Vanguard] = defaultdict(_Vanguard)
        # The fleet's time as last counted, and the readings and wall time of that count and of its last rise.
        self._time, self._counted, self._counted_at, self._rose = NO_TIME, 0, NO_TIME, 0
        self._in_backlog = NO_TIME
        # From this wall time on, fewer devices than a quorum may agree on a time.
        self._make_do_from = NO_TIME
        self._making_do = False

    @property
    def fleet_time(self) -> int:
        return max(self._time, self._in_backlog) if self._quorum > QUORUM else _NO_CEILING

    @property
    def _quorum(self) -> int:
        return self.size // 10 + 1

    @property
    def _window(self) -> int:
        return max(ABSENT_AFTER, 4 * self._quorum)

    def make_room(self, devices: NDArray[np.int32]) -> None:
        if (missing := int(devices.max()) + 1 - len(self.newest)) > 0:
            unheard = np.full(max(missing, self.size - len(self.newest)), NO_TIME)
            self.newest, self.heard_at = np.append(self.newest, unheard), np.append(self.heard_at, unheard)
            self._scratch = np.empty_like(self.newest)

    def hear(self, partition: int, devices: NDArray[np.int32], times: _Ints, at: int, fleet_size: int) -> None:
        if at - self.last_heard_at >= self._idle and not self._making_do:
            # Those who speak first after a pause are no sample of the fleet.
            self._make_do_from = at + self._idle
        readings = len(devices)
        self.size, self.readings, self.last_heard_at = fleet_size, self.readings + readings, max(self.last_heard_at, at)
        self.make_room(devices)
        devices, times = devices.copy(), times.copy()
        news = _note(devices, times, at, self.newest, self.heard_at)
        if self._quorum > QUORUM:
            vanguard = self._vanguards[partition]
            last = slice(max(0, news - self._window), news)
            vanguard.add(devices[last], times[last], readings)
            if vanguard.is_due:
                vanguard.sort(self._quorum, self._window, self._scratch)

    def count(self, at: int, speaking: Iterable[int]) -> None:
        """Bring `fleet_time` up to date. `speaking` has the partitions that are not idle."""
        new = self.readings - self._counted
        due = self._counted_at < self._make_do_from <= at or (
            new and at - self._counted_at >= self.size * _WALL_A_DEVICE
        )
        if self._quorum <= QUORUM or not (due or (new and 2 * new + _SMALL_FLEET >= self.size)):
            return
        self._counted, self._counted_at = self.readings, at
        present = self.heard_at >= self.last_heard_at - self._patience
        devices, ahead = int(np.count_nonzero(present)), self.newest[present & (self.newest > self._time)]
        self._making_do = 0 < devices < 2 * self._quorum - 1 and at >= self._make_do_from
        time = _newest(ahead, self._quorum)
        if self._making_do:
            # The majority may be the wrong ones, but then they cannot be ahead of the wall clock as well.
            time = max(time, min(_newest(ahead, devices // 2 + 1), self.last_heard_at))
        if time > self._time:
            self._time, self._rose = time, self.readings
        elif self.readings - self._rose > self._window:
            # Most of the fleet has left in the course of a backlog, which must not pile up in open ticks.
            self._in_backlog = min(map(self.surely_reached, speaking), default=NO_TIME) - self._patience

    def surely_reached(self, partition: int) -> int:
        """What a quorum of the partition's devices has reached or, if it has fewer, all of them."""
        if self._quorum <= QUORUM:
            return _NO_CEILING
        return self._vanguards[partition].reached

    def mostly_reached(self, partition: int, at: int, *, live: bool) -> int:
        """What most of the devices that still speak have reached, in a partition that was read to its end just now."""
        if self._quorum <= QUORUM:
            return _NO_CEILING
        self._vanguards[partition].sort(self._quorum, self._window, self._scratch)
        devices, times = self._vanguards[partition].members
        silence = np.maximum(at - self.heard_at[devices], 0)
        # A live device's clock has run on since it spoke.
        times = (times + silence * live)[silence < self._idle]
        if live and (near := times >= at - self._patience).any():
            # Among few devices, one whose clock runs far behind would hold up a live fleet for good.
            times = times[near]
        return _newest(times, min(self._quorum, len(times) // 2 + 1))

    def state(self) -> dict[str, Any]:
        return {
            "newest": self.newest.copy(),
            "heard_at": self.heard_at.copy(),
            "size": self.size,
            "readings": self.readings,
            "time": self._time,
            "make_do_from": self._make_do_from,
            "making_do": self._making_do,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.newest, self.heard_at, self._scratch = state["newest"], state["heard_at"], np.empty_like(state["newest"])
        self.size, self.readings, self._time = state["size"], state["readings"], state["time"]
        self._make_do_from, self._making_do = state["make_do_from"], state["making_do"]
        self._rose, self.last_heard_at = self.readings, int(self.heard_at.max(initial=NO_TIME))
