"""Decides when ticks close on a partitioned stream. Wall times come in as arguments; this module reads no clock.

Four ideas keep readings from being made late by anything but their own delay.

- A time counts once a quorum has reached it: three devices, and more than a tenth of the fleet (see `census`).
  So neither one wrong clock nor a gateway's worth of them moves anything.
- Each partition allows a time, and the least of them rules. A quorum of its own devices can grant it at any moment.
- A partition with fewer devices left, or none, allows more only once the broker has confirmed that it is read to its
  end, and only what the fleet had reached shortly before that confirmation. Readings that arrive later elsewhere may
  have siblings here which nobody has seen yet.
- After a silence or an outage, the devices that return first wait for the others (see `comeback`).
"""

from bisect import bisect_right
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from enum import Enum
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...schemas.times import SECOND
from .census import Census
from .comeback import Comeback
from .grid import TickGrid, as_grid
from .quorum import (
    ABSENT_AFTER,
    NO_TIME,
    QUORUM,
    Front,
    Window,
    advancing,
    extended,
    front_in,
    front_of,
    least,
    merged,
    since,
)

# How far apart one producer's writes to different partitions may land.
WRITE_SKEW = SECOND // 2
_HISTORY = 60 * SECOND


_Event = Literal["reading", "silence", "lost touch", "drained"]


class _State(Enum):
    ACTIVE = "allows what its own devices have reached"
    IDLE = "allows what the fleet has reached; once all are idle, the wall clock closes a live stream's last ticks"
    EXHAUSTED = "holds no tick open, since nothing more will be read from it"


# A partition begins as active, also after a restart. An event that is not listed leaves its state as it is.
_TRANSITIONS: dict[_State, dict[_Event, _State]] = {
    _State.ACTIVE: {"silence": _State.IDLE, "drained": _State.EXHAUSTED},
    _State.IDLE: {"reading": _State.ACTIVE, "lost touch": _State.ACTIVE, "drained": _State.EXHAUSTED},
    _State.EXHAUSTED: {},
}


@dataclass(frozen=True)
class Timing:
    tick: TickGrid | int
    grace: int
    idle: int
    max_ahead: int


@dataclass
class _Heard:
    """Who is furthest ahead: ever, among the last readings, and among those of the last while."""

    heard_at: int = NO_TIME
    readings: int = 0
    front: Front = field(default_factory=dict)
    by_count: Window = field(default_factory=list)
    by_wall: Window = field(default_factory=list)

    def hear(self, heard: Front, readings: int, at: int, memory: int) -> None:
        self.heard_at, self.readings = max(self.heard_at, at), self.readings + readings
        self.by_count = extended(since(self.by_count, self.readings - ABSENT_AFTER), self.readings, heard, ABSENT_AFTER)
        self.by_wall = extended(self.by_wall, self.heard_at, advancing(self.front, heard), memory)
        self.front = merged(self.front, heard)


@dataclass
class _Partition(_Heard):
    allows: int = NO_TIME
    caught_up_at: int = NO_TIME
    state = _State.ACTIVE

    def on(self, event: _Event) -> None:
        self.state = _TRANSITIONS[self.state].get(event, self.state)

    @property
    def idle(self) -> bool:
        return self.state is _State.IDLE


@dataclass
class _Fleet(_Heard):
    time: int = NO_TIME
    # How long after their time the readings came that last moved it.
    delay: int = -NO_TIME
    # The newest reading, though never later than its own arrival.
    newest: int = NO_TIME
    # Since when, and how often, too few devices to agree on a time have moved on without the others.
    stalled_since: int = NO_TIME
    lone_moves: int = 0


