"""The step that keeps a shard's open ticks, and hands each closed one to the shards in which its devices now are."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypedDict

import pyarrow as pa

from ...connectors.store.superseded import superseded_rows
from ...sampler.time.ticks import OpenTicks
from ...schemas.tables import REJECTS
from ..items import CloseTicks, Counted, LeftOut, Piece, Readings
from ..plan import Plan


class CloseState(TypedDict):
    ticks: dict[str, Any]
    seating: Any


class Closing:
    def __init__(self, plan: Plan, shard: int, state: CloseState | None) -> None:
        self._plan, self._shard = plan, plan.shards[shard]
        self._ticks = OpenTicks.of(plan.settings, keep_all=plan.settings.all_readings)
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
        fleet, ticks, rejects, superseded = self._seating.fleet(order.revision), [], [], 0
        kept: list[pa.Table] = []
        for start in order.starts:
            tick, orphans = self._seating.within(fleet, self._ticks.close_one(start, len(fleet.roster)))
            rejects += orphans
            if tick.readings is not None:
                kept.append(superseded_rows(tick, fleet.roster, in_order=self._plan.settings.needs_order))
                tick = replace(tick, readings=None)
            if self._shard.elects(tick):
                ticks.append(tick)
            else:
                superseded += tick.superseded
        if ticks:
            yield from self._shard.deal(fleet, ticks)
        if rejects or superseded or kept or not ticks:
            counted = Counted(superseded=superseded, rejects=pa.Table.from_pylist(rejects, REJECTS))
            yield LeftOut(counted, not ticks, pa.concat_tables(kept) if kept else None)
