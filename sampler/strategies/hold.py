"""Regions that last from tick to tick: what is remembered of them, and how they are named.

hold_kernels.py decides who is in which region. A region's id is fixed at the end of its first tick, when its leader
leads no other, so no two regions ever share one.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.sampling import ElectionSettings, TickSettings
from ...schemas.times import micros
from ..fleet.graph import Graph
from ..fleet.lookup import IdIndex
from .hold_kernels import mend
from .regions import Origins, Regions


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
    def nothing(cls, size: int, departed: tuple[str, ...] = ()) -> "_Held":
        devices, times = np.empty(0, np.int32), np.empty(0, np.int64)
        return cls(None, np.full(size, -1, np.int32), devices, np.empty(0), times, devices, times, departed)


class Hold:
    def __init__(self, size: int, settings: ElectionSettings) -> None:
        self._tolerance = settings.tolerance
        self._tick_length = micros(settings.tick) if isinstance(settings, TickSettings) else None
        # Agreement asks for a typical leader, and a reading in the middle of its region lasts longest.
        self._centred = settings.strength == "agreement"
        self._held = _Held.nothing(size)

    def advance(
        self,
        graph: Graph,
        tick: int,
        values: np.ndarray,
        times: np.ndarray,
        readings: np.ndarray,
        strengths: np.ndarray,
    ) -> Regions:
        """The next tick's regions. `values` and `times` are by device, `readings` and `strengths` by node."""
        held = self._held
        if held.tick is not None and self._tick_length is not None and tick - held.tick > self._tick_length:
            held = _Held.nothing(len(values), held.departed)
        was = graph.by_node(held.region), graph.as_nodes(held.leaders), held.samples
        region, leaders, resampled = mend(graph, readings, strengths, self._centred, self._tolerance, *was)

        # Keep the regions that still have a leader, in the order of their leaders.
        leaders = graph.as_devices(leaders)
        kept = np.argsort(leaders)[np.count_nonzero(leaders < 0) :]
        renumbered = np.full(len(leaders) + 1, -1, np.int32)
        renumbered[kept] = np.arange(len(kept))
        region, leaders = renumbered.take(graph.by_device(region)), leaders[kept]

        samples, sampled_at = values[leaders], times[leaders]
        standing = np.flatnonzero(~resampled[kept])
        samples[standing], sampled_at[standing] = held.samples[kept[standing]], held.sampled_at[kept[standing]]
        founders, founded = leaders.copy(), np.full(len(kept), tick, np.int64)
        old = np.flatnonzero(kept < len(held.leaders))
        founders[old], founded[old] = held.founders[kept[old]], held.founded[kept[old]]

        self._held = _Held(tick, region, leaders, samples, sampled_at, founders, founded, held.departed)
        # A device in no region has the number -1, and so takes the entry that is added last.
        leader = np.append(leaders, np.int32(-1)).take(region)
        path_error = np.abs(values - np.append(samples, np.nan).take(region))
        origins = Origins(founders, founded, held.departed)
        return Regions(tick, values, leader, path_error, leaders, samples, sampled_at, origins)

    def move(self, old_ids: pa.StringArray, new_ids: pa.StringArray) -> None:
        """Renumber the devices. The next tick mends whatever the change broke."""
        held = self._held
        known_ids = pa.concat_arrays([old_ids, pa.array(held.departed, pa.string())])
        moved = np.append(IdIndex(new_ids).find(known_ids), np.int32(-1))
        stayed = np.flatnonzero(moved[: len(old_ids)] >= 0)
        region = np.full(len(new_ids), -1, np.int32)
        region[moved[stayed]] = held.region[stayed]
        founders = moved[held.founders]
        gone = np.flatnonzero(founders < 0)
        founders[gone] = len(new_ids) + np.arange(len(gone))
        departed = tuple(known_ids.take(held.founders[gone]).to_pylist())
        self._held = held._replace(region=region, leaders=moved[held.leaders], founders=founders, departed=departed)

    def state(self) -> dict[str, Any]:
        return _copied(self._held._asdict())

    def restore(self, state: dict[str, Any]) -> None:
        if len(state["region"]) != len(self._held.region):
            raise ValueError(f"The state is of {len(state['region'])} devices, not {len(self._held.region)}.")
        self._held = _Held(**_copied(state))


def _copied(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: field.copy() if isinstance(field, np.ndarray) else field for name, field in fields.items()}
