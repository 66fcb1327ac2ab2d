"""The protocol among all devices of one topology, in synchronous rounds."""

from typing import NamedTuple

import numpy as np

from ...schemas.sampling import ElectionSettings
from ..fleet.graph import Graph
from ..fleet.topology import Topology
from ..rules.bound import Bound
from ..rules.checks import check_rule
from ..rules.metrics import LinkCosts
from ..rules.strengths import strength_on
from .protocol_kernels import FIRST_SLOTS, FIRST_TERM, NOBODY, Dead, Round, Said, run_rounds
from .strategy import Field


class Settlement(NamedTuple):
    """How a tick came out. A device that is not live has the leader -1."""

    leader: np.ndarray
    path_error: np.ndarray
    rounds: int
    messages: int


class Lockstep:
    def __init__(self, topology: Topology, settings: ElectionSettings) -> None:
        check_rule(topology, settings)
        self.topology, self._graph, self._bound = topology, Graph(topology), Bound.of(settings).for_kernels()
        self._strength = strength_on(self._graph, settings)
        self._costs = None if settings.metric == "band" else LinkCosts(settings)
        self._slots = 4 * FIRST_SLOTS * len(topology)

    def settle(self, values: np.ndarray) -> Settlement:
        graph, size = self._graph, len(self.topology)
        values = graph.by_node(np.array(values, np.float64))
        live = values == values
        field = Field(graph.starts, graph.neighbours, graph.index, values, self._strength(values), self._bound)
        costs = (
            np.empty(0)
            if self._costs is None
            else self._costs(values[graph.owners], values[graph.neighbours], graph.lengths)
        )
        order, ranks = graph.strongest_first(live, field.strengths), np.zeros(size, np.int64)
        ranks[order] = np.arange(len(order))
        while True:
            said = Said(np.where(live, ranks << 32 | FIRST_TERM, NOBODY), np.where(live, 0.0, np.nan), values[order])
            now = Round(
                np.empty(size + 1, np.int32),
                np.zeros(size, bool),
                np.empty(size, np.int32),
                np.empty(size, np.int64),
                np.empty(size),
            )
            slots = np.empty(self._slots, np.int64)
            slots[: size * FIRST_SLOTS] = NOBODY
            dead = Dead(slots, np.arange(size) * FIRST_SLOTS, np.full(size, FIRST_SLOTS - 1), np.zeros(size, np.int32))
            rounds, messages = run_rounds(field, costs, ranks, said, now, dead)
            if rounds:
                break
            self._slots *= 2
        leader = np.full(size, -1, np.int32)
        leader[live] = order[said.tickets[live] >> 32]
        return Settlement(graph.by_device(graph.as_devices(leader)), graph.by_device(said.errors), rounds, messages)
