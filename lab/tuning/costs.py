"""What a history costs in samples, updates and bytes: under our modes, and under the simple alternatives.

The counts are those of `replay`'s summary, and the bytes those of its folder once its files are merged.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa

from ...connectors.store.sizes import raw_bytes, stored_bytes
from ...sampler.rules.bound import Bound
from ...sampler.strategies.regions import Regions
from ...sampler.strategies.rows import tabulate
from ...sampler.tally import Changes, Tally
from ...schemas.tables import KEY_FRAME, TABLES, TICKS, TIME
from ..history import History
from .baselines import deadband_sends, rounded

_ROWS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Cost:
    samples: int
    updates: int
    # Of ours, with --store changes. Only ours have a full store.
    bytes: int
    full_store: int | None = None


def tallied(
    history: History, regions: Iterable[Regions], bound: Bound, *, with_tables: bool = False
) -> Iterator[tuple[list[Regions], dict[str, pa.Table], Changes]]:
    """Groups of ticks, each with its rows and its changes."""
    tally, ticks, topology = Tally(), iter(regions), history.topology
    while group := list(islice(ticks, _ROWS_AT_ONCE // len(topology) + 1)):
        assignments, samples = tabulate(topology, group)
        changes = tally.advance(group, samples, bound, topology.ids, with_tables=with_tables)
        yield group, {"assignments": assignments, "samples": samples}, changes


def cost_of(history: History, regions: Iterable[Regions], bound: Bound) -> Cost:
    counts, key_frames, changed, updates, full = [], [], defaultdict(list), 0, 0
    for group, rows, changes in tallied(history, regions, bound, with_tables=True):
        counts += map(len, group)
        key_frames += changes.key_frames
        updates, full = updates + changes.updates, full + stored_bytes(rows)
        for name, table in changes.tables.items():
            changed[name].append(table)
    live, unknown = np.count_nonzero(~np.isnan(history.values), axis=1), [None] * len(counts)
    columns = {"tick": history.starts, "devices": live, "regions": counts, "used": _fresh(history).sum(axis=1)}
    columns["tolerance"] = np.full(len(counts), bound.tolerance)
    ticks = pa.table({name: columns.get(name, unknown) for name in TICKS.names}, TICKS)
    empty = {name: TABLES[name].empty_table() for name in ("rejects", "late_readings")}
    changes_store = {name: pa.concat_tables(parts) for name, parts in changed.items()}
    changes_store["ticks"] = ticks.append_column(KEY_FRAME, [key_frames])
    return Cost(
        sum(counts), updates, stored_bytes(changes_store | empty), full + stored_bytes({"ticks": ticks} | empty)
    )


def alternatives(history: History, bound: Bound) -> dict[str, Cost]:
    """Each as one Parquet file of id, time and value. A rounded reading is an update if it differs from the last."""
    fresh, sent = _fresh(history), deadband_sends(history.values, bound)
    coarse, readings, messages = rounded(history.values, bound), history.readings, int(sent.sum())
    steps = int(deadband_sends(coarse, Bound(0.0)).sum())
    return {
        "raw": Cost(readings, readings, _file_size(history, history.values, fresh)),
        "rounded": Cost(readings, steps, _file_size(history, coarse, fresh)),
        "deadband": Cost(messages, messages, _file_size(history, history.values, sent)),
    }


def _fresh(history: History) -> np.ndarray:
    return ~np.isnan(history.values) & (history.times >= history.starts[:, None])


def _file_size(history: History, values: np.ndarray, chosen: np.ndarray) -> int:
    ids, times = history.topology.ids.take(np.nonzero(chosen)[1]), pa.array(history.times[chosen], TIME)
    return raw_bytes(pa.table({"device_id": ids, "time": times, "value": values[chosen]}))
