"""The step that sends a shard's rows on their way to the tables, and tells `join` what concerns the whole fleet."""

from collections.abc import Iterable, Iterator
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from ..items import ShardResult, Staged, Tallied
from ..plan import Plan


class StageState(TypedDict):
    # The revision of the last group, and the slots of the devices that were near or past a limit at its end.
    revision: int
    near: NDArray[np.int32]
    fleet_rows: Any


class Staging:
    def __init__(self, plan: Plan, shard: int, state: StageState | None) -> None:
        self._plan, self._shard, self._messages = plan, plan.shards[shard], plan.messages(None)
        self._revision, self._near = (state["revision"], state["near"]) if state else (0, np.empty(0, np.int32))
        self._recorder = plan.fleet.recorder(self._shard, state and state["fleet_rows"])

    def state(self) -> StageState:
        return {"revision": self._revision, "near": self._near, "fleet_rows": self._recorder.state()}

    def handle(self, items: Iterable[Tallied]) -> Iterator[ShardResult]:
        return map(self._stage, items)

    def _stage(self, tallied: Tallied) -> ShardResult:
        group, shard = tallied.group, self._shard
        last, self._revision = self._revision, group.revision
        rows = group.rows | self._recorder.rows(group, last)
        stored = {table: part for table, part in rows.items() if table in self._plan.tables and table != "ticks"}
        staged = Staged(
            *shard.stage(stored, rows["ticks"]),
            assignment_changes=len(stored.get("assignment_changes", ())),
            sample_changes=len(stored.get("sample_changes", ())),
            max_error=float(rows["samples"]["max_error"].to_numpy().max(initial=0)),
            election_seconds=group.seconds,
            savings=tallied.savings,
        )
        scenes, self._near = shard.scenes(group, np.union1d(self._near, shard.moved(last, group.revision)[1]))
        return ShardResult(group.shard, group.revision, rows["ticks"], staged, scenes, self._messages.excerpt(group))
