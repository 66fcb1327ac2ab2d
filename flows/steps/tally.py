"""The step that finds what changed in each tick, and counts what is saved beside raw readings and a deadband."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa

from ...connectors.store.fleets import Fleet
from ...connectors.store.folder import Savings
from ...connectors.store.sizes import raw_bytes
from ...sampler.rules.bound import Bound
from ...sampler.strategies.regions import Regions
from ...sampler.tally import Tally
from ...schemas.tables import KEY_FRAME, TIME
from ..items import Elected, Tallied
from ..plan import Plan

# Encoding every reading a second time would slow the flow, so bytes are estimated from this many first ones.
_MEASURED = 1 << 17
_READING = np.dtype([("slot", "<i4"), ("time", "<i8"), ("value", "<f8"), ("sent", "?")])


class TallyState(TypedDict):
    tally: dict[str, Any]
    savings: dict[str, Any]
    # The readings from which bytes are estimated, until there are enough.
    first: np.ndarray
    revision: int


class Tallying:
    def __init__(self, plan: Plan, shard: int, state: TallyState | None) -> None:
        self._shard, self._bound, self._tolerance = plan.shards[shard], Bound.of(plan.settings), plan.settings.tolerance
        self._with_tables = "assignment_changes" in plan.tables
        self._tally = Tally(state and state["tally"], self._shard.ticks_per_frame)
        self._savings = Savings.model_validate(state["savings"] if state else {})
        self._first, self._revision = (state["first"], state["revision"]) if state else (np.empty(0, _READING), 0)

    def state(self) -> TallyState:
        savings = self._savings.model_dump()
        return {"tally": self._tally.state(), "savings": savings, "first": self._first, "revision": self._revision}

    def handle(self, items: Iterable[Elected]) -> Iterator[Tallied]:
        for group in items:
            fleet, rows, savings = self._shard.fleets[group.revision], group.rows, self._savings
            self._tally.hand_over(*self._shard.moved(self._revision, group.revision), len(fleet.roster))
            self._revision = group.revision
            changes = self._tally.advance(
                group.regions, rows["samples"], self._bound, fleet.roster, fleet.slots, with_tables=self._with_tables
            )
            ticks = rows["ticks"].append_column("tolerance", pa.repeat(self._tolerance, len(rows["ticks"])))
            ticks = ticks.append_column(KEY_FRAME, [changes.key_frames]) if changes.key_frames else ticks
            savings.readings += int(ticks["used"].to_numpy().sum())
            savings.updates += changes.updates
            savings.deadband += sum(int(np.count_nonzero(sent)) for sent in changes.sent)
            if group.shard == 0 and savings.measured < _MEASURED:
                self._measure(fleet, list(map(_fresh, group.regions, changes.sent, [fleet] * len(changes.sent))))
            yield Tallied(replace(group, rows=rows | changes.tables | {"ticks": ticks}), savings.model_copy())

    def _measure(self, fleet: Fleet, readings: list[np.ndarray]) -> None:
        """At each power of two, so that the figures do not depend on how ticks were grouped."""
        self._first = np.concatenate([self._first, *readings])[:_MEASURED]
        count = 1 << len(self._first).bit_length() >> 1
        if count <= self._savings.measured:
            return
        half, whole = self._first[: count // 2], self._first[:count]
        self._savings.measured = count
        self._savings.raw_sizes = [_size(part, fleet) for part in (half, whole)]
        self._savings.deadband_sizes = [_size(part[part["sent"]], fleet) for part in (half, whole)]
        if count == _MEASURED:
            self._first = self._first[:0].copy()


def _fresh(tick: Regions, sent: np.ndarray, fleet: Fleet) -> np.ndarray:
    devices = np.flatnonzero((tick.leader >= 0) & (tick.times >= tick.tick))[:_MEASURED]
    columns = fleet.slots[devices], tick.times[devices], tick.values[devices], sent[devices]
    return np.rec.fromarrays(columns, dtype=_READING).view(_READING, np.ndarray)


def _size(readings: np.ndarray, fleet: Fleet) -> tuple[int, int]:
    ids, times = fleet.roster.take(readings["slot"]), pa.array(readings["time"], TIME)
    return len(readings), raw_bytes(pa.table({"device_id": ids, "time": times, "value": readings["value"]}))
