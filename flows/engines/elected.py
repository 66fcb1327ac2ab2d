"""Turns either engine's regions into a group's rows."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...sampler.fleet.topology import Topology
from ...sampler.strategies.regions import Regions
from ...sampler.strategies.rows import tabulate
from ...schemas.tables import TICKS
from ..items import Closed, Elected


def elected(
    topologies: Sequence[Topology],
    group: Closed,
    regions: Sequence[Regions],
    seconds: float,
    rounds: Sequence[int] | None = None,
    messages: Sequence[int] | None = None,
) -> Elected:
    assignments, samples = tabulate(topologies[0], regions)
    not_counted = [None] * len(regions)
    ticks = {
        "tick": [tick.start for tick in group.ticks],
        "devices": [np.count_nonzero(tick.leader >= 0) for tick in regions],
        "regions": [len(tick) for tick in regions],
        "used": [tick.used for tick in group.ticks],
        "superseded": [tick.superseded for tick in group.ticks],
        "rounds": not_counted if rounds is None else rounds,
        "messages": not_counted if messages is None else messages,
    }
    schema = pa.schema(TICKS.field(name) for name in ticks)
    rows = {"assignments": assignments, "samples": samples, "ticks": pa.table(ticks, schema)}
    return Elected(group.revision, rows, seconds, regions, topologies)
