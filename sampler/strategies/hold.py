"""Regions that last from tick to tick: what is remembered of them, and how they are named.

hold_kernels.py decides who is in which region. A region's id is fixed at the end of its first tick, when its leader
leads no other, so no two regions ever share one.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.sampling import TickSettings
from ...schemas.times import micros
from ..fleet.lookup import IdIndex
from ..rules.bound import difference
from .hold_kernels import mend
from .regions import Origins, Regions
from .strategy import ClosedTick, State, Strategy


class _Held(NamedTuple):
    """The last tick's regions. `region` is per device, -1 for none; the other arrays are per region."""

    tick: int | None
    region: np.ndarray
    leaders: np.ndarray
    samples: np.ndarray
    sampled_at: np.ndarray
    founders: np.ndarray
    founded: np.ndarray
    departed: tuple[str, ...]

    @classmethod
    def nothing(cls, size: int, departed: tuple[str, ...]) -> "_Held":
        devices, times = np.empty(0, np.int32), np.empty(0, np.int64)
        return cls(None, np.full(size, -1, np.int32), devices, np.empty(0), times, devices, times, departed)


class Hold(Strategy):
    def divide(self, tick: ClosedTick, state: State) -> tuple[Regions, State]:
        graph, settings, (start, values, times, field) = self.graph, self.settings, tick
        held = _Held(**state) if state else _Held.nothing(len(values), ())
        if len(held.region) != len(values):
            raise ValueError(f"The state is of {len(held.region)} devices, not {len(values)}.")
        if held.tick is not None and isinstance(settings, TickSettings) and start - held.tick > micros(settings.tick):
            held = _Held.nothing(len(values), held.departed)
        was = graph.by_node(held.region), graph.as_nodes(held.leaders), held.samples
        # Agreement asks for a typical leader, and a reading in the middle of its region lasts longest.
        region, leaders, samples, resampled = mend(graph, field, settings.strength == "agreement", *was)

        # Keep the regions that still have a leader, in the order of their leaders.
        leaders = graph.as_devices(leaders)
        kept = np.argsort(leaders)[np.count_nonzero(leaders < 0) :]
        renumbered = np.full(len(leaders) + 1, -1, np.int32)
        renumbered[kept] = np.arange(len(kept))
        region, leaders = renumbered.take(graph.by_device(region)), leaders[kept]

        samples, sampled_at, standing = samples[kept], times[leaders], np.flatnonzero(~resampled[kept])
        sampled_at[standing] = held.sampled_at[kept[standing]]
        founders, founded = leaders.copy(), np.full(len(kept), start, np.int64)
        old = np.flatnonzero(kept < len(held.leaders))
        founders[old], founded[old] = held.founders[kept[old]], held.founded[kept[old]]

        held = _Held(start, region, leaders, samples, sampled_at, founders, founded, held.departed)
        # A device in no region has the number -1, and so takes the entry that is added last.
        leader = np.append(leaders, np.int32(-1)).take(region)
        path_error = difference(field.bound, values, np.append(samples, np.nan).take(region))
        origins = Origins(founders, founded, held.departed)
        return Regions(start, values, times, leader, path_error, leaders, samples, sampled_at, origins), held._asdict()

    def renumbered(self, state: dict[str, Any], old_ids: pa.StringArray, new_ids: pa.StringArray) -> State:
        held = _Held(**state)
        known_ids = pa.concat_arrays([old_ids, pa.array(held.departed, pa.string())])
        moved = np.append(IdIndex(new_ids).find(known_ids), np.int32(-1))
        stayed = np.flatnonzero(moved[: len(old_ids)] >= 0)
        region = np.full(len(new_ids), -1, np.int32)
        region[moved[stayed]] = held.region[stayed]
        founders = moved[held.founders]
        gone = np.flatnonzero(founders < 0)
        founders[gone] = len(new_ids) + np.arange(len(gone))
        departed = tuple(known_ids.take(held.founders[gone]).to_pylist())
        return state | {"region": region, "leaders": moved[held.leaders], "founders": founders, "departed": departed}
