"""The step that divides a shard's closed ticks into regions, with the plan's engine."""

import time
from collections.abc import Iterable, Iterator
from typing import Any, TypedDict

from ...sampler.moving.linking import Linker
from ..engines.elected import elected
from ..items import Closed, Elected
from ..plan import Plan


class ElectState(TypedDict):
    revision: int
    election: dict[str, Any]


class Electing:
    def __init__(self, plan: Plan, shard: int, state: ElectState | None) -> None:
        self._fleets, self._engine, self._linker = plan.shards[shard].fleets, plan.engine(), Linker(plan.settings)
        self._revision = state["revision"] if state else 0
        if state:
            self._engine.restore(self._fleets[self._revision].topology, state["election"])

    def state(self) -> ElectState:
        return {"revision": self._revision, "election": self._engine.state()}

    def handle(self, items: Iterable[Closed]) -> Iterator[Elected]:
        for group in items:
            self._revision, fleet, began = group.revision, self._fleets[group.revision].topology, time.perf_counter()
            topologies = [self._linker.at(fleet, tick) for tick in group.ticks]
            divided = self._engine.divide(group.ticks, list(map(self._linker.for_election, topologies, group.ticks)))
            yield elected(group, topologies, divided, time.perf_counter() - began)
