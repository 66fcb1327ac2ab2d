"""Revisions of a fleet, cut into tiles, so that a step reads only its own part.

state/tiles.json             the number of tiles and the cuts between them, which never change
state/fleets/R/seats.npy     a seat for each slot
state/fleets/R/tile-K/       tile K as a fleet of its own, and `edge.npz`, which ties it to the whole

A device's home is the first tile that it was in. Its readings go there for good, so an edit that moves it to another
tile strands none of them.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...sampler.fleet.topology import Topology
from ...sampler.tiles.cuts import Cuts
from ...sampler.tiles.seating import first_tiles, next_tiles, rows_by_tile, with_tiles
from ...schemas.tables import TILE
from ..store.fleets import Fleet, Fleets, write_fleet
from ..store.folder import FORMAT_VERSION, Folder, replace_file

_CUTS = "tiles.json"
# The home and the slot there, then the tile (-1 for a removed device) and the row in its topology.
_SEAT = np.dtype([("home", "<i4"), ("home_slot", "<i4"), ("tile", "<i4"), ("row", "<i4")])


@dataclass(frozen=True)
class Edge:
    """How a tile lies in the whole fleet."""

    # The fleet's slot of each slot of the tile, and the fleet's row of each of its devices.
    members: NDArray[np.int32]
    rows: NDArray[np.int32]
    # The links that leave the tile: the tile's row of one end, and the fleet's row of the other.
    inner: NDArray[np.int32]
    outer: NDArray[np.int32]


class TiledFleets(Fleets):
    """The whole fleet. Only `offer` and the rows of an edit need its links, so it keeps none in memory."""

    def __init__(self, folder: Folder, count: int) -> None:
        super().__init__(folder)
        self.count = count
        self._directory = _Directory(folder)

    @property
    def directory(self) -> Fleets:
        return self._directory

    def seats(self, revision: int) -> NDArray[np.void]:
        return np.load(self.path_of(revision) / "seats.npy", mmap_mode="r")

    def part(self, tile: int) -> Fleets:
        """One tile, as a fleet of its own."""
        return _Part(self.folder, tile)

    def edge(self, tile: int, revision: int) -> Edge:
        with np.load(self.part(tile).path_of(revision) / "edge.npz") as edge:
            return Edge(edge["members"], edge["rows"], edge["inner"], edge["outer"])

    def _remember(self, fleet: Fleet) -> Fleet:
        return fleet

    def _prepared(self, topology: Topology, previous: Fleet | None) -> Topology:
        if previous:
            stored = json.loads((self.folder.state / _CUTS).read_bytes())["cuts"]
            tiles = next_tiles(topology, previous.topology.devices, stored and Cuts(**stored), self.count)
        else:
            cuts, tiles = first_tiles(topology, self.count)
            write_cuts(self.folder, self.count, cuts)
        return replace(topology, devices=with_tiles(topology.devices, tiles))

    def _write_beside(self, path: Path, fleet: Fleet) -> None:
        topology, seats = fleet.topology, np.full(len(fleet.roster), -1, _SEAT)
        if fleet.revision > 1:
            before = self.seats(fleet.revision - 1)
            seats[: len(before)], seats["tile"] = before, -1
        tiles = topology.devices[TILE].to_numpy()
        row_in_tile = np.empty_like(tiles)
        for tile, rows in enumerate(rows_by_tile(tiles, self.count)):
            slots, row_in_tile[rows] = fleet.slots[rows], np.arange(len(rows))
            known = self.edge(tile, fleet.revision - 1).members if fleet.revision > 1 else slots[:0]
            members = np.concatenate([known, slots[~np.isin(slots, known)]])
            by_slot = np.argsort(members)
            own_slots = by_slot[np.searchsorted(members, slots, sorter=by_slot)].astype(np.int32)
            new = seats["home"][slots] < 0
            seats["home"][slots[new]], seats["home_slot"][slots[new]] = tile, own_slots[new]
            seats["tile"][slots], seats["row"][slots] = tile, row_in_tile[rows]

            owners, others = topology.links_of(rows)
            inside, devices = tiles[others] == tile, topology.devices.take(rows)
            starts = np.searchsorted(owners[inside], np.arange(len(rows) + 1))
            part = Topology(topology.ids.take(rows), devices, starts, row_in_tile[others[inside]])
            write_fleet(path / f"tile-{tile}", Fleet(fleet.revision, part, fleet.roster.take(members), own_slots))
            edge = Edge(members, rows.astype(np.int32), owners[~inside], others[~inside])
            np.savez(path / f"tile-{tile}" / "edge.npz", format_version=FORMAT_VERSION, **vars(edge))
        np.save(path / "seats.npy", seats)


class _Directory(Fleets):
    """The whole fleet's devices with no links, mapped into memory, so that only what is looked up is read."""

    def _read(self, revision: int) -> Fleet:
        path = self.path_of(revision)
        devices, roster = (
            pa.ipc.open_file(pa.memory_map(str(path / name))).read_all() for name in ("devices.arrow", "roster.arrow")
        )
        with np.load(path / "links.npz") as links:
            slots = links["slots"]
        no_starts = np.broadcast_to(np.int64(0), len(slots) + 1)
        return Fleet(revision, Topology(devices[0].chunk(0), devices, no_starts, slots[:0]), roster[0].chunk(0), slots)


class _Part(Fleets):
    def __init__(self, folder: Folder, tile: int) -> None:
        super().__init__(folder)
        self._tile = tile

    def path_of(self, revision: int) -> Path:
        return super().path_of(revision) / f"tile-{self._tile}"


def first_seats(tiles: NDArray[np.int32], count: int) -> NDArray[np.void]:
    """The homes in a first revision with these tiles."""
    seats = np.empty(len(tiles), [("home", "<i4"), ("home_slot", "<i4")])
    seats["home"] = tiles
    for rows in rows_by_tile(tiles, count):
        seats["home_slot"][rows] = np.arange(len(rows))
    return seats


def by_home(
    seats: NDArray[np.void], tiles: int, slots: NDArray[np.int32]
) -> Iterator[tuple[NDArray[np.int32], NDArray[np.intp]]]:
    """For each tile in turn: its own slots of the readings that it is home to, and their rows, in order."""
    seated = np.asarray(seats).take(slots)
    for rows in rows_by_tile(seated["home"], tiles):
        yield seated["home_slot"][rows], rows


def write_cuts(folder: Folder, count: int, cuts: Cuts | None) -> None:
    stored = {"format_version": FORMAT_VERSION, "tiles": count, "cuts": cuts and asdict(cuts)}
    replace_file(folder.state / _CUTS, json.dumps(stored).encode())
