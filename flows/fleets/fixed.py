"""The model of a fleet that is just as its files give it."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from ...connectors.spool import Homes, one_home
from ...connectors.store.fleet_rows import fleet_rows
from ...connectors.store.fleets import Fleet, Fleets
from ...connectors.store.folder import Folder
from ...connectors.tiles.fleets import TiledFleets, by_home
from ...sampler.readings.batches import Decoded
from ...sampler.readings.screening import Screening, screen
from ...sampler.time.ticks import Tick
from ...schemas.settings import ReplaySettings
from ...schemas.times import iso
from ..items import Elected, Readings, Rows, Schedule
from .model import Reject, Revisions
from .shards import Shard, Slots, Tile
from .silence import SilenceWatch


class FixedFleet:
    width = 0

    def __init__(self, settings: ReplaySettings, folder: Folder) -> None:
        self._settings = settings
        self.given = self.elected = Fleets(folder)
        self.shards: Sequence[Shard] = [Shard(self.given)]
        self._homes = lambda revision: one_home
        if (count := settings.tiles) > 1:
            self.given = self.elected = whole = TiledFleets(folder, count)
            self.shards = [Tile(settings, whole, number) for number in range(count)]
            self._homes = lru_cache(1)(lambda revision: partial(by_home, whole.seats(revision), count))

    def gate(self, revisions: Revisions, state: None) -> "_Gate":
        return _Gate(self._settings, revisions)

    def homes(self, revision: int) -> Homes:
        return self._homes(revision)

    def seating(self, shard: Shard, state: None) -> "_Seating":
        return _Seating(shard)

    def recorder(self, shard: Shard, state: None) -> "_Recorder":
        return _Recorder(self.given, shard, SilenceWatch(self._settings))

    def forget_before(self, revision: int) -> None:
        self.given.forget_before(revision)


class _Stateless:
    def state(self) -> None:
        return None


class _Gate(_Stateless):
    def __init__(self, settings: ReplaySettings, revisions: Revisions) -> None:
        self._settings, self._revisions, self.size = settings, revisions, 0

    def screen(self, decoded: Decoded, schedule: Schedule, now: int) -> tuple[NDArray[np.int32], Screening]:
        """By the fleet as it stands at each reading's time."""
        self.size, slots = len((first := self._revisions(schedule[0][1])).slots), first.slots_of(decoded.device_id)
        if schedule[1:]:
            slots, entries = slots.copy(), np.searchsorted([start for start, _ in schedule[1:]], decoded.time, "right")
            for entry in np.unique(entries[entries > 0]):
                rows = np.flatnonzero(entries == entry)
                slots[rows] = self._revisions(schedule[entry][1]).slots_of(decoded.device_id.take(rows))
        return slots, screen(decoded, slots, self._settings, now)

    def readings(self, slots: NDArray[np.int32], screening: Screening) -> Readings:
        slots, times, values = screening.admitted(slots)
        return Readings(slots, times, values, np.empty((len(slots), 0)))

    def news(self, schedule: Schedule) -> Readings:
        return Readings()


class _Seating(_Stateless):
    def __init__(self, shard: Shard) -> None:
        self._shard = shard

    def add(self, readings: Readings) -> None:
        pass

    def fleet(self, given: int) -> Fleet:
        return self._shard.fleets[given]

    def within(self, fleet: Fleet, tick: Tick) -> tuple[Tick, list[Reject]]:
        why = "was removed from the device table before this reading's tick closed"
        return without(fleet, tick, self._shard.removed(fleet.revision), why)


class _Recorder(_Stateless):
    def __init__(self, whole: Fleets, shard: Shard, silence: SilenceWatch) -> None:
        self._whole, self._shard, self._silence = whole, shard, silence

    def rows(self, group: Elected, last_revision: int) -> Rows:
        """An edit may move devices between shards, so the first of them records it for all."""
        self._silence.look(group)
        if not last_revision:
            return self._shard.first_rows(group.revision, group.regions[0].tick)
        if last_revision == group.revision or group.shard:
            return {}
        return fleet_rows(self._whole[last_revision], self._whole[group.revision], group.regions[0].tick)


def without(fleet: Fleet, tick: Tick, slots: Slots, why: str) -> tuple[Tick, list[Reject]]:
    """The tick with none of these slots live, and rejects for the readings that they have in it."""
    if not len(slots):
        return tick, []
    values, fresh = tick.values.copy(), slots[tick.times[slots] >= tick.start]
    values[slots] = np.nan
    rejects = [
        {
            "reason": "unknown_device",
            "detail": f"{device_id} {why}",
            "origin": f"open tick {iso(tick.start)}",
            "payload": json.dumps(
                {"device_id": device_id, "time": iso(int(tick.times[slot])), "value": tick.values[slot]}
            ),
        }
        for slot, device_id in ((slot, fleet.roster[slot].as_py()) for slot in fresh.tolist())
    ]
    return replace(tick, values=values, used=tick.used - len(rejects)), rejects
