"""The election's fixed point, in one pass.

The strongest device hears of nobody better, so it leads, and every device that its candidacy can reach follows it by
the cheapest path. Those devices relay no other candidacy, so the same argument applies to the strongest device left,
on the devices left. Rounded addition of a cost of 0 or more never lowers a path error, so Dijkstra's search is exact.
"""

import numpy as np

from ..compiled import Array, kernel
from ..fleet.graph import Graph


def elect_in_band(graph: Graph, values: np.ndarray, order: np.ndarray, tolerance: float) -> np.ndarray:
    """Each node's leader under `band`, or -1. `order` ranks the nodes whose value is not NaN."""
    leader = np.full(len(values), -1, np.int32)
    _flood(graph.starts, graph.neighbours, values, order, tolerance, leader, np.empty(len(values), np.int32))
    return leader


def elect_by_cost(
    graph: Graph, costs: np.ndarray, order: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's leader, or -1, and its path error. `order` ranks the live nodes."""
    size = len(graph.index)
    leader, path_error = np.full(size, -1, np.int32), np.full(size, np.nan)
    path_error[order] = tolerance
    heap, place = np.empty(size, np.int32), np.full(size, -1, np.int32)
    _dijkstra(graph.starts, graph.neighbours, costs, order, leader, path_error, heap, place)
    return leader, path_error


@kernel
def _flood(
    starts: Array,
    neighbours: Array,
    values: Array,
    order: Array,
    tolerance: float,
    leader: Array,
    stack: Array,
) -> None:
    for head in order:
        if leader[head] >= 0:
            continue
        leader[head] = stack[0] = head
        height = 1
        while height:
            height -= 1
            node = stack[height]
            for link in range(starts[node], starts[node + 1]):
                other = neighbours[link]
                if leader[other] < 0 and abs(values[other] - values[head]) < tolerance:
                    leader[other] = head
                    stack[height] = other
                    height += 1


@kernel
def _dijkstra(
    starts: Array,
    neighbours: Array,
    costs: Array,
    order: Array,
    leader: Array,
    error: Array,
    heap: Array,
    place: Array,
) -> None:
    """`error` starts at the tolerance, or at NaN where not live, so one comparison also tests admission."""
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
            for link in range(starts[node], starts[node + 1]):
                other, offered = neighbours[link], error[node] + costs[link]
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
