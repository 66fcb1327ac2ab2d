"""Numbered revisions of the fleet, kept beside the recovery state.

A topology can be far larger than the flow's state, so snapshots hold only a revision's number. A revision is durable
before any step hears of it, and never changes. Each device keeps one slot for the folder's life, so open ticks need no
rewriting when the fleet is edited.
"""

import threading
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...sampler.fleet.lookup import IdIndex
from ...sampler.fleet.topology import Topology
from ...sampler.tiles.seating import without_tiles
from .folder import FORMAT_VERSION, Folder, remove, replace_file, sync

_CACHED = 3


@dataclass(frozen=True)
class Fleet:
    revision: int
    topology: Topology
    # Every id that the folder has known, by slot, and the slot of each of this revision's devices.
    roster: pa.Array
    slots: NDArray[np.int32]
    # Where readings name the devices: the revision of the device table that this one was made from.
    given: int = 0

    @cached_property
    def index(self) -> IdIndex:
        return IdIndex(self.topology.ids)

    @cached_property
    def absent(self) -> NDArray[np.intp]:
        """Slots of devices that have been removed."""
        present = np.zeros(len(self.roster), bool)
        present[self.slots] = True
        return np.flatnonzero(~present)

    def slots_of(self, ids: pa.Array) -> NDArray[np.int32]:
        """-1 for an id that is not in this revision."""
        found = self.index.match(ids)
        return found if self.revision == 1 else np.where(found < 0, found, self.slots[found])


class Fleets:
    def __init__(self, folder: Folder, name: str = "fleets") -> None:
        self.folder, self._path = folder, folder.state / name
        self._cache: dict[int, Fleet] = {}
        self._lock = threading.Lock()

    @property
    def directory(self) -> "Fleets":
        """The same devices, for a reader that needs no links."""
        return self

    def path_of(self, revision: int) -> Path:
        return self._path / str(revision)

    def newest(self) -> int:
        """0 before the first."""
        pointer = self._path / "newest"
        return int(pointer.read_text()) if pointer.exists() else 0

    def __getitem__(self, revision: int) -> Fleet:
        with self._lock:
            return self._cache.get(revision) or self._remember(self._read(revision))

    def offer(self, topology: Topology) -> Fleet:
        """Store a topology as a new revision, unless it is the newest already."""
        previous = self[newest] if (newest := self.newest()) else None
        topology = self._prepared(topology, previous)
        if previous is None:
            fleet = Fleet(1, topology, topology.ids, np.arange(len(topology), dtype=np.int32))
        elif is_same(previous.topology, topology):
            return previous
        else:
            slots = IdIndex(previous.roster).find(topology.ids).copy()
            added = np.flatnonzero(slots < 0)
            slots[added] = len(previous.roster) + np.arange(len(added))
            fleet = Fleet(newest + 1, topology, pa.concat_arrays([previous.roster, topology.ids.take(added)]), slots)
        return self.put(fleet)

    def put(self, fleet: Fleet) -> Fleet:
        self._write(fleet)
        with self._lock:
            return self._remember(fleet)

    def forget_before(self, revision: int) -> None:
        for path in self._path.glob("[0-9]*"):
            if int(path.name) < revision:
                remove(path)

    def _prepared(self, topology: Topology, previous: Fleet | None) -> Topology:
        return topology

    def _write_beside(self, path: Path, fleet: Fleet) -> None:
        pass

    def _remember(self, fleet: Fleet) -> Fleet:
        if len(self._cache) >= _CACHED:
            del self._cache[next(iter(self._cache))]
        self._cache[fleet.revision] = fleet
        return fleet

    def _write(self, fleet: Fleet) -> None:
        remove(path := self.path_of(fleet.revision))
        write_fleet(path, fleet)
        self._write_beside(path, fleet)
        for written in (*path.rglob("*"), path, self._path, self._path.parent):
            sync(written)
        replace_file(self._path / "newest", str(fleet.revision).encode())

    def _read(self, revision: int) -> Fleet:
        path = self.path_of(revision)
        with np.load(path / "links.npz") as links:
            topology = Topology.from_pairs(_read_table(path / "devices.arrow"), links["a"], links["b"])
            roster = _read_table(path / "roster.arrow")[0].combine_chunks()
            return Fleet(revision, topology, roster, links["slots"], int(links.get("given", 0)))


def write_fleet(path: Path, fleet: Fleet) -> None:
    path.mkdir(parents=True)
    _write_table(path / "devices.arrow", fleet.topology.devices)
    _write_table(path / "roster.arrow", pa.table({"device_id": fleet.roster}))
    a, b = fleet.topology.pairs()
    np.savez(path / "links.npz", format_version=FORMAT_VERSION, a=a, b=b, slots=fleet.slots, given=fleet.given)


def is_same(one: Topology, other: Topology) -> bool:
    return (
        without_tiles(one.devices).equals(without_tiles(other.devices))
        and np.array_equal(one.starts, other.starts)
        and np.array_equal(one.neighbours, other.neighbours)
    )


def _write_table(path: Path, table: pa.Table) -> None:
    with pa.ipc.new_file(str(path), table.schema) as writer:
        writer.write_table(table)


def _read_table(path: Path) -> pa.Table:
    with pa.OSFile(str(path)) as file:
        return pa.ipc.open_file(file).read_all()
