"""Decides when ticks close on a partitioned stream. Wall times come in as arguments; this module reads no clock.

Three ideas keep readings from being made late by anything but their own delay.

- A time counts once three devices have reached it, so one wrong clock moves nothing.
- Each partition allows a time, and the least of them rules. Three of its own devices can grant it at any moment.
- A partition with fewer devices left, or none, allows more only once the broker has confirmed that it is read to its
  end, and only what the fleet had reached shortly before that confirmation. Readings that arrive later elsewhere may
  have siblings here which nobody has seen yet.
"""

from bisect import bisect_right
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..schemas.times import SECOND

NO_TIME = -(2**62)
QUORUM = 3
# How far apart one producer's writes to different partitions may land.
WRITE_SKEW = SECOND // 2
# In a backlog, a device is taken to have left its partition after this many readings from the others.
_ABSENT_AFTER = 10_000
_HISTORY = 60 * SECOND

# For each of the devices furthest ahead: its newest time, and the wall time and reading count at which that arrived.
_Front = dict[int, tuple[int, int, int]]


@dataclass(frozen=True)
class Timing:
    tick: int
    grace: int
    idle: int
    max_ahead: int


@dataclass
class _Partition:
    heard_at: int
    front: _Front = field(default_factory=dict)
    readings: int = 0
    allows: int = NO_TIME
    caught_up_at: int = NO_TIME
    idle: bool = False


@dataclass
class _Fleet:
    front: _Front = field(default_factory=dict)
    time: int = NO_TIME
    # Whether its time was near the wall clock when it last moved.
    live: bool = False
    heard_at: int = NO_TIME
    # The newest reading, though never later than its own arrival.
    newest: int = NO_TIME
    # Since when too few devices to agree on a time have been ahead of it.
    stalled_since: int | None = None


