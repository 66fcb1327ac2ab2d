"""Gives each closing tick its devices' places."""

from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any, NotRequired, TypedDict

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
from ...sampler.readings.places import Axes
from ...sampler.tiles.cuts import Cuts, Tiles
from ...sampler.time.grid import TickGrid
from ...sampler.time.ticks import Tick
from ...schemas.settings import ReplaySettings
from ...schemas.times import micros, parse_forgetting
from ..items import Readings
from .fixed import without
from .model import Reject

_NEVER = np.iinfo(np.int64).min


class PlacingState(TypedDict):
    fixes: dict[str, Any]
    revision: int
    axes: Axes | None
    # Those not yet in a revision.
    new_ids: bytes
    cuts: NotRequired[dict[str, Any] | None]
    # By slot: the time of the last reading, or of the tick in which a device without any was placed.
    heard: NotRequired[NDArray[np.int64]]


class Placing:
    """It alone writes the revisions that later steps read, so after a crash it may write the last ones again."""

    def __init__(self, settings: ReplaySettings, given: Fleets, fleets: Fleets, state: PlacingState | None) -> None:
        self._given, self._fleets, self._first = given, fleets, settings.positions == "first"
        self._fixes = Fixes(TickGrid.of(settings), first=self._first, state=state and state["fixes"])
        self._revision: int = state["revision"] if state else 0
        self._axes: tuple[str, str] | None = state["axes"] if state else None
        self._count, cuts = settings.tiles, state and state.get("cuts")
        self._cuts = Cuts(**cuts) if cuts else None
        self._heard = (state or {}).get("heard", np.empty(0, np.int64))
        # The manifest has the value that holds, which in a resumed folder need not be the default.
        forget_after = parse_forgetting(fleets.folder.manifest().settings.get("forget_after") or "never")
        self._forget_after = None if forget_after == "never" else micros(forget_after)
        self._listed = lru_cache(1)(lambda topology: places_in(topology.devices))
        self._new_ids = list(filter(len, [unpacked(state["new_ids"])])) if state else []

    def state(self) -> PlacingState:
        new_ids = packed(pa.concat_arrays([NO_IDS, *self._new_ids]))
        return {
            "fixes": self._fixes.state(),
            "revision": self._revision,
            "axes": self._axes,
            "new_ids": new_ids,
            "cuts": self._cuts and asdict(self._cuts),
            "heard": self._heard,
        }

    def add(self, readings: Readings) -> None:
        self._new_ids += [readings.new_ids] if len(readings.new_ids) else []
        self._axes = self._axes or readings.axes
        if len(readings.slots):
            self._fixes.add(readings.slots, readings.times, readings.fixes)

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

    def within(self, fleet: Fleet, tick: Tick) -> tuple[Tick, list[Reject]]:
        fixes = self._fixes.close(tick.start, len(fleet.roster)).take(fleet.slots, axis=0)
        listed = self._listed(fleet.topology)
        places = _or(listed, fixes) if self._first else _or(fixes, listed)
        if self._forget_after is not None:
            places[self._forgotten(fleet, tick, ~np.isnan(places[:, 0]), self._forget_after)] = np.nan
        nowhere = np.isnan(places[:, 0])
        why = "is not in the device table, and has sent no position"
        tick, rejects = without(fleet, tick, fleet.slots[nowhere], why)
        return replace(tick, places=places, tiles=self._tiles(places, np.flatnonzero(~nowhere))), rejects

    def _forgotten(self, fleet: Fleet, tick: Tick, placed: NDArray[np.bool_], silence: int) -> NDArray[np.bool_]:
        """By row. A device whose value is still retained is not silent."""
        heard = tick.times.copy()
        np.maximum(heard[: len(self._heard)], self._heard, out=heard[: len(self._heard)])
        heard[fleet.slots[placed & (heard[fleet.slots] == _NEVER)]] = tick.start
        self._heard = heard
        gone = placed & ((heard <= tick.start - silence) & np.isnan(tick.values))[fleet.slots]
        self._fixes.lapse(fleet.slots[gone])
        return gone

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
