"""The places at which values are wanted."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ..sampler.field.search import APART, by_distance, nearest_devices, points_of, search_order
from ..sampler.fleet.places import Places, coordinate_columns
from ..sampler.readings.buffers import index_of
from ..schemas.errors import InputError
from ..schemas.inputs import FleetSettings
from ..schemas.limits import FURTHEST_ON_A_PLANE
from .reading import side_cells
from .windows import Window

_LIMITS = {"lat": 90, "lon": 360, "x": FURTHEST_ON_A_PLANE, "y": FURTHEST_ON_A_PLANE}


class Targets:
    """`table` may have the barrier's column. Without it, a place is on the side of the device nearest to it."""

    def __init__(self, places: Places, table: pa.Table | None = None, order: np.ndarray | None = None) -> None:
        self.places, self._table = places, table
        self._points = points_of(places)
        self._order = search_order(self._points) if order is None else order
        self._last: tuple[object, np.ndarray | None, tuple[np.ndarray, np.ndarray]] = None, None, self._in(self._order)

    def __len__(self) -> int:
        return len(self._points)

    def require_kind_of(self, fleet: Places) -> None:
        if fleet.on_earth != self.places.on_earth:
            theirs, ours = ("lat and lon", "x and y") if fleet.on_earth else ("x and y", "lat and lon")
            raise InputError(f"The devices have {theirs}, so a place needs those too, and not {ours}.")

    def points(self, window: Window, row: int, barrier: str | None) -> tuple[np.ndarray, np.ndarray]:
        """For one tick: the points in the order of the search, and each place's row among them."""
        entries, (fleet, before, answer) = window.frames.entries[row], self._last
        if barrier is None or (fleet is window.fleet and before is not None and np.array_equal(entries, before)):
            return answer
        self._points[:, 3] = self._sides(window, entries, barrier)
        answer = self._in(self._order[np.argsort(self._points[self._order, 3], kind="stable")])
        self._last = window.fleet, entries, answer
        return answer

    def _in(self, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return self._points.take(order, axis=0), back

    def _sides(self, window: Window, entries: np.ndarray, barrier: str) -> np.ndarray:
        sides, unknown = np.zeros(len(self)), np.ones(len(self), bool)
        if self._table is not None and (cells := side_cells(self._table, barrier)) is not None:
            numbers = index_of(cells, pa.array(window.fleet.sides, pa.string()))
            # A side that no device has is far from them all, but an empty cell may just mean that nobody knew.
            sides = np.where(numbers < 0, len(window.fleet.sides), numbers) * APART
            unknown = (numbers < 0) & (index_of(cells, pa.array([""])) == 0)
        devices = window.frames.points[entries[entries >= 0]]
        devices, rows = devices[np.isfinite(devices.sum(axis=1))], self._order[unknown[self._order]]
        if len(devices) and len(rows):
            one_side = devices * (1, 1, 1, 0), self._points[rows] * (1, 1, 1, 0)
            sides[rows] = devices[by_distance(*one_side, nearest_devices(*one_side))[0][:, 0], 3]
        return sides


def read_places(path: Path, settings: FleetSettings) -> pa.Table:
    """As a device table, whose ids may also be called place_id."""
    from ..connectors.fleet.devices import read_devices
    from ..connectors.formats.roles import ID

    ids = replace(ID, noun="place id", flag="--id-field", usual=("placeid", *ID.usual, "place address"))
    table = read_devices(path, settings, ids)
    return table.drop_columns([name for name in table.column_names[1:] if name == "place_id"])


def targets_in(table: pa.Table) -> tuple[pa.Array, Targets]:
    """The ids are the column place_id or device_id, or else the rows' numbers."""
    if (names := coordinate_columns(table)) is None:
        raise InputError(f"Places need the columns lat,lon or x,y, but these have {', '.join(table.column_names)}.")
    named = [table[name].combine_chunks() for name in ("place_id", "device_id") if name in table.column_names]
    ids = (named[0] if named else pa.array(np.arange(len(table)))).cast(pa.string())
    for name in names:
        try:
            numbers = table[name].cast(pa.float64()).to_numpy()
        except pa.ArrowException as error:
            raise InputError(f"The places' column {name} must hold numbers: {error}.") from None
        for row in np.flatnonzero(~(np.abs(numbers) <= _LIMITS[name]))[:1]:
            problem = f"{name} is {numbers[row]:g}, but it must lie between -{_LIMITS[name]:g} and {_LIMITS[name]:g}"
            raise InputError(f"Place {ids[int(row)].as_py()!r}: {problem}.")
    places = Places.of(table)
    assert places is not None
    return ids, Targets(places, table)
