"""What more than a tenth of the fleet has reached, so that a gateway's worth of wrong clocks moves nothing.

`quorum` follows the three devices that are furthest ahead, which is enough below thirty devices. This module follows
every device, and puts a ceiling on the times that those three can grant.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .quorum import ABSENT_AFTER, NO_TIME, QUORUM

_NO_CEILING = -NO_TIME
# A count costs time for each device. A larger fleet than this is counted again only once a quarter of it has spoken,
# or this many microseconds have passed for each device.
_SMALL_FLEET = 4_000
_WALL_A_DEVICE = 1

_Ints = NDArray[np.int64]


def _newest(times: _Ints, rank: int) -> int:
    return int(np.partition(times, -rank)[-rank])


class _Vanguard:
    """The devices furthest ahead in one partition: up to two quorums, among those in its last readings."""

    def __init__(self) -> None:
        self.readings = 0
        # Columns of device, time, and the partition's count of readings when it came.
        self._kept = np.empty((3, 0), np.int64)
        self._new: list[_Ints] = []
        self._unsorted = 0

    def add(self, devices: NDArray[np.int32], times: _Ints, readings: int) -> None:
        self.readings += readings
        self._new.append(np.stack([devices, times, np.full(len(times), self.readings)]))
        self._unsorted += len(times)

    def members(self, quorum: int, window: int, scratch: _Ints, *, exactly: bool) -> _Ints:
        """Devices and times. Unless `exactly`, a few new readings wait, so that each costs the same in any fleet."""
        if self._new and (exactly or 8 * self._unsorted >= self._kept.shape[1]):
            kept = self._kept.compress(self._kept[2] > self.readings - window, axis=1)
            devices, times, _ = rows = np.concatenate([kept, *self._new], axis=1)
            scratch[devices] = NO_TIME
            np.maximum.at(scratch, devices, times)
            best = np.flatnonzero(scratch[devices] == times)
            scratch[devices[best]] = best
            best = best[scratch[devices[best]] == best]
            if len(best) > 2 * quorum:
                best = best[np.argpartition(times[best], -2 * quorum)[-2 * quorum :]]
            self._kept, self._new, self._unsorted = rows.take(best, axis=1), [], 0
        return self._kept[:2]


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
        # A device whose clock has stopped only repeats itself, and counts as silent.
        if not (moving := times != self.newest[devices]).all():
            devices, times = devices[moving], times[moving]
        np.maximum.at(self.newest, devices, times)
        self.heard_at[devices] = at
        if self._quorum > QUORUM:
            self._vanguards[partition].add(devices[-self._window :], times[-self._window :], readings)

    def count(self, at: int, speaking: Iterable[int]) -> None:
        """Bring `fleet_time` up to date. `speaking` has the partitions that are not idle."""
        new = self.readings - self._counted
        due = self._counted_at < self._make_do_from <= at or (
            new and at - self._counted_at >= self.size * _WALL_A_DEVICE
        )
        if self._quorum <= QUORUM or not (due or (new and 4 * new + _SMALL_FLEET >= self.size)):
            return
        self._counted, self._counted_at = self.readings, at
        times = self.newest[self.heard_at >= self.last_heard_at - self._patience]
        short = len(times) < 2 * self._quorum - 1
        self._making_do = short and len(times) > 0 and at >= self._make_do_from
        time = _newest(times, self._quorum) if len(times) >= self._quorum else NO_TIME
        if self._making_do:
            # The majority may be the wrong ones, but then they cannot be ahead of the wall clock as well.
            time = max(time, min(_newest(times, len(times) // 2 + 1), self.last_heard_at))
        if time > self._time:
            self._time, self._rose = time, self.readings
        elif self.readings - self._rose > self._window:
            # Most of the fleet has left in the course of a backlog, which must not pile up in open ticks.
            self._in_backlog = min(map(self.surely_reached, speaking), default=NO_TIME) - self._patience

    def surely_reached(self, partition: int) -> int:
        """What a quorum of the partition's devices has reached or, if it has fewer, all of them."""
        if self._quorum <= QUORUM:
            return _NO_CEILING
        vanguard = self._vanguards[partition]
        _, times = vanguard.members(self._quorum, self._window, self._scratch, exactly=False)
        if len(times) >= self._quorum or (len(times) and vanguard.readings > self._window):
            return _newest(times, min(self._quorum, len(times)))
        return NO_TIME

    def mostly_reached(self, partition: int, at: int, *, live: bool) -> int:
        """What most of the devices that still speak have reached, in a partition that was read to its end just now."""
        if self._quorum <= QUORUM:
            return _NO_CEILING
        devices, times = self._vanguards[partition].members(self._quorum, self._window, self._scratch, exactly=True)
        silence = np.maximum(at - self.heard_at[devices], 0)
        # A live device's clock has run on since it spoke.
        times = (times + silence * live)[silence < self._idle]
        if live and (near := times >= at - self._patience).any():
            # Among few devices, one whose clock runs far behind would hold up a live fleet for good.
            times = times[near]
        return _newest(times, min(self._quorum, len(times) // 2 + 1)) if len(times) else NO_TIME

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
