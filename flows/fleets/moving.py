"""The model of a fleet whose readings name and place its devices. It is one shard, which holds all tiles."""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from ...connectors.spool import Homes, one_home
from ...connectors.store.fleets import Fleets
from ...connectors.store.folder import Folder
from ...sampler.fleet.places import coordinate_columns
from ...sampler.moving.roster import Roster
from ...sampler.readings.batches import Decoded
from ...sampler.readings.places import LAT_LON, Axes, first_axes, fixes_on
from ...sampler.readings.screening import Screening
from ...schemas.settings import ReplaySettings
from ..items import Readings, Schedule
from .model import Revisions
from .placing import Placing, PlacingState
from .shards import Shard
from .tracks import Tracks, TracksState

PLACED = "placed"


class GateState(TypedDict):
    roster: dict[str, Any]
    axes: Axes | None


class MovingFleet:
    width = 2

    def __init__(self, settings: ReplaySettings, folder: Folder) -> None:
        self._settings, self.given, self.elected = settings, Fleets(folder), Fleets(folder, PLACED)
        self.shards: Sequence[Shard] = [Shard(self.elected)]

    def gate(self, revisions: Revisions, state: GateState | None) -> "_Gate":
        return _Gate(self._settings, revisions, state)

    def homes(self, revision: int) -> Homes:
        return one_home

    def seating(self, shard: Shard, state: PlacingState | None) -> Placing:
        return Placing(self._settings, self.given, self.elected, state)

    def recorder(self, shard: Shard, state: TracksState | None) -> Tracks:
        return Tracks(self.elected, state, daily=self._settings.positions == "latest")

    def forget_before(self, revision: int) -> None:
        self.given.forget_before(self.elected[revision].given)
        self.elected.forget_before(revision)


class _Gate:
    """It alone decides the fleet's kind of coordinates: that of the device table, or else that of the first fix."""

    def __init__(self, settings: ReplaySettings, revisions: Revisions, state: GateState | None) -> None:
        self._roster, self._axes = Roster(settings, state and state["roster"]), state and state["axes"]
        self._revisions, self._enrolled, self.size = revisions, 0, 0

    def state(self) -> GateState:
        return {"roster": self._roster.state(), "axes": self._axes}

    def screen(self, decoded: Decoded, schedule: Schedule, now: int) -> tuple[NDArray[np.int32], Screening]:
        self._enrol(schedule)
        screened, self.size = self._roster.screen(decoded, now), len(self._roster)
        return screened

    def readings(self, slots: NDArray[np.int32], screening: Screening) -> Readings:
        slots, times, values = screening.admitted(slots)
        fixes = np.full((len(slots), 2), np.nan)
        if (places := screening.decoded.places) is not None:
            self._axes = self._axes or first_axes(places[screening.passed])
            fixes = fixes_on(places[screening.passed], self._axes or LAT_LON)
        return Readings(slots, times, values, fixes, self._roster.news(), self._axes)

    def news(self, schedule: Schedule) -> Readings:
        self._enrol(schedule)
        return Readings(new_ids=self._roster.news(), axes=self._axes)

    def _enrol(self, schedule: Schedule) -> None:
        for _, revision in schedule:
            if revision > self._enrolled:
                self._roster.enrol((table := self._revisions(revision).topology).ids)
                self._enrolled, self._axes = revision, self._axes or coordinate_columns(table.devices)
