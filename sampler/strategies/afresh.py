"""The election's fixed point, in one pass.

The strongest device hears of nobody better, so it leads, and every device that its candidacy can reach follows it by
the cheapest path. Those devices relay no other candidacy, so the same argument applies to the strongest device left,
on the devices left. Rounded addition of a cost of 0 or more never lowers a path error, so Dijkstra's search is exact.
"""

from functools import cached_property

import numpy as np

from ..compiled import Array, kernel
from ..rules.bound import difference, fits, limit
from ..rules.metrics import LinkCosts
from .regions import Regions
from .strategy import ClosedTick, Field, State, Strategy


class Afresh(Strategy):
    @cached_property
    def _costs(self) -> LinkCosts:
        return LinkCosts(self.settings)

    def divide(self, tick: ClosedTick, state: State) -> tuple[Regions, State]:
        graph, field, values = self.graph, tick.field, tick.field.values
        order = graph.strongest_first(values == values, field.strengths)
        if self.settings.metric == "band":
            leader = elect_in_band(field, order)
            error = difference(field.bound, values, values.take(leader))
        else:
            leader, heap, place = np.full((3, len(values)), -1, np.int32)
            error = np.where(values == values, limit(field.bound, values), np.nan)
            costs = self._costs(values[graph.neighbours], values[graph.owners], graph.lengths)
            _dijkstra(field, costs, order, leader, error, heap, place)
        leader, error = graph.by_device(graph.as_devices(leader)), graph.by_device(error)
        return Regions.elected(tick.start, tick.values, tick.times, leader, error, field.bound.period), None


def elect_in_band(field: Field, order: np.ndarray) -> np.ndarray:
    """Each node's leader under `band`, or -1. `order` ranks the nodes whose value is not NaN."""
    leader = np.full(len(field.values), -1, np.int32)
    _flood(field, order, leader, np.empty_like(leader))
    return leader


@kernel
def _flood(field: Field, order: Array, leader: Array, stack: Array) -> None:
    for head in order:
        if leader[head] >= 0:
            continue
        leader[head] = stack[0] = head
        height = 1
        while height:
            height -= 1
            node = stack[height]
            for link in range(field.starts[node], field.starts[node + 1]):
                other = field.neighbours[link]
                if leader[other] < 0 and fits(field.bound, field.values[other], field.values[head]):
                    leader[other], stack[height] = head, other
                    height += 1


@kernel
def _dijkstra(field: Field, costs: Array, order: Array, leader: Array, error: Array, heap: Array, place: Array) -> None:
    """`error` starts at each node's bound, or at NaN where not live, so one comparison also tests admission."""
    for head in order:
        if leader[head] >= 0:
            continue
        error[head], heap[0], size = 0.0, head, 1
        while size:
            node = heap[0]
            leader[node] = head
            size -= 1
            last, hole = heap[size], 0
            while 2 * hole + 1 < size:
                child = 2 * hole + 1
                if child + 1 < size and error[heap[child + 1]] < error[heap[child]]:
                    child += 1
                if error[last] <= error[heap[child]]:
                    break
                heap[hole] = heap[child]
                place[heap[hole]] = hole
                hole = child
            heap[hole], place[last] = last, hole
            for link in range(field.starts[node], field.starts[node + 1]):
                other, offered = field.neighbours[link], error[node] + costs[link]
                if leader[other] >= 0 or not offered < error[other]:
                    continue
                error[other], hole = offered, place[other]
                if hole < 0:
                    hole = size
                    size += 1
                while hole and offered < error[heap[(hole - 1) >> 1]]:
                    heap[hole] = heap[(hole - 1) >> 1]
                    place[heap[hole]] = hole
                    hole = (hole - 1) >> 1
                heap[hole], place[other] = other, hole
