"""Records, as rows of `devices` and `links`, what changes in a moving fleet from tick to tick."""

from typing import NotRequired, TypedDict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...connectors.store.fleet_rows import changed_devices, link_codes, link_rows, stamped
from ...connectors.store.fleets import Fleet, Fleets
from ...sampler.fleet.topology import Topology
from ...sampler.moving.linking import places_in
from ...schemas.tables import TILE
from ...schemas.times import DAY
from ..items import Elected, Rows


class TracksState(TypedDict):
    # By slot.
    places: NDArray[np.float64]
    links: NDArray[np.int64]
    revision: int
    day: int | None
    # Whether the devices have their tiles yet.
    is_cut: NotRequired[bool]


class Tracks:
    def __init__(self, fleets: Fleets, state: TracksState | None, *, daily: bool) -> None:
        self._fleets, self._daily = fleets, daily
        state = state or {"places": np.empty((0, 2)), "links": np.empty(0, np.int64), "revision": 0, "day": None}
        self._places, self._links, self._is_cut = state["places"], state["links"], state.get("is_cut", False)
        self._revision, self._day = state["revision"], state["day"]
        self._topology: Topology | None = None

    def state(self) -> TracksState:
        return TracksState(
            places=self._places, links=self._links, revision=self._revision, day=self._day, is_cut=self._is_cut
        )

    def rows(self, group: Elected, last_revision: int) -> Rows:
        fleet, devices, links = self._fleets[group.revision], [], []
        for regions, topology in zip(group.regions, group.topologies, strict=True):
            # Each day begins with the whole fleet, so that it needs no earlier day, and --keep can drop those.
            anew, self._day = self._daily and regions.tick // DAY != self._day, regions.tick // DAY
            if anew or topology is not self._topology:
                self._topology = topology
                devices.append(self._device_rows(fleet, topology, regions.tick, anew))
                before, self._links = self._links, link_codes(fleet, topology)
                links.append(link_rows(fleet, before, self._links, regions.tick, anew=anew))
        return {"devices": pa.concat_tables(devices), "links": pa.concat_tables(links)} if devices else {}

    def _device_rows(self, fleet: Fleet, topology: Topology, tick: int, anew: bool) -> pa.Table:
        places, last = places_in(topology.devices), np.full((len(fleet.roster), 2), np.nan)
        last[: len(self._places)] = self._places
        before = last.take(fleet.slots, axis=0)
        changed = (places[:, 0] != before[:, 0]) | (places[:, 1] != before[:, 1]) | anew
        if self._revision and (old := self._fleets[self._revision]).given != fleet.given:
            changed |= changed_devices(old, fleet)
        if not self._is_cut and TILE in topology.devices.column_names:
            self._is_cut = topology.devices[TILE].null_count < len(topology)
            changed |= self._is_cut
        last[fleet.slots] = places
        self._places, self._revision = last, fleet.revision
        here = ~np.isnan(places[:, 0])
        present, left = np.flatnonzero(here & changed), np.flatnonzero(~here & ~np.isnan(before[:, 0]))
        return stamped(topology.devices.take(np.concatenate([present, left])), tick, len(present))
