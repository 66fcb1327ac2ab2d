"""The search for the fewest regions that keep the promise in one tick.

A connected set of devices fits if one member, its anchor, reads within the tolerance of them all. Starting from
single devices, adjacent regions merge while their union fits, the narrowest unions first. fewest_kernels.py then shares
out whole regions among their neighbours. No step leaves a region that is split or does not fit, so the promise holds
wherever the search stops. Rounded subtraction is monotonic, so an anchor that covers a region's least and greatest
reading covers all of them.
"""

import numpy as np

from ..compiled import Array, kernel, subkernel
from ..fleet.graph import Graph
from .fewest_kernels import dissolve

# Sweeps over the links, each allowing wider unions, stand in for a priority queue: they take linear time.
_SWEEPS = 16
# How many members of each region are tried as the anchor of a union, which bounds the cost of a failed merge.
_ANCHORS_TRIED = 48


def fewest_leaders(graph: Graph, values: np.ndarray, strengths: np.ndarray, tolerance: float) -> np.ndarray:
    """Each node's leader, or -1 where its value is NaN."""
    size, nodes = len(values), np.arange(len(values), dtype=np.int32)
    region, anchor, sizes, low, high = nodes.copy(), nodes.copy(), np.ones(size, np.int32), values.copy(), values.copy()
    _agglomerate(graph.pairs.copy(), values, tolerance, region, anchor, sizes, low, high, nodes)
    dissolve(graph, values, tolerance, region, anchor, sizes)
    low.fill(np.inf)
    high.fill(-np.inf)
    _appoint(graph.index, values, strengths, tolerance, low, high, anchor, region)
    return region


@kernel
def _agglomerate(
    pairs: Array,
    values: Array,
    tolerance: float,
    region: Array,
    anchor: Array,
    sizes: Array,
    low: Array,
    high: Array,
    ring: Array,
) -> None:
    """A region is numbered after one of its nodes, and `ring` leads round its members."""
    for node in range(len(values)):
        if values[node] != values[node]:
            region[node], sizes[node] = -1, 0
    count = len(pairs)
    for sweep in range(1, _SWEEPS + 1):
        widest, waiting = tolerance * (2 * sweep / _SWEEPS), 0
        for pair in range(count):
            one, other = region[pairs[pair, 0]], region[pairs[pair, 1]]
            if one == other or one < 0 or other < 0:
                continue
            least = low[one] if low[one] < low[other] else low[other]
            greatest = high[one] if high[one] > high[other] else high[other]
            if greatest - least > widest:
                pairs[waiting, 0], pairs[waiting, 1] = one, other
                waiting += greatest - least < 2 * tolerance
                continue
            if sizes[one] < sizes[other]:
                one, other = other, one
            found = _anchor_in(ring, anchor[one], values, least, greatest, tolerance)
            if found < 0:
                found = _anchor_in(ring, anchor[other], values, least, greatest, tolerance)
            if found < 0:
                pairs[waiting, 0], pairs[waiting, 1] = one, other
                waiting += 1
                continue
            node = other
            for _ in range(sizes[other]):
                region[node], node = one, ring[node]
            ring[one], ring[other] = ring[other], ring[one]
            anchor[one], low[one], high[one] = found, least, greatest
            sizes[one], sizes[other] = sizes[one] + sizes[other], 0
        count = waiting


@subkernel
def _anchor_in(ring: Array, start: int, values: Array, low: float, high: float, tolerance: float) -> int:
    node = start
    for _ in range(_ANCHORS_TRIED):
        if high - values[node] < tolerance and values[node] - low < tolerance:
            return node
        node = ring[node]
        if node == start:
            break
    return -1


@kernel
def _appoint(
    index: Array,
    values: Array,
    strengths: Array,
    tolerance: float,
    low: Array,
    high: Array,
    anchor: Array,
    region: Array,
) -> None:
    """Replace each node's region by that region's strongest member that covers it, or of equals the first by id."""
    for node in range(len(values)):
        number = region[node]
        if number >= 0:
            low[number] = values[node] if values[node] < low[number] else low[number]
            high[number] = values[node] if values[node] > high[number] else high[number]
    for node in range(len(values)):
        number = region[node]
        if number >= 0 and high[number] - values[node] < tolerance and values[node] - low[number] < tolerance:
            best = anchor[number]
            if strengths[node] > strengths[best] or (strengths[node] == strengths[best] and index[node] < index[best]):
                anchor[number] = node
    for node in range(len(values)):
        if region[node] >= 0:
            region[node] = anchor[region[node]]
