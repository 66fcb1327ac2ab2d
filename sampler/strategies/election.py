"""The settled engine: a tick's values in, its regions out."""

from typing import Any

import numpy as np

from ...schemas.sampling import ElectionSettings
from ..fleet.graph import Graph
from ..fleet.topology import Topology
from ..rules.checks import check_rule
from ..rules.metrics import metric_on
from ..rules.strengths import strength_on
from .election_kernels import elect_by_cost, elect_in_band
from .fewest import fewest_leaders
from .hold import Hold
from .regions import Regions


class Election:
    """Divides a fleet into regions, tick after tick. Only hold carries anything from one tick to the next.

    Held regions end at a gap between ticks. To see gaps, the election needs `settings` that are TickSettings too;
    otherwise it takes each tick to follow the last.
    """

    def __init__(self, topology: Topology, settings: ElectionSettings) -> None:
        self._settings = settings
        self._prepare(topology)
        self._hold = Hold(len(topology), settings) if settings.holds else None

    @property
    def topology(self) -> Topology:
        return self._graph.topology

    def elect(self, tick: int, values: np.ndarray, times: np.ndarray) -> Regions:
        """`values` is NaN where a device is not live, and `times` says when each was read. Ticks must rise."""
        graph, tolerance = self._graph, self._settings.tolerance
        # Kernels check no bounds. The copy lets the caller reuse its array while the result waits to be tabulated.
        values = np.array(values, np.float64)
        if values.shape != graph.index.shape or len(times) != len(values) or np.isinf(values).any():
            raise ValueError(f"A tick needs a time and a finite value or NaN for each of {len(graph.index)} devices.")
        readings = graph.by_node(values)
        strengths = self._strength(readings)
        if self._hold is not None:
            return self._hold.advance(graph, int(tick), values, np.asarray(times, np.int64), readings, strengths)
        live = readings == readings
        if self._metric is None:
            if self._settings.fewest:
                leader = fewest_leaders(graph, readings, strengths, tolerance)
            else:
                leader = elect_in_band(graph, readings, graph.strongest_first(live, strengths), tolerance)
            path_error = np.abs(readings - readings.take(leader))
        else:
            order = graph.strongest_first(live, strengths)
            with np.errstate(over="ignore", invalid="ignore"):  # An infinite cost is just a link that nobody takes.
                leader, path_error = elect_by_cost(graph, self._metric(readings), order, tolerance)
        leader, path_error = graph.by_device(graph.as_devices(leader)), graph.by_device(path_error)
        return Regions.elected(int(tick), values, times, leader, path_error)

    def move_to(self, topology: Topology) -> None:
        """Go on with a changed fleet. Held regions carry over by device id."""
        before = self.topology
        self._prepare(topology)
        if self._hold is not None:
            self._hold.move(before.ids, topology.ids)

    def state(self) -> dict[str, Any]:
        """A copy of all that the next tick depends on, in builtins and numpy arrays."""
        return {"format_version": 1, "held": None if self._hold is None else self._hold.state()}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a `state()` that was taken on the same topology."""
        if self._hold is not None and state["held"] is not None:
            self._hold.restore(state["held"])

    def _prepare(self, topology: Topology) -> None:
        check_rule(topology, self._settings)
        self._graph = Graph(topology)
        self._strength = strength_on(self._graph, self._settings)
        self._metric = None if self._settings.metric == "band" else metric_on(self._graph, self._settings)
