"""The settled engine: a tick's values in, its regions out."""

from copy import deepcopy
from typing import Any

import numpy as np

from ...schemas.sampling import ElectionSettings
from ..fleet.graph import Graph
from ..fleet.topology import Topology
from ..rules.bound import Bound
from ..rules.checks import check_rule
from ..rules.strengths import strength_on
from .afresh import Afresh
from .fewest import Fewest
from .hold import Hold
from .offsets import Offsets
from .regions import Regions
from .strategy import ClosedTick, Field, State, Strategy

STRATEGIES: dict[str, type[Strategy]] = {"election": Afresh, "hold": Hold, "fewest": Fewest, "offsets": Offsets}


class Election:
    """Divides a fleet into regions, tick after tick. It keeps the strategy's state in between.

    Held regions end at a gap between ticks. To see gaps, the election needs `settings` that are TickSettings too;
    otherwise it takes each tick to follow the last.
    """

    def __init__(self, topology: Topology, settings: ElectionSettings) -> None:
        self._settings, self._bound = settings, Bound.of(settings).for_kernels()
        self._prepare(topology)
        self._state: State = None

    @property
    def topology(self) -> Topology:
        return self._graph.topology

    def elect(self, tick: int, values: np.ndarray, times: np.ndarray) -> Regions:
        """`values` is NaN where a device is not live, and `times` says when each was read. Ticks must rise."""
        graph, bound = self._graph, self._bound
        # Kernels check no bounds. The copies let the caller reuse its arrays while the result waits to be tabulated.
        values, times = np.array(values, np.float64), np.array(times, np.int64)
        if values.shape != graph.index.shape or len(times) != len(values) or np.isinf(values).any():
            raise ValueError(f"A tick needs a time and a finite value or NaN for each of {len(graph.index)} devices.")
        readings = graph.by_node(values)
        field = Field(graph.starts, graph.neighbours, graph.index, readings, self._strength(readings), bound)
        regions, self._state = self._strategy.divide(ClosedTick(int(tick), values, times, field), self._state)
        return regions

    def move_to(self, topology: Topology) -> None:
        """Go on with a changed fleet. Held regions carry over by device id."""
        if self._state and not topology.ids.equals(self.topology.ids):
            self._state = self._strategy.renumbered(self._state, self.topology.ids, topology.ids)
        self._prepare(topology)

    def state(self) -> dict[str, Any]:
        """A copy of all that the next tick depends on, in builtins and numpy arrays."""
        return {"format_version": 1, "held": deepcopy(self._state)}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `state()` that was taken on the same topology."""
        self._state = deepcopy(state["held"])

    def _prepare(self, topology: Topology) -> None:
        check_rule(topology, self._settings)
        self._graph = Graph(topology)
        self._strength = strength_on(self._graph, self._settings)
        self._strategy = STRATEGIES[self._settings.strategy](self._graph, self._settings)
