"""Gives each closing tick its devices' places."""

from dataclasses import asdict, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...connectors.store.fleets import Fleet, Fleets
from ...connectors.tiles.fleets import write_cuts
from ...sampler.fleet.lookup import IdIndex
from ...sampler.fleet.places import Places, coordinate_columns
from ...sampler.moving.fixes import Fixes
from ...sampler.moving.linking import places_in, unlinked, with_places
from ...sampler.moving.roster import NO_IDS, packed, unpacked
from ...sampler.readings.places import first_axes, fixes_on
from ...sampler.tiles.cuts import Cuts, Tiles
from ...sampler.time.grid import TickGrid
from ...sampler.time.ticks import Tick
from ...schemas.settings import ReplaySettings
from ..items import Admitted
from ..runtime.operators import State
from .fixed import Seating, left_out


class Placing(Seating):
    """It alone writes the revisions that later steps read, so after a crash it may write the last ones again."""

    def __init__(self, settings: ReplaySettings, given: Fleets, fleets: Fleets, state: State | None) -> None:
        self._given, self._fleets, self._first = given, fleets, settings.positions == "first"
        self._fixes = Fixes(TickGrid.of(settings), first=self._first, state=state and state["fixes"])
        self._revision: int = state["revision"] if state else 0
        self._axes: tuple[str, str] | None = state["axes"] if state else None
        self._count, cuts = settings.tiles, state and state.get("cuts")
        self._cuts = Cuts(**cuts) if cuts else None
        # Those not yet in a revision.
        self._new_ids = list(filter(len, [unpacked(state["new_ids"])])) if state else []

    def state(self) -> State:
        new_ids = packed(pa.concat_arrays([NO_IDS, *self._new_ids]))
        return {
            "fixes": self._fixes.state(),
            "revision": self._revision,
            "axes": self._axes,
            "new_ids": new_ids,
            "cuts": self._cuts and asdict(self._cuts),
        }

    def add(self, admitted: Admitted) -> None:
        if (seen := admitted.sightings) is None:
            return
        self._new_ids += [seen.new_ids] if len(seen.new_ids) else []
        if seen.places is not None and (theirs := first_axes(seen.places)):
            table = self._given[admitted.schedule[0][1]].topology.devices
            self._axes = self._axes or coordinate_columns(table) or theirs
            self._fixes.add(admitted.slots, admitted.times, fixes_on(seen.places, self._axes))

    def fleet(self, given: int) -> Fleet:
        last = self._fleets[self._revision] if self._revision else None
        has_axes = last and (self._axes is None or coordinate_columns(last.topology.devices))
        if last and has_axes and last.given == given and not self._new_ids:
            return last
        roster, self._new_ids = pa.concat_arrays([last.roster if last else NO_IDS, *self._new_ids]), []
        table = self._given[given].topology
        rows = IdIndex(table.ids).find(roster)
        devices = table.devices.take(pa.array(rows, mask=rows < 0)).set_column(0, "device_id", roster)
        self._axes = self._axes or coordinate_columns(devices)
        if self._axes:
            # An edit that changes the table's kind of coordinates gives no places.
            usable = coordinate_columns(devices) == self._axes
            places = places_in(devices if usable else devices.select([0]))
            devices = devices if usable else devices.drop_columns(list(coordinate_columns(devices) or ()))
            devices = with_places(devices, self._axes, places)
        topology = unlinked(devices)
        self._revision += 1
        return self._fleets.put(Fleet(self._revision, topology, roster, IdIndex(roster).find(topology.ids), given))

    def within(self, fleet: Fleet, tick: Tick) -> tuple[Tick, pa.Table | None]:
        fixes = self._fixes.close(tick.start, len(fleet.roster)).take(fleet.slots, axis=0)
        listed = places_in(fleet.topology.devices)
        places = _or(listed, fixes) if self._first else _or(fixes, listed)
        nowhere = np.isnan(places[:, 0])
        tick, rejects = left_out(
            fleet, tick, fleet.slots[nowhere], "is not in the device table, and has sent no position"
        )
        values, tiles = np.where(nowhere, np.nan, tick.values), self._tiles(places, np.flatnonzero(~nowhere))
        return replace(tick, values=values, places=places, tiles=tiles), rejects

    def _tiles(self, places: NDArray[np.float64], placed: NDArray[np.intp]) -> Tiles | None:
        """Space is cut in the first tick in which there is a placed device for each tile. Until then none has one."""
        if self._count == 1:
            return None
        tiles = np.full(len(places), -1, np.int32)
        if self._axes and (known := Places.of(pa.table(list(places[placed].T.copy()), list(self._axes)))):
            if self._cuts is None and len(placed) >= self._count:
                self._cuts, _ = Cuts.of(known, self._count)
                write_cuts(self._fleets.folder, self._count, self._cuts)
            if self._cuts:
                tiles[placed] = self._cuts.find(known, np.arange(len(placed)))
        return tiles


def _or(places: NDArray[np.float64], others: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(np.isnan(places), others, places)
