"""The protocol as the paper prints it, kept only to be compared with the one that the `rounds` engine runs.

In each round a device takes the least of its own candidacy and its neighbours' last ones, each a link longer,
leaving out those that name itself or reach the tolerance. There are no terms. So when a leader gives way, its
candidacy goes on circling among its followers, and dies only once the links' costs have added up to the tolerance.

One thing differs from the print: equal strengths go by id before path error, as the authors' results need.
"""

from copy import deepcopy

import numpy as np
from numpy.typing import NDArray

from ..sampler.compiled import Array, kernel
from ..sampler.fleet.graph import Graph
from ..sampler.fleet.topology import Topology
from ..sampler.rules.metrics import LinkCosts
from ..sampler.rules.strengths import strength_on
from ..schemas.sampling import ElectionSettings


class PrintedProtocol:
    """Every device's last candidacy. It lasts through changes of readings and links, and may be overwritten."""

    def __init__(self, size: int) -> None:
        # Nobody has heard anything yet: every neighbour refuses an infinite path error.
        self.strength = np.zeros(size)
        self.leader = np.arange(size)
        self.path_error = np.full(size, np.inf)

    def observe(self, topology: Topology, values: NDArray[np.float64], settings: ElectionSettings) -> None:
        """Take on new readings and links. A device whose value is NaN is cut off. The metric is any but `band`."""
        graph, own, others = Graph(topology), values[topology.owners()], values[topology.neighbours]
        strengths = np.where(np.isnan(values), 0, graph.by_device(strength_on(graph, settings)(graph.by_node(values))))
        costs = np.where(np.isnan(own) | np.isnan(others), np.inf, LinkCosts(settings)(own, others, topology.lengths))
        self._surroundings = topology.starts, topology.neighbours, strengths, costs, settings.tolerance

    def run_round(self, order: NDArray[np.int64] | None = None) -> int:
        """Step all devices at once, or those of `order` one after another. Returns how many changed candidacy."""
        state = heard = self.strength, self.leader, self.path_error
        if order is None:
            order = np.arange(len(self.leader))
            heard = self.strength.copy(), self.leader.copy(), self.path_error.copy()
        return _step(order, self._surroundings, heard, state)

    def time_to_settle(self, most_rounds: int) -> tuple[int, int] | None:
        """The rounds and the changes of candidacy that lie ahead if nothing else changes, or None if too many do."""
        trial, changes = deepcopy(self), 0
        for rounds in range(most_rounds + 1):
            if not (changed := trial.run_round()):
                return rounds, changes
            changes += changed
        return None


@kernel
def _step(order: Array, surroundings: tuple, heard: tuple, state: tuple) -> int:
    starts, neighbours, strengths, costs, tolerance = surroundings
    heard_strength, heard_leader, heard_error = heard
    strength, leader, path_error = state
    changes = 0
    for device in order:
        best = (-strengths[device], device, 0.0)
        for link in range(starts[device], starts[device + 1]):
            other = neighbours[link]
            offer = (-heard_strength[other], heard_leader[other], heard_error[other] + costs[link])
            if offer[1] != device and offer[2] < tolerance and offer < best:
                best = offer
        changes += best != (-strength[device], leader[device], path_error[device])
        strength[device], leader[device], path_error[device] = -best[0], best[1], best[2]
    return changes
