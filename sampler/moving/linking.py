"""The topology of one tick."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.settings import ReplaySettings
from ..fleet.places import coordinate_columns
from ..fleet.topology import Topology, build_topology, sorted_devices
from ..rules.checks import check_rule
from ..tiles.seating import with_tiles
from ..time.ticks import Tick
from .roster import NO_IDS

_NOBODY = np.empty(0, np.int32)


class Linker:
    """Gives the same object for as long as nothing changes, so that callers can tell by its identity."""

    def __init__(self, settings: ReplaySettings) -> None:
        self._settings = settings
        self._last: tuple[Topology, NDArray[np.float64], NDArray[np.bool_], Topology] | None = None
        self._cut: tuple[Topology, Topology] | None = None

    def at(self, fleet: Topology, tick: Tick) -> Topology:
        """A tick with no places of its own has the fleet's links."""
        if (places := tick.places) is None:
            return fleet
        linked = ~np.isnan(tick.values if self._settings.positions == "latest" else places[:, 0])
        last = self._last
        if not (
            last and last[0] is fleet and np.array_equal(last[2], linked) and np.array_equal(last[1], places, True)
        ):
            self._last = last = fleet, places, linked, self._link(fleet, places, linked, tick.tiles)
        return last[3]

    def for_election(self, linked: Topology, tick: Tick) -> Topology:
        """What `at` gave for the tick, without the links between tiles."""
        if tick.tiles is None:
            return linked
        if self._cut is None or self._cut[0] is not linked:
            inside = tick.tiles[linked.owners()] == tick.tiles[linked.neighbours]
            starts = np.append(0, inside.cumsum())[linked.starts]
            self._cut = linked, Topology(linked.ids, linked.devices, starts, linked.neighbours[inside])
        return self._cut[1]

    def _link(
        self, fleet: Topology, places: NDArray[np.float64], linked: NDArray[np.bool_], tiles: NDArray[np.int32] | None
    ) -> Topology:
        devices = with_places(fleet.devices, coordinate_columns(fleet.devices) or ("x", "y"), places)
        part = build_topology(devices if linked.all() else devices.filter(linked), None, self._settings)
        rows, starts = np.flatnonzero(linked).astype(np.int32), np.zeros(len(fleet) + 1, np.int64)
        starts[rows + 1] = np.diff(part.starts)
        devices = devices if tiles is None else with_tiles(devices, tiles)
        return Topology(fleet.ids, devices, starts.cumsum(), rows.take(part.neighbours))


def with_places(devices: pa.Table, axes: tuple[str, str], places: NDArray[np.float64]) -> pa.Table:
    for number, name in enumerate(axes):
        column = pa.array(np.ascontiguousarray(places[:, number]), from_pandas=True)
        if name in devices.column_names:
            devices = devices.set_column(devices.column_names.index(name), name, column)
        else:
            devices = devices.add_column(1 + number, name, column)
    return devices


def places_in(devices: pa.Table) -> NDArray[np.float64]:
    """NaN for a device that lacks either coordinate."""
    if (axes := coordinate_columns(devices)) is None:
        return np.full((len(devices), 2), np.nan)
    places = np.column_stack([devices[name].cast(pa.float64()).to_numpy() for name in axes])
    places[np.isnan(places[:, 0] + places[:, 1])] = np.nan
    return places


def unlinked(devices: pa.Table) -> Topology:
    return Topology.from_pairs(sorted_devices(devices) if len(devices) else devices, _NOBODY, _NOBODY)


def starting_fleet(devices: pa.Table | None, settings: ReplaySettings) -> Topology:
    """The device table, if there is one. Settings that cannot work on it are refused now, and not in some tick."""
    fleet = unlinked(pa.table({"device_id": NO_IDS}) if devices is None else devices)
    one = fleet.devices[:1] if len(fleet) else pa.table({"device_id": ["any"]})
    check_rule(build_topology(with_places(one, ("lat", "lon"), np.zeros((1, 2))), None, settings), settings)
    return fleet
