"""A shard is the part of a fleet that one key of the flow closes, elects and stages: all of it, or one tile."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...connectors.store.commits import stage_aside
from ...connectors.store.fleet_rows import fleet_rows, stamped
from ...connectors.store.fleets import Fleet, Fleets
from ...connectors.tiles.fleets import TiledFleets
from ...sampler.episodes.tracker import releases_of
from ...sampler.fleet.topology import Topology
from ...sampler.rules.bound import Bound
from ...sampler.time.ticks import Tick
from ...schemas.settings import ReplaySettings
from ..items import Elected, Piece, Rows, Scene

Slots = NDArray[np.integer]

_NOBODY = np.empty(0, np.int32)
# All tiles must have their key frames in the same ticks, so they count ticks, where a lone shard counts changes.
_TICKS_PER_FRAME = 512


class Shard:
    """The whole fleet. It hands its batches on untouched, and the commit's thread writes its Parquet."""

    number = 0
    ticks_per_frame: int | None = None
    rows_in_group = 1 << 17

    def __init__(self, fleets: Fleets) -> None:
        self.fleets = fleets

    def removed(self, revision: int) -> Slots:
        """Of the devices whose readings it keeps, those that this revision lacks."""
        return self.fleets[revision].absent

    def elects(self, tick: Tick) -> bool:
        return not np.isnan(tick.values).all()

    def deal(self, fleet: Fleet, ticks: list[Tick]) -> Iterator[Piece]:
        """Closed ticks, which go by slot, for the shards in which their devices are."""
        rows = np.arange(len(fleet.slots), dtype=np.int32)
        if len(rows) < len(fleet.roster) or not np.array_equal(fleet.slots, rows):
            ticks = [_taken(tick, fleet.slots) for tick in ticks]
        yield Piece(0, fleet.revision, ticks, rows)

    def senders(self, revision: int) -> int:
        """How many shards deal it a piece of each group."""
        return 1

    def moved(self, last: int, revision: int) -> tuple[Slots, Slots]:
        """The devices that an edit has moved from here to another shard, and those that it has moved here."""
        return _NOBODY, _NOBODY

    def first_rows(self, revision: int, start: int) -> Rows:
        """Its devices, and the links that start at them."""
        return fleet_rows(None, self.fleets[revision], start)

    def stage(self, rows: Rows, ticks: pa.Table) -> tuple[Rows, tuple[str, ...]]:
        """The rows that stay in memory, and the folders that hold the others."""
        return rows, ()

    def scenes(self, group: Elected, near: Slots) -> tuple[list[Scene], NDArray[np.int32]]:
        """Takes and gives the slots of the devices that must be shown next time, whatever their values."""
        ticks = [(tick.tick, tick.values, at) for tick, at in zip(group.regions, group.topologies, strict=True)]
        return [Scene(self.fleets[group.revision].slots, ticks, _NOBODY, _NOBODY)], _NOBODY


