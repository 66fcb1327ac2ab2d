"""The step that keeps a shard's open ticks, and hands each closed one to the shards in which its devices now are."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypedDict

import pyarrow as pa

from ...schemas.tables import REJECTS
from ..items import CloseTicks, Counted, LeftOut, Piece, Readings
from ..plan import Plan


class CloseState(TypedDict):
    ticks: dict[str, Any]
    seating: Any


class Closing:
    def __init__(self, plan: Plan, shard: int, state: CloseState | None) -> None:
        self._plan, self._shard = plan, plan.shards[shard]
        self._ticks = plan.open_ticks()
        self._seating = plan.fleet.seating(self._shard, state and state["seating"])
        if state:
            self._ticks.restore(state["ticks"])

    def state(self) -> CloseState:
        return {"ticks": self._ticks.state(), "seating": self._seating.state()}

    def handle(self, items: list[Readings | CloseTicks]) -> Iterator[Piece | LeftOut]:
        for item in items:
            if isinstance(item, Readings):
                self._add(item)
            else:
                yield from self._close(item)

    def _add(self, readings: Readings) -> None:
        self._ticks.add(readings.slots, readings.times, readings.values)
        self._seating.add(readings)

    def _close(self, order: CloseTicks) -> Iterator[Piece | LeftOut]:
        for readings in self._plan.spooled(order.shard, order.starts):
            self._add(readings)
        fleet, ticks, rejects = self._seating.fleet(order.revision), [], []
        for start in order.starts:
            tick, orphans = self._seating.within(fleet, self._ticks.close_one(start, len(fleet.roster)))
            ticks.append(tick)
            rejects += orphans
        rows, superseded = self._plan.raw_rows(ticks, fleet.roster), sum(tick.superseded for tick in ticks)
        if ticks := [replace(tick, readings=None) if rows else tick for tick in ticks if self._shard.elects(tick)]:
            yield from self._shard.deal(fleet, ticks)
        superseded -= sum(tick.superseded for tick in ticks)
        yield LeftOut(Counted(superseded=superseded, rejects=pa.Table.from_pylist(rejects, REJECTS)), not ticks, rows)
