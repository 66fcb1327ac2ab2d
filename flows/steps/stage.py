"""The step that elects one tile as if it were a fleet, and stages its rows as files."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ...connectors.store.commits import stage_aside
from ...connectors.store.fleet_rows import stamped
from ...connectors.tiles.fleets import TileFleets
from ...sampler.episodes.tracker import releases_of
from ...sampler.rules.bound import Bound
from ...sampler.time.ticks import Tick
from ...schemas.settings import ReplaySettings, Settings
from ...schemas.tables import tables_of
from ..engines.rounds import TileRounds
from ..engines.settled import Settled
from ..items import Closed, Counted, Elected, Filed
from ..runtime.operators import State
from ..tiles.items import Hot, Order, Part, Piece
from .encode import Labelling
from .tally import Saving

# All tiles must have their key frames in the same ticks, so they count ticks, where one tile would count changes.
_TICKS_PER_FRAME = 512
_NOBODY = np.empty(0, np.int32)


class Electing:
    def __init__(self, settings: ReplaySettings, fleets: TileFleets, state: State | None) -> None:
        self._settings, self._fleets = settings, fleets
        state = state or {"engine": None, "saving": None, "revision": 0, "hot": _NOBODY}
        self._engine = (TileRounds if settings.engine == "rounds" else Settled)(settings, fleets, state["engine"])
        self._saving = Saving(settings, fleets, state["saving"], _TICKS_PER_FRAME, measuring=fleets.tile == 0)
        # The revision of the last group, and the slots of the devices that were near or past a limit at its end.
        self._revision, self._hot = state["revision"], state["hot"]
        self._labelling = Labelling(settings) if isinstance(settings, Settings) else None
        self._tables = tables_of(fleets.folder.manifest().settings)
        self._senders = lru_cache(1)(self._count_senders)
        # A group's pieces all come within one epoch, so none is ever in a snapshot.
        self._pieces: dict[int, list[Piece]] = defaultdict(list)

    def state(self) -> State:
        assert not self._pieces
        engine, saving = self._engine.state(), self._saving.state()
        return {"engine": engine, "saving": saving, "revision": self._revision, "hot": self._hot}

    def handle(self, items: list[Piece]) -> Iterator[Part]:
        for piece in items:
            (pieces := self._pieces[piece.order.group]).append(piece)
            if len(pieces) == self._senders(piece.order.revision):
                yield self._elect(piece.order, self._pieces.pop(piece.order.group))

    def _count_senders(self, revision: int) -> int:
        members = self._fleets.edge(revision).members[self._fleets[revision].slots]
        return len({self._fleets.tile, *np.unique(self._fleets.whole.seats(revision)["home"][members]).tolist()})

    def _elect(self, order: Order, pieces: list[Piece]) -> Part:
        is_first, ticks = not self._revision, _joined(pieces)
        self._take_over(order.revision)
        (group,) = self._saving.handle(list(self._engine.handle([Closed(order.revision, ticks)])))
        rows = group.rows | (self._fleet_rows(order) if is_first else {})
        stored = {table: part for table, part in rows.items() if table in self._tables and table != "ticks"}
        filed = Filed.of(stored, rows["samples"], (stage_aside(self._fleets.folder, stored),))
        counted = [Counted(rejects=rejects) for piece in pieces for rejects in piece.rejects]
        assert group.savings
        hot, told = self._near_limits(ticks), self._for_topics(group)
        return Part(order, self._fleets.tile, rows["ticks"], filed, group.seconds, group.savings, counted, hot, *told)

    def _take_over(self, revision: int) -> None:
        """Note the devices that an edit has moved here from another tile, or from here to another."""
        last, self._revision = self._revision, revision
        if last in (0, revision):
            return
        tile, members = self._fleets.tile, self._fleets.edge(revision).members
        before, now = (self._fleets.whole.seats(each)["tile"] for each in (last, revision))
        was, now = np.where(members < len(before), before.take(members, mode="clip"), -1), now[members]
        moved = (was != now) & (was >= 0) & (now >= 0)
        came = np.flatnonzero(moved & (now == tile))
        self._saving.tally.hand_over(np.flatnonzero(moved & (was == tile)), came, len(members))
        self._hot = np.union1d(self._hot, came)

    def _fleet_rows(self, order: Order) -> dict[str, pa.Table]:
        """The tile's devices, and the links that start at them. The sink writes the rows of later edits."""
        topology, edge = self._fleets[order.revision].topology, self._fleets.edge(order.revision)
        (a, b), onward = topology.pairs(), edge.rows[edge.inner] < edge.outer
        beyond = self._fleets.whole.directory[order.revision].topology.ids.take(edge.outer[onward])
        ends = topology.ids.take(np.append(a, edge.inner[onward])), pa.concat_arrays([topology.ids.take(b), beyond])
        rows = {"devices": topology.devices, "links": pa.table(ends, ["a", "b"])}
        return {table: stamped(part, order.starts[0], len(part)) for table, part in rows.items()}

    def _near_limits(self, ticks: list[Tick]) -> Hot | None:
        settings = self._settings
        if settings.above is None and settings.below is None and not len(self._hot):
            return None
        fleet, edge = self._fleets[self._revision], self._fleets.edge(self._revision)
        _, above, below = releases_of(settings, Bound.of(settings))
        values = np.stack([tick.values for tick in ticks])
        near = (values >= above) | (-values >= below)
        wanted = near.any(axis=0) | np.isin(fleet.slots, self._hot)
        self._hot, rows = fleet.slots[near[-1]], np.flatnonzero(wanted)
        (owners, others), leaving = fleet.topology.links_of(rows), wanted[edge.inner]
        inside = wanted[others] & (rows[owners] < others)
        a = edge.rows[np.append(rows[owners[inside]], edge.inner[leaving])]
        return Hot(edge.rows[rows], values[:, rows], a, np.append(edge.rows[others[inside]], edge.outer[leaving]))

    def _for_topics(self, group: Elected) -> tuple[pa.Table | None, pa.Table | None]:
        if not (self._labelling and isinstance(settings := self._settings, Settings)):
            return None, None
        assignments = group.rows["assignments"]
        if not (settings.assignments_topic or settings.feed_topic):
            # A marker only counts them.
            assignments = assignments.select(["tick"]).slice(0, len(assignments) * settings.samples_on_change)
        return self._labelling.samples(group), assignments.take(np.arange(len(assignments)))


def _joined(pieces: list[Piece]) -> list[Tick]:
    order = np.empty(sum(len(piece.rows) for piece in pieces), np.intp)
    order[np.concatenate([piece.rows for piece in pieces])] = np.arange(len(order))
    if len(pieces) == 1 and (order[1:] > order[:-1]).all():
        return pieces[0].ticks
    return [
        replace(
            ticks[0],
            values=np.concatenate([tick.values for tick in ticks]).take(order),
            times=np.concatenate([tick.times for tick in ticks]).take(order),
            used=sum(tick.used for tick in ticks),
            superseded=sum(tick.superseded for tick in ticks),
        )
        for ticks in zip(*(piece.ticks for piece in pieces), strict=True)
    ]