class Tile(Shard):
    """One of several. It answers every group, even with no live device, and sends only what the whole fleet needs."""

    # It writes a file for each group, so its groups are larger.
    rows_in_group = 1 << 18

    def __init__(self, settings: ReplaySettings, whole: TiledFleets, number: int) -> None:
        super().__init__(whole.part(number))
        self._settings, self._whole, self.number, self.ticks_per_frame = settings, whole, number, _TICKS_PER_FRAME
        self._edge, self._routes = lru_cache(2)(partial(whole.edge, number)), lru_cache(1)(self._find_routes)

    def removed(self, revision: int) -> Slots:
        return self._routes(revision)[1]

    def elects(self, tick: Tick) -> bool:
        return True

    def deal(self, fleet: Fleet, ticks: list[Tick]) -> Iterator[Piece]:
        for tile, (slots, rows) in self._routes(fleet.revision)[0].items():
            counts = {} if tile == self.number else {"used": 0, "superseded": 0}
            yield Piece(tile, fleet.revision, [replace(_taken(tick, slots), **counts) for tick in ticks], rows)

    def senders(self, revision: int) -> int:
        return self._routes(revision)[2]

    def moved(self, last: int, revision: int) -> tuple[Slots, Slots]:
        if last in (0, revision):
            return _NOBODY, _NOBODY
        members = self._edge(revision).members
        before, now = (self._whole.seats(each)["tile"] for each in (last, revision))
        was, now = np.where(members < len(before), before.take(members, mode="clip"), -1), now[members]
        moved = (was != now) & (was >= 0) & (now >= 0)
        return np.flatnonzero(moved & (was == self.number)), np.flatnonzero(moved & (now == self.number))

    def first_rows(self, revision: int, start: int) -> Rows:
        topology, edge = self.fleets[revision].topology, self._edge(revision)
        (a, b), onward = topology.pairs(), edge.rows[edge.inner] < edge.outer
        beyond = self._whole.directory[revision].topology.ids.take(edge.outer[onward])
        ends = topology.ids.take(np.append(a, edge.inner[onward])), pa.concat_arrays([topology.ids.take(b), beyond])
        rows = {"devices": topology.devices, "links": pa.table(ends, ["a", "b"])}
        return {table: stamped(part, start, len(part)) for table, part in rows.items()}

    def stage(self, rows: Rows, ticks: pa.Table) -> tuple[Rows, tuple[str, ...]]:
        """A tick in which none of its devices is live may not be stored at all, so its changes stay in memory."""
        idle, kept = ticks["tick"].to_numpy()[ticks["devices"].to_numpy() == 0], {}
        if len(idle) and (changes := rows.get("assignment_changes")):
            in_doubt = np.isin(changes["tick"].to_numpy(), idle)
            kept = {"assignment_changes": changes.filter(in_doubt)}
            rows = rows | {"assignment_changes": changes.filter(~in_doubt)}
        return kept, (stage_aside(self.fleets.folder, rows),)

    def scenes(self, group: Elected, near: Slots) -> tuple[list[Scene], NDArray[np.int32]]:
        """The devices that are near or past a limit, or just were, stand in for the tile."""
        if not self._settings.has_limits and not len(near):
            return [], _NOBODY
        fleet, edge = self.fleets[group.revision], self._edge(group.revision)
        _, above, below = releases_of(self._settings, Bound.of(self._settings))
        values = np.stack([tick.values for tick in group.regions])
        is_near = (values >= above) | (-values >= below)
        rows = np.flatnonzero(wanted := is_near.any(axis=0) | np.isin(fleet.slots, near))
        (owners, others), leaving, devices = fleet.topology.links_of(rows), wanted[edge.inner], fleet.topology.devices
        starts = np.searchsorted(owners[wanted[others]], np.arange(len(rows) + 1))
        neighbours = np.searchsorted(rows, others[wanted[others]]).astype(np.int32)
        topology = Topology(fleet.topology.ids.take(rows), devices.take(rows), starts, neighbours)
        ticks = [(tick.tick, tick.values[rows], topology) for tick in group.regions]
        border = np.array([edge.rows[edge.inner[leaving]], edge.outer[leaving]])
        return [Scene(edge.members[fleet.slots[rows]], ticks, edge.rows[rows], border)], fleet.slots[is_near[-1]]

    def _find_routes(self, revision: int) -> tuple[dict[int, tuple[Slots, NDArray[np.int32]]], Slots, int]:
        """By tile, the slots that go there and their rows there; the removed slots; and the number of senders."""
        seats = self._whole.seats(revision)[self._edge(revision).members]
        own, routes = seats["home"] == self.number, {}
        for tile in {self.number, *np.unique(seats["tile"][own]).tolist()} - {-1}:
            slots = np.flatnonzero(own & (seats["tile"] == tile))
            routes[tile] = slots, seats["row"][slots]
        homes = {self.number, *np.unique(seats["home"][seats["tile"] == self.number]).tolist()}
        return routes, np.flatnonzero(own & (seats["tile"] < 0)), len(homes)


def _taken(tick: Tick, slots: Slots) -> Tick:
    return replace(tick, values=tick.values.take(slots), times=tick.times.take(slots))
