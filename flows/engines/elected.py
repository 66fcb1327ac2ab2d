"""What an engine is, and how its regions become a group's rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from ...sampler.fleet.topology import Topology
from ...sampler.strategies.regions import Regions
from ...sampler.strategies.rows import tabulate
from ...sampler.time.ticks import Tick
from ...schemas.tables import TICKS
from ..items import Closed, Elected


class Divided(NamedTuple):
    """One of each for each tick."""

    regions: Sequence[Regions]
    rounds: Sequence[int | None]
    messages: Sequence[int | None]


class Engine(Protocol):
    def divide(self, ticks: Sequence[Tick], topologies: Sequence[Topology]) -> Divided: ...

    def state(self) -> dict[str, Any]: ...

    def restore(self, topology: Topology, state: dict[str, Any]) -> None: ...


def elected(group: Closed, topologies: Sequence[Topology], divided: Divided, seconds: float) -> Elected:
    assignments, samples = tabulate(topologies[0], regions := divided.regions)
    ticks = {
        "tick": [tick.start for tick in group.ticks],
        "devices": [np.count_nonzero(tick.leader >= 0) for tick in regions],
        "regions": [len(tick) for tick in regions],
        "used": [tick.used for tick in group.ticks],
        "superseded": [tick.superseded for tick in group.ticks],
        "rounds": divided.rounds,
        "messages": divided.messages,
    }
    schema = pa.schema(TICKS.field(name) for name in ticks)
    rows = {"assignments": assignments, "samples": samples, "ticks": pa.table(ticks, schema)}
    return Elected(group.shard, group.revision, rows, seconds, regions, topologies)
