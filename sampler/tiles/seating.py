"""Which tile each device belongs to, in a first fleet and after an edit."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.errors import InputError
from ...schemas.tables import TILE
from ...schemas.words import counted
from ..fleet.lookup import IdIndex
from ..fleet.places import Places
from ..fleet.topology import Topology
from .cuts import Cuts, Tiles


def tiles_by_places(devices: pa.Table, count: int) -> Tiles | None:
    """What `first_tiles` will give, if that does not depend on the links."""
    places = Places.of(devices)
    return Cuts.of(places, count)[1] if places and len(devices) >= count and not len(places.missing()) else None


def first_tiles(topology: Topology, count: int) -> tuple[Cuts | None, Tiles]:
    if (devices := len(topology)) < count:
        raise InputError(f"--tiles is {count}, but the fleet has only {counted(devices, 'device')}.")
    if (places := topology.places) and len(missing := places.missing()) * 2 < len(topology):
        placed = np.delete(np.arange(len(topology)), missing)
        tiles = np.full(len(topology), -1, np.int32)
        cuts, tiles[placed] = Cuts.of(Places(places.east[placed], places.north[placed], places.on_earth), count)
        return cuts, _beside_neighbours(topology, tiles, count)
    from .walks import tiles_by_links

    return None, tiles_by_links(topology, count)


def next_tiles(topology: Topology, before: pa.Table, cuts: Cuts | None, count: int) -> Tiles:
    """`before` is the last device table, with its tiles. A device that has not moved keeps its tile."""
    rows = IdIndex(before["device_id"].combine_chunks()).find(topology.ids)
    tiles = np.where(rows < 0, rows, before[TILE].to_numpy()[rows])
    if cuts and (places := topology.places) and places.on_earth == cuts.on_earth:
        stayed = np.zeros(len(rows), bool)
        if was := Places.of(before):
            stayed = (rows >= 0) & (was.east[rows] == places.east) & (was.north[rows] == places.north)
        moved = np.flatnonzero(~stayed & ~np.isnan(places.east + places.north))
        tiles[moved] = cuts.find(places, moved)
    return _beside_neighbours(topology, tiles, count)


def rows_by_tile(tiles: Tiles, count: int) -> list[NDArray[np.intp]]:
    """For each tile, the places at which it stands in `tiles`, in order."""
    # numpy sorts numbers this short by counting.
    short = tiles.astype(np.int16)
    return np.split(np.argsort(short, kind="stable"), np.bincount(short, minlength=count).cumsum()[:-1])


def with_tiles(devices: pa.Table, tiles: Tiles) -> pa.Table:
    return without_tiles(devices).append_column(TILE, pa.array(tiles, pa.int32(), mask=tiles < 0))


def without_tiles(devices: pa.Table) -> pa.Table:
    return devices.drop_columns(TILE) if TILE in devices.column_names else devices


def _beside_neighbours(topology: Topology, tiles: Tiles, count: int) -> Tiles:
    """A device with no tile yet takes a neighbour's. Those that no link leads to go to the smallest tile."""
    if (tiles >= 0).all():
        return tiles
    owners = topology.owners()
    links = np.flatnonzero(tiles[owners] < 0)
    while len(reached := links[tiles[topology.neighbours[links]] >= 0]):
        np.maximum.at(tiles, owners[reached], tiles[topology.neighbours[reached]])
        links = links[tiles[owners[links]] < 0]
    tiles[tiles < 0] = np.bincount(tiles[tiles >= 0], minlength=count).argmin()
    return tiles
