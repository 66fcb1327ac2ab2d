"""Regions that last from tick to tick: what is remembered of them, and how they are named.

hold_kernels.py decides who is in which region. A region's id is fixed at the end of its first tick, when its leader
leads no other, so no two regions ever share one.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.sampling import TickSettings
from ..fleet.graph import Graph
from ..fleet.lookup import IdIndex
from ..rules.bound import difference
from ..time.grid import TickGrid
from .hold_kernels import Mended, mend
from .regions import Origins, Regions
from .strategy import ClosedTick, State, Strategy


class Held(NamedTuple):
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
    def of(cls, state: State, size: int, departed: tuple[str, ...] = ()) -> "Held":
        if state is None:
            devices, times = np.empty(0, np.int32), np.empty(0, np.int64)
            return cls(None, np.full(size, -1, np.int32), devices, np.empty(0), times, devices, times, departed)
        if len(state["region"]) != size:
            raise ValueError(f"The state is of {len(state['region'])} devices, not {size}.")
        return cls(**state)

    def by_node(self, graph: Graph) -> Mended:
        leaders = graph.as_nodes(self.leaders)
        return Mended(graph.by_node(self.region), leaders, self.samples, np.zeros(len(leaders), bool))

    def followed_by(self, graph: Graph, tick: ClosedTick, mended: Mended) -> "Held":
        """The regions that still have a leader, in the order of their leaders."""
        leaders = graph.as_devices(mended.leaders)
        kept = np.argsort(leaders)[np.count_nonzero(leaders < 0) :]
        renumbered = np.full(len(leaders) + 1, -1, np.int32)
        renumbered[kept] = np.arange(len(kept))
        region, leaders = renumbered.take(graph.by_device(mended.region)), leaders[kept]

        sampled_at, standing = tick.times[leaders], np.flatnonzero(~mended.resampled[kept])
        sampled_at[standing] = self.sampled_at[kept[standing]]
        founders, founded = leaders.copy(), np.full(len(kept), tick.start, np.int64)
        old = np.flatnonzero(kept < len(self.leaders))
        founders[old], founded[old] = self.founders[kept[old]], self.founded[kept[old]]
        return Held(tick.start, region, leaders, mended.samples[kept], sampled_at, founders, founded, self.departed)

    def regions(self, tick: ClosedTick, offsets: np.ndarray | None = None) -> Regions:
        # A device in no region has the number -1, and so takes the entry that is added last.
        leader = np.append(self.leaders, np.int32(-1)).take(self.region)
        estimates = np.append(self.samples, np.nan).take(self.region)
        errors = difference(tick.field.bound, tick.values, estimates if offsets is None else estimates + offsets)
        by_region = self.leaders, self.samples, self.sampled_at, Origins(self.founders, self.founded, self.departed)
        return Regions(
            tick.start, tick.values, tick.times, leader, errors, *by_region, offsets, tick.field.bound.period
        )


class Hold(Strategy):
    def divide(self, tick: ClosedTick, state: State) -> tuple[Regions, State]:
        graph, settings, held = self.graph, self.settings, Held.of(state, len(tick.values))
        if (
            held.tick is not None
            and isinstance(settings, TickSettings)
            and tick.start > TickGrid.of(settings).end(held.tick)
        ):
            held = Held.of(None, len(tick.values), held.departed)
        # Agreement asks for a typical leader, and a reading in the middle of its region lasts longest.
        mended = mend(graph, tick.field, settings.strength == "agreement", held.by_node(graph))
        held = held.followed_by(graph, tick, mended)
        return held.regions(tick), held._asdict()

    def renumbered(self, state: dict[str, Any], old_ids: pa.StringArray, new_ids: pa.StringArray) -> State:
        held = Held(**state)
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
