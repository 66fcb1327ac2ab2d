"""Regions whose members rise and fall together, each at its own level: an estimate is the sample plus an offset.

Regions last and are named as with hold, but they also outlast a gap between ticks, and a silent device keeps its region
and offset for its return. offsets_kernels.py decides who is where, and forecast.py where a new offset should aim.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from ...schemas.inputs import split_range
from ..fleet.lookup import IdIndex
from .forecast import SUMS, Habits
from .hold import Held, Hold
from .offsets_kernels import Memory, follow
from .regions import Regions
from .strategy import ClosedTick, State


class Offsets(Hold):
    @cached_property
    def _valid(self) -> tuple[float, float]:
        # Settings for an election alone say nothing of the input.
        return split_range(getattr(self.settings, "valid", None))

    def divide(self, tick: ClosedTick, state: State) -> tuple[Regions, State]:
        graph, state = self.graph, state or _first_state(len(tick.values))
        held = Held.of(state["held"], len(tick.values))
        by_node = {name: column.take(graph.index, axis=0) for name, column in state["devices"].items()}
        habits = Habits(*(by_node[name] for name in Habits._fields))
        memory = Memory(by_node["offset"], habits, state["sums"].copy(), state["ticks"], self._valid)
        held = held.followed_by(graph, tick, follow(graph, tick.field, held.by_node(graph), memory))

        devices, live = {name: graph.by_device(column) for name, column in by_node.items()}, tick.values == tick.values
        regions = held.regions(tick, np.where(live, devices["offset"], np.nan))
        state = state | {"held": held._asdict(), "devices": devices, "sums": memory.sums, "ticks": memory.ticks + 1}
        return replace(regions, leader=np.where(live, regions.leader, np.int32(-1))), state

    def renumbered(self, state: dict[str, Any], old_ids: pa.StringArray, new_ids: pa.StringArray) -> State:
        was, devices = IdIndex(old_ids).find(new_ids), _first_state(len(new_ids))["devices"]
        for name, column in devices.items():
            column[was >= 0] = state["devices"][name][was[was >= 0]]
        return state | {"held": super().renumbered(state["held"], old_ids, new_ids), "devices": devices}


def _first_state(size: int) -> dict[str, Any]:
    devices = {"offset": np.zeros(size), **Habits.unknown(size)._asdict()}
    return {"format_version": 1, "held": None, "devices": devices, "sums": np.zeros(SUMS), "ticks": 0}
