"""The search for the fewest regions that keep the promise in one tick.

A connected set of devices fits if one member, its anchor, reads within the tolerance of them all. Starting from
single devices, adjacent regions merge while their union fits, the narrowest unions first. fewest_kernels.py then shares
out whole regions among their neighbours. No step leaves a region that is split or does not fit, so the promise holds
wherever the search stops. Rounded subtraction is monotonic, so an anchor that covers a region's least and greatest
reading covers all of them.
"""

import numpy as np

from ..compiled import Array, kernel, subkernel
from ..rules.bound import difference
from .fewest_kernels import dissolve
from .hold_kernels import Ranges, ranges_of
from .regions import Regions
from .strategy import ClosedTick, Field, State, Strategy

# Sweeps over the links, each allowing wider unions, stand in for a priority queue: they take linear time.
_SWEEPS = 16
# How many members of each region are tried as the anchor of a union, which bounds the cost of a failed merge.
_ANCHORS_TRIED = 48


class Fewest(Strategy):
    def divide(self, tick: ClosedTick, state: State) -> tuple[Regions, State]:
        graph, field, values = self.graph, tick.field, tick.field.values
        anchor, live = np.arange(len(values), dtype=np.int32), values == values
        region, singles = np.where(live, anchor, np.int32(-1)), Ranges(live.astype(np.int32), *np.tile(values, (2, 1)))
        _agglomerate(field, graph.pairs.copy(), region, anchor, singles, anchor.copy())
        dissolve(field, region, anchor, singles.sizes)
        _appoint(field, ranges_of(values, region, len(values)), anchor, region)
        leader = graph.by_device(graph.as_devices(np.where(live, anchor.take(region), region)))
        error = difference(field.bound, tick.values, tick.values.take(leader))
        return Regions.elected(tick.start, tick.values, tick.times, leader, error), None


@kernel
def _agglomerate(field: Field, pairs: Array, region: Array, anchor: Array, ranges: Ranges, ring: Array) -> None:
    """A region is numbered after one of its nodes, and `ring` leads round its members."""
    values, tolerance, (sizes, low, high) = field.values, field.bound.tolerance, ranges
    count = len(pairs)
    for sweep in range(1, _SWEEPS + 1):
        widest, waiting = tolerance * (2 * sweep / _SWEEPS), 0
        for pair in range(count):
            one, other = region[pairs[pair, 0]], region[pairs[pair, 1]]
            if one == other or one < 0 or other < 0:
                continue
            least, greatest = min(low[one], low[other]), max(high[one], high[other])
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
def _appoint(field: Field, ranges: Ranges, anchor: Array, region: Array) -> None:
    """Make each region's anchor its strongest member that covers it, or of equals the first by id."""
    (_, _, index, values, strengths, (tolerance,)), (_, low, high) = field, ranges
    for node in range(len(values)):
        number = region[node]
        if number >= 0 and high[number] - values[node] < tolerance and values[node] - low[number] < tolerance:
            best = anchor[number]
            if strengths[node] > strengths[best] or (strengths[node] == strengths[best] and index[node] < index[best]):
                anchor[number] = node
