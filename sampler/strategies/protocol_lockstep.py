"""The protocol among all devices of one topology, in synchronous rounds."""

from collections.abc import Callable
from functools import partial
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
        # numba tests each signed index for a wrap from the end.
        self._links = self._graph.starts.astype(np.uint64), self._graph.neighbours.astype(np.uint32)

    def prepare(self, values: np.ndarray) -> Callable[[], Settlement]:
        """A user's own rule runs here. The result runs the rounds, and may do so on any thread, beside others."""
        graph = self._graph
        values = graph.by_node(np.array(values, np.float64))
        field = Field(*self._links, graph.index, values, self._strength(values), self._bound)
        if self._costs is None:
            return partial(self._settle, field, np.empty(0))
        return partial(self._settle, field, self._costs(values[graph.owners], values[graph.neighbours], graph.lengths))

    def _settle(self, field: Field, costs: np.ndarray) -> Settlement:
        graph, size, live = self._graph, len(self.topology), field.values == field.values
        order, ranks = graph.strongest_first(live, field.strengths), np.zeros(size, np.int64)
        ranks[order] = np.arange(len(order))
        while True:
            tickets, slots = np.where(live, ranks << 32 | FIRST_TERM, NOBODY), self._slots
            said = Said(tickets, np.where(live, 0.0, np.nan), field.values[order])
            rounds, messages = run_rounds(field, costs, said, _first_round(size), _none_dead(tickets, slots))
            if rounds:
                break
            self._slots = 2 * slots
        leader = np.full(size, -1, np.int32)
        leader[live] = order[said.tickets[live] >> 32]
        return Settlement(graph.by_device(graph.as_devices(leader)), graph.by_device(said.errors), rounds, messages)


def _first_round(size: int) -> Round:
    woken, mourners, speakers = np.empty((3, size + 1), np.uint32)
    is_woken, has_lost = np.zeros((2, size), bool)
    return Round(woken, is_woken, has_lost, mourners, speakers, np.empty(size, np.int64), np.empty(size))


def _none_dead(tickets: np.ndarray, room: int) -> Dead:
    size, slots = len(tickets), np.empty(room, np.int64)
    slots[: size * FIRST_SLOTS] = NOBODY
    firsts, masks = np.arange(size) * FIRST_SLOTS, np.full(size, FIRST_SLOTS - 1)
    return Dead(slots, firsts, masks, np.zeros(size, np.int32), tickets.copy(), np.full(size, NOBODY))
