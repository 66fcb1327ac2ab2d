"""A grid of places over the fleet. On earth its cells are even in degrees, and square at its middle latitude."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..sampler.field.search import grid_order
from ..sampler.fleet.extent import bulk, unwrap
from ..sampler.fleet.places import EARTH_RADIUS, Places
from ..sampler.readings.buffers import pc
from ..schemas.errors import InputError
from .estimator import AT_PLACES, Estimator
from .places import Targets

# West, south, east and north, or the least and greatest x and y.
Box = tuple[float, float, float, float]

MOST_CELLS = 25_000_000
_CELLS_AT_ONCE = 250_000


@dataclass(frozen=True)
class Grid:
    """Rows run from the north, and columns from the west. `west` and `north` are its outer edges."""

    west: float
    north: float
    width: float
    height: float
    columns: int
    rows: int
    on_earth: bool

    @classmethod
    def over(cls, fleet: Places, size: float, box: Box | None = None) -> "Grid":
        """By default it covers the fleet without its strays."""
        if not 0 < size < math.inf:
            raise InputError(f"The grid's cells are {size:g} wide, but that must be a length above 0.")
        west, south, east, north = _around(fleet) if box is None else _checked(box, fleet.on_earth)
        width = height = math.degrees(size / EARTH_RADIUS) if fleet.on_earth else size
        if fleet.on_earth:
            height = min(height, 180)
            width = min(height / max(math.cos(math.radians(south + north) / 2), 1e-9), 360)
        across, down = (east - west) / max(width, 1e-300), (north - south) / max(height, 1e-300)
        if (cells := max(across, 1) * max(down, 1)) > MOST_CELLS:
            fix = "choose larger cells, or a part of the fleet with --bbox"
            raise InputError(f"That grid would have {cells:.3g} cells, and the most is {MOST_CELLS:,}; {fix}.")
        columns, rows = (max(math.ceil(count - 1e-9), 1) for count in (across, down))
        corner = (west + east - columns * width) / 2, (south + north + rows * height) / 2
        return cls(*corner, width, height, columns, rows, fleet.on_earth)

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([*AT_PLACES, *((name, pa.float64()) for name in self._names)])

    @property
    def _names(self) -> tuple[str, str]:
        return ("lat", "lon") if self.on_earth else ("x", "y")

    @property
    def strip_count(self) -> int:
        return math.ceil(self.rows * self.columns / _CELLS_AT_ONCE)

    def strips(self) -> Iterator[tuple[np.ndarray, Targets]]:
        """The numbers of some successive cells, and their centres."""
        for start in range(0, self.rows * self.columns, _CELLS_AT_ONCE):
            cells = np.arange(start, min(start + _CELLS_AT_ONCE, self.rows * self.columns))
            rows, columns = np.divmod(cells, self.columns)
            east, north = self.west + (columns + 0.5) * self.width, self.north - (rows + 0.5) * self.height
            if self.on_earth:
                east, north = np.where(np.abs(east) > 180, (east + 180) % 360 - 180, east), north.clip(-90, 90)
            yield cells, Targets(Places(east, north, self.on_earth), order=grid_order(rows, columns))

    def tables(self, estimator: Estimator, span: slice) -> Iterator[pa.Table]:
        """A cell's id is ROW_COLUMN."""
        parts = list(estimator.parts(span))
        work = ((part, *strip) for part in parts for strip in self.strips())
        for part, cells, targets in estimator.stages(work, len(parts) * self.strip_count):
            numbers = [pa.array(each).cast(pa.string()) for each in np.divmod(cells, self.columns)]
            ids = pc.binary_join_element_wise(*numbers, "_")
            east, north = targets.places.east, targets.places.north
            for table in estimator.at_places(part, ids, targets):
                centres = [np.resize(each, len(table)) for each in ((north, east) if self.on_earth else (east, north))]
                yield pa.table([*table.columns, *centres], schema=self.schema)


def _around(fleet: Places) -> Box:
    if not len(fleet.east):
        raise InputError("No device has a position in that tick, so say with --bbox where the grid is to lie.")
    points = bulk(
        np.unique(np.column_stack([unwrap(fleet.east) if fleet.on_earth else fleet.east, fleet.north]), axis=0)
    )
    return *points.min(axis=0).tolist(), *points.max(axis=0).tolist()


def _checked(box: Box, on_earth: bool) -> Box:
    """On earth, a box whose west is past its east crosses the date line."""
    west, south, east, north = box
    east += 360 * (on_earth and east < west)
    fits = (
        -90 <= south <= north <= 90 and -360 <= west <= east <= west + 360
        if on_earth
        else west <= east and south <= north
    )
    if not (fits and math.isfinite(sum(box))):
        order = "WEST,SOUTH,EAST,NORTH in degrees" if on_earth else "the least x and y, and then the greatest"
        raise InputError(f"The box is {','.join(f'{each:g}' for each in box)}, but it must be {order}.")
    return west, south, east, north
