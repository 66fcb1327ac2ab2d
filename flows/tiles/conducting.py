"""The step that tells all tiles which ticks to close, and when. It keeps a count for each open tick, and no reading."""

from dataclasses import replace
from itertools import islice

import numpy as np

from ...connectors.tiles.fleets import TiledFleets
from ...connectors.tiles.spool import by_home, count_by_tick
from ...schemas.settings import ReplaySettings
from ..items import Admitted, Closed, ClosingReport, Counted, Release
from ..runtime.operators import Call, State
from ..steps.release import Closing
from .items import Order, Readings

# A tile writes a file for each group, so groups are larger than without tiles.
_TICKS_IN_GROUP, _TILE_ROWS_IN_GROUP = 512, 1 << 18


class Conductor(Closing):
    """To its open ticks the fleet is one device, which has one reading in each tick that has any."""

    def __init__(self, settings: ReplaySettings, fleets: TiledFleets, state: State | None) -> None:
        super().__init__(settings, fleets.directory, state)
        self._fleets = fleets
        self._counts: dict[int, int] = dict(state["counts"]) if state else {}
        self._mail: list[tuple[int, Readings | Order]] = []

    def state(self) -> State:
        return super().state() | {"counts": dict(self._counts)}

    def handle(self, calls: list[Call[Closing]]) -> list[Release]:
        (release,) = super().handle(calls)
        mail, self._mail = self._mail, []
        return [replace(release, mail=mail)]

    def _report(self, counted: list[Counted]) -> ClosingReport:
        return replace(super()._report(counted), open_readings=self._taken - self._released)

    def _keep(self, admitted: Admitted) -> int:
        starts, counts = admitted.spooled or count_by_tick(self._grid.start(admitted.times))
        new = np.array([start for start in starts.tolist() if start not in self._counts], np.int64)
        self._ticks.add(np.zeros(len(new), np.int32), new, np.zeros(len(new)))
        for start, count in zip(starts.tolist(), counts.tolist(), strict=True):
            self._counts[start] = self._counts.get(start, 0) + count
        if len(admitted.slots):
            homes = by_home(self._fleets.seats(admitted.schedule[-1][1]), admitted.slots, self._fleets.count)
            self._mail += [
                (tile, Readings(slots, admitted.times.take(rows), admitted.values.take(rows)))
                for tile, (slots, rows) in enumerate(homes)
                if len(rows)
            ]
        return int(counts.sum())

    def _close(self, revision: int, before: int, counted: list[Counted]) -> list[Closed]:
        tile_size = len(self._fleets.seats(revision)) // self._fleets.count
        count = min(_TICKS_IN_GROUP, max(1, _TILE_ROWS_IN_GROUP // tile_size))
        starts = [tick.start for tick in islice(self._ticks.close(before, 1), count)]
        self._released += sum(self._counts.pop(start, 0) for start in starts)
        self._groups += 1
        self._mail += [(tile, Order(self._groups, revision, starts)) for tile in range(self._fleets.count)]
        return []