class Clock:
    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._partitions: dict[int, _Partition] = {}
        self._fleet = _Fleet()
        self._history = [(NO_TIME, NO_TIME)]
        self._listed_at = NO_TIME
        self._exhausted: set[int] = set()
        # A reading before this is late. Always the start of a tick.
        self.closed_before = NO_TIME

    @property
    def fleet_time(self) -> int:
        return self._fleet.time

    @property
    def heard_at(self) -> int:
        return self._fleet.heard_at

    def listed(self, partitions: list[int], at: int) -> None:
        """At this wall time the topic had these partitions, and no others."""
        for partition in partitions:
            self._partitions.setdefault(partition, _Partition(heard_at=at))
        self._listed_at = max(self._listed_at, at)

    def observe(
        self, partition: int, devices: NDArray[np.int32], times: NDArray[np.int64], at: int, fleet_size: int
    ) -> None:
        """Readings that are neither late nor otherwise rejected arrived at this wall time."""
        if not len(devices):
            return
        here = self._partitions.setdefault(partition, _Partition(heard_at=at))
        here.readings += len(devices)
        ahead = {device: (time, at, here.readings) for device, time in _furthest_ahead(devices, times)}
        here.front = _merged(here.front, ahead)
        here.heard_at, here.idle = at, False
        # What it allowed while it was quiet no longer holds if older readings turn up.
        here.allows = min(here.allows, int(times.min()))
        if len(here.front) == QUORUM or here.readings > _ABSENT_AFTER:
            present = [time for time, _, count in here.front.values() if here.readings - count < _ABSENT_AFTER]
            here.allows = max(here.allows, min(present, default=self._fleet.time))
        self._move_fleet(ahead, at, fleet_size)

    def caught_up(self, partition: int, at: int, in_touch_since: int) -> None:
        """All that the partition held at this wall time has been observed. Silence counts only while in touch."""
        here = self._partitions[partition]
        here.caught_up_at = max(here.caught_up_at, at)

        def silent(heard_at: int) -> bool:
            return at - max(heard_at, in_touch_since) >= self._timing.idle

        speaking = [time for time, heard_at, _ in here.front.values() if not silent(heard_at)]
        here.idle = silent(here.heard_at)
        if self._fleet.live:
            # Among so few devices, one whose clock runs far behind would hold up a live fleet for good.
            speaking = [time for time in speaking if self._near(time, at)] or speaking
        if here.front or here.idle:
            here.allows = max(here.allows, min([*speaking, self._fleet_time_at(at - WRITE_SKEW)]))

    def exhausted(self, partition: int) -> None:
        """Nothing more will be read from this partition, so it holds no tick open."""
        self._exhausted.add(partition)

    def advance(self) -> int:
        """Close what can be closed, and return `closed_before`."""
        tick, grace = self._timing.tick, self._timing.grace
        agreed = min([self._fleet_time_at(self._listed_at), *self.allowed().values()])
        self.close_before((agreed - grace) // tick * tick)
        if self._is_quiet():
            wall = min(partition.caught_up_at for partition in self._partitions.values())
            last_reading = max(self._fleet.newest, _least(self._fleet.front))
            self.close_before(min(wall - grace, last_reading + tick) // tick * tick)
        return self.closed_before

    def close_before(self, time: int) -> None:
        self.closed_before = max(self.closed_before, time)

    def allowed(self) -> dict[int, int]:
        """The time that each partition allows, of those that may bring more."""
        return {number: here.allows for number, here in self._partitions.items() if number not in self._exhausted}

    def holding(self) -> int | None:
        """The partition but for which another tick would close."""
        allowed = {number: time for number, time in self.allowed().items() if not self._partitions[number].idle}
        slowest = min(allowed, key=allowed.__getitem__, default=None)
        tick, grace = self._timing.tick, self._timing.grace
        if slowest is None or (allowed[slowest] - grace) // tick >= (self._fleet.time - grace) // tick:
            return None
        return slowest

    def state(self) -> dict[str, Any]:
        return {
            "partitions": {number: asdict(here) for number, here in self._partitions.items()},
            "fleet": asdict(self._fleet),
            "closed_before": self.closed_before,
        }

    def restore(self, state: dict[str, Any]) -> None:
        state = deepcopy(state)
        # Whether a partition is idle has to be confirmed afresh.
        self._partitions = {
            number: _Partition(**here | {"idle": False}) for number, here in state["partitions"].items()
        }
        self._fleet = _Fleet(**state["fleet"])
        self._history = [(NO_TIME, self._fleet.time)]
        self.closed_before = state["closed_before"]

    def _move_fleet(self, ahead: _Front, at: int, fleet_size: int) -> None:
        fleet = self._fleet
        before = _least(fleet.front), len(fleet.front)
        fleet.front = _merged(fleet.front, ahead)
        fleet.heard_at = at = max(fleet.heard_at, at)
        fleet.newest = max(fleet.newest, min(max(time for time, _, _ in ahead.values()), at))
        agreed, has_quorum = _least(fleet.front), len(fleet.front) >= min(QUORUM, fleet_size)
        if (agreed, len(fleet.front)) != before:
            fleet.live = self._near(agreed, at)
        if has_quorum and agreed > fleet.time:
            fleet.time, fleet.stalled_since = agreed, None
        elif fleet.stalled_since is None:
            fleet.stalled_since = at
        elif fleet.live and self._near(fleet.newest, at):
            # One or two devices carry on alone, in step with the wall clock. A large fleet is waited for longer.
            large = has_quorum and fleet_size >= 2 * QUORUM
            if at - fleet.stalled_since >= max(self._timing.idle, self._timing.max_ahead if large else 0):
                fleet.time = max(fleet.time, fleet.newest)
        if fleet.time > self._history[-1][1]:
            self._history.append((at, fleet.time))
            while len(self._history) > 2 and self._history[1][0] < at - _HISTORY:
                del self._history[0]

    def _fleet_time_at(self, wall: int) -> int:
        place = bisect_right(self._history, wall, key=lambda entry: entry[0])
        return self._history[place - 1][1] if place else NO_TIME

    def _near(self, time: int, wall: int) -> bool:
        return abs(time - wall) <= self._timing.max_ahead

    def _is_quiet(self) -> bool:
        """A live stream has fallen silent, as opposed to a backfill that has paused."""
        was_live = self._near(max(self._fleet.time, _least(self._fleet.front)), self._fleet.heard_at)
        return bool(self._fleet.front) and was_live and all(here.idle for here in self._partitions.values())


def _furthest_ahead(devices: NDArray[np.int32], times: NDArray[np.int64]) -> list[tuple[int, int]]:
    found: list[tuple[int, int]] = []
    times = times.copy()
    while len(found) < QUORUM and times[row := times.argmax()] != NO_TIME:
        found.append((int(devices[row]), int(times[row])))
        times[devices == devices[row]] = NO_TIME
    return found


def _merged(front: _Front, ahead: _Front) -> _Front:
    moved = {device: entry for device, entry in ahead.items() if device not in front or entry[0] > front[device][0]}
    return dict(sorted((front | moved).items(), key=lambda item: item[1][0], reverse=True)[:QUORUM])


def _least(front: _Front) -> int:
    return min((time for time, _, _ in front.values()), default=NO_TIME)