class Watermark:
    def __init__(self, timing: Timing) -> None:
        self._timing, self._grid = timing, as_grid(timing.tick)
        self._partitions: dict[int, _Partition] = {}
        self._fleet = _Fleet()
        self._history = [(NO_TIME, NO_TIME)]
        self._listed_at = NO_TIME
        self._census = Census(timing.idle, max(timing.idle, timing.max_ahead))
        self._comeback = Comeback(self._census, timing.idle, max(timing.idle, timing.max_ahead), self._grid.length)
        # With no grace, ticks would have closed up to this time.
        self._reached = NO_TIME
        # Ticks are open only because devices have yet to return from a silence or an outage.
        self.awaiting_return = False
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

    def forget(self, partitions: set[int]) -> None:
        self._partitions = {number: here for number, here in self._partitions.items() if number not in partitions}

    def interrupted(self, partition: int, until: int) -> None:
        """The partition could not be reached or written to, so its producers may have held readings back."""
        self._partitions[partition].on("lost touch")
        self._comeback.interrupted(until)

    def restarted(self, in_touch_since: int) -> None:
        """The fleet may have been silent while nobody was listening."""
        if in_touch_since - self._fleet.heard_at >= self._timing.idle:
            self._comeback.interrupted(in_touch_since)

    def observe(
        self, partition: int, devices: NDArray[np.int32], times: NDArray[np.int64], at: int, fleet_size: int
    ) -> None:
        """Readings that are neither late nor otherwise rejected arrived at this wall time."""
        if not len(devices):
            return
        here = self._partitions.setdefault(partition, _Partition(heard_at=at))
        heard, idle = front_of(devices, times), self._timing.idle
        self._comeback.hear(devices, times, at, self._fleet.time - self._timing.grace)
        self._census.hear(partition, devices, times, at, fleet_size)
        here.hear(heard, len(devices), at, idle)
        # Confirmations trim this closely, but none comes during a backlog.
        here.by_wall = since(here.by_wall, at - 10 * idle - SECOND)
        here.on("reading")
        # What it allowed while it was quiet no longer holds if older readings turn up.
        here.allows = min(here.allows, int(times.min()))
        if len(present := front_in(here.by_count)) == QUORUM or here.readings > ABSENT_AFTER:
            here.allows = max(here.allows, min(least(present), self._census.surely_reached(partition)))
        self._move_fleet(heard, len(devices), at, fleet_size)

    def caught_up(self, partition: int, at: int, in_touch_since: int) -> None:
        """All that the partition held at this wall time has been observed. Silence counts only while in touch."""
        here, silent_since = self._partitions[partition], at - self._timing.idle
        here.caught_up_at = max(here.caught_up_at, at)
        here.on("silence" if max(here.heard_at, in_touch_since) <= silent_since else "lost touch")
        if in_touch_since <= silent_since:
            here.by_wall = since(here.by_wall, silent_since)
        speaking = list(front_in(here.by_wall).values())
        if self._is_live():
            # Among so few devices, one whose clock runs far behind would hold up a live fleet for good.
            speaking = [time for time in speaking if self._near(time, at)] or speaking
        if speaking or (in_touch_since <= silent_since and (here.front or here.idle)):
            allows = min([*speaking, self._fleet_time_at(at - WRITE_SKEW)])
            # Asking the census takes time in a large fleet, and matters only if another tick could close.
            if speaking and self._closable(allows) > self._closable(here.allows):
                allows = min(allows, self._census.mostly_reached(partition, at, live=self._is_live()))
            here.allows = max(here.allows, allows)

    def exhausted(self, partition: int) -> None:
        self._partitions[partition].on("drained")

    def advance(self) -> int:
        """Close what can be closed, and return `closed_before`."""
        grid, grace = self._grid, self._timing.grace
        self._raise_fleet_time()
        allowed = self.allowed()
        agreed = min([self._fleet_time_at(self._listed_at), *allowed.values()])
        wall = min((self._partitions[number].caught_up_at for number in allowed), default=self._listed_at)
        self._reached = max(self._reached, agreed)
        self._comeback.look(wall, grid.end(self._agreed()) if self._was_live() else NO_TIME)
        if (due := self._closable(agreed)) > self.closed_before:
            self.close_before(grid.start(self._comeback.ceiling(due, grace)))
        self.awaiting_return = due > self.closed_before
        if self._is_quiet():
            self._reached = max(self._reached, wall)
            self.close_before(min(grid.start(wall - grace), grid.end(self._agreed())))
            # Later ticks rest on one or two clocks, so the others get their usual delay to reach them.
            self.close_before(min(grid.start(wall - grace - max(0, self._fleet.delay)), grid.end(self._fleet.newest)))
        return self.closed_before

    def grace_needed(self, times: NDArray[np.int64]) -> NDArray[np.int64]:
        """For late readings. With any longer grace than this, their ticks would still be open."""
        return max(self._reached, self.closed_before + self._timing.grace) - self._grid.end(times)

    def close_before(self, time: int) -> None:
        self.closed_before = max(self.closed_before, time)

    def allowed(self) -> dict[int, int]:
        """The time that each partition allows, of those that may bring more."""
        return {number: here.allows for number, here in self._partitions.items() if here.state is not _State.EXHAUSTED}

    def holding(self) -> int | None:
        """The partition but for which another tick would close."""
        allowed = {number: time for number, time in self.allowed().items() if not self._partitions[number].idle}
        slowest = min(allowed, key=allowed.__getitem__, default=None)
        if slowest is None or self._closable(allowed[slowest]) >= self._closable(self._fleet.time):
            return None
        return slowest

    def state(self) -> dict[str, Any]:
        return {
            "partitions": {number: asdict(here) | {"idle": here.idle} for number, here in self._partitions.items()},
            "fleet": asdict(self._fleet),
            "closed_before": self.closed_before,
            "reached": self._reached,
            "census": self._census.state(),
            "comeback": self._comeback.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        state = deepcopy(state)
        for number, here in state["partitions"].items():
            del here["idle"]
            self._partitions[number] = _Partition(**here)
        self._fleet = _Fleet(**state["fleet"])
        self._history = [(NO_TIME, self._fleet.time)]
        self.closed_before = state["closed_before"]
        # A snapshot of format 1 has none of these.
        if "census" in state:
            self._reached = state["reached"]
            self._census.restore(state["census"])
            self._comeback.restore(state["comeback"])

    def _move_fleet(self, heard: Front, readings: int, at: int, fleet_size: int) -> None:
        fleet, before = self._fleet, self._fleet.front
        # How long the rest of a fleet is waited for. In a large one, they are more likely delayed than gone.
        large = fleet_size >= 2 * QUORUM and len(before) == QUORUM
        patience = max(self._timing.idle, self._timing.max_ahead if large else 0)
        fleet.hear(heard, readings, at, patience)
        at = fleet.heard_at
        fleet.by_wall = since(fleet.by_wall, at - patience - 1)
        fleet.newest = max(fleet.newest, min(max(heard.values()), at))
        has_quorum = len(fleet.front) >= min(QUORUM, fleet_size)
        if not self._raise_fleet_time() and fleet.front != before:
            if not has_quorum and (least(fleet.front), len(fleet.front)) != (least(before), len(before)):
                fleet.delay = at - least(fleet.front)
            fleet.stalled_since = fleet.stalled_since if fleet.lone_moves else at
            fleet.lone_moves += 1
            if fleet.lone_moves >= QUORUM and at - fleet.stalled_since >= patience:
                self._follow_survivors(at)

    def _quorum_time(self) -> int:
        fleet = self._fleet
        agreed = least(fleet.front) if len(fleet.front) >= min(QUORUM, self._census.size or QUORUM) else NO_TIME
        if fleet.readings > ABSENT_AFTER and len(present := front_in(fleet.by_count)) == 2:
            # Only two are left in a backlog. The slower of two is still proof against one wrong clock.
            agreed = max(agreed, least(present))
        speaking = (number for number, here in self._partitions.items() if here.state is _State.ACTIVE)
        self._census.count(max(fleet.heard_at, self._listed_at), speaking)
        return min(agreed, self._census.fleet_time)

    def _raise_fleet_time(self) -> bool:
        fleet, agreed = self._fleet, self._quorum_time()
        if rises := agreed > fleet.time:
            fleet.time, fleet.delay, fleet.lone_moves = agreed, fleet.heard_at - agreed, 0
            self._note_fleet_time()
        return rises

    def _note_fleet_time(self) -> None:
        at, time = self._fleet.heard_at, self._fleet.time
        if time > self._history[-1][1]:
            self._history.append((at, time))
            self._comeback.moved(at)
            while len(self._history) > 2 and self._history[1][0] < at - _HISTORY:
                del self._history[0]

    def _follow_survivors(self, at: int) -> None:
        """One or two devices have carried on alone for a while. They count if they keep step with the wall clock."""
        fleet = self._fleet
        survivors = front_in(fleet.by_wall)
        if not self._near(time := least(survivors), at):
            return
        if len(survivors) == 2:
            fleet.delay = at - time
        if len(survivors) < QUORUM and self._is_live():
            fleet.time = max(fleet.time, min(time, at - max(0, fleet.delay)))
            # The others have had their time to return.
            self._comeback.give_up()
            self._note_fleet_time()

    def _closable(self, reached: int) -> int:
        """The time before which ticks may close once this time is reached."""
        return self._grid.start(reached - self._timing.grace)

    def _fleet_time_at(self, wall: int) -> int:
        place = bisect_right(self._history, wall, key=lambda entry: entry[0])
        return self._history[place - 1][1] if place else NO_TIME

    def _near(self, time: int, wall: int) -> bool:
        return abs(time - wall) <= self._timing.max_ahead

    def _agreed(self) -> int:
        """The fleet's time or, before three devices have reported, the slowest one's."""
        return max(self._fleet.time, min(least(self._fleet.front), self._census.fleet_time))

    def _is_live(self) -> bool:
        return abs(self._fleet.delay) <= self._timing.max_ahead

    def _was_live(self) -> bool:
        return bool(self._fleet.front) and self._near(self._agreed(), self._fleet.heard_at)

    def _is_quiet(self) -> bool:
        """A live stream has fallen silent, as opposed to a backfill that has paused."""
        return self._was_live() and bool(self._partitions) and all(here.idle for here in self._partitions.values())
