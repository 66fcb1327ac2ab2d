"""The search for the fewest regions that keep the promise in one tick.

A connected set of devices fits if one member, its anchor, reads within the tolerance of them all. Starting from
single devices, adjacent regions merge while their union fits, the narrowest unions first. fewest_kernels.py then shares
out whole regions among their neighbours. No step leaves a region that is split or does not fit, so the promise holds
wherever the search stops. Rounded subtraction is monotonic, so an anchor that covers a region's least and greatest
reading covers all of them. Under a period or a relative bound that is true only up to rounding, so the result
is tested.
"""

import numpy as np

from ..compiled import Array, kernel, subkernel
from ..rules.bound import Bound, difference, fits, limit, or_zero, unwrapped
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
        _appoint(field, ranges_of(field, region, values.take(anchor)), anchor, region)
        leader = np.where(live, anchor.take(region), region)
        if field.bound.period or field.bound.relative:
            with np.errstate(over="ignore", invalid="ignore"):
                broken = leader[live & ~fits(field.bound, values, values.take(leader))]
            leader = np.where(np.isin(leader, broken), np.arange(len(values), dtype=np.int32), leader)
        leader = graph.by_device(graph.as_devices(leader))
        error = difference(field.bound, tick.values, tick.values.take(leader))
        return Regions.elected(tick.start, tick.values, tick.times, leader, error, field.bound.period), None


@kernel
def _agglomerate(field: Field, pairs: Array, region: Array, anchor: Array, ranges: Ranges, ring: Array) -> None:
    """A region is numbered after one of its nodes, and `ring` leads round its members."""
    values, bound, (sizes, low, high) = field.values, field.bound, ranges
    count = len(pairs)
    for sweep in range(1, _SWEEPS + 1):
        widest, waiting = 2 * sweep / _SWEEPS, 0
        for pair in range(count):
            one, other = region[pairs[pair, 0]], region[pairs[pair, 1]]
            if one == other or one < 0 or other < 0:
                continue
            middle = (low[other] + high[other]) / 2
            turns = unwrapped(bound, middle, (low[one] + high[one]) / 2) - middle if bound.period else 0.0
            least, greatest = min(low[one], low[other] + turns), max(high[one], high[other] + turns)
            tolerance = (limit(bound, least) + limit(bound, greatest)) / 2 if bound.relative else bound.tolerance
            if greatest - least > tolerance * widest:
                pairs[waiting, 0], pairs[waiting, 1] = one, other
                waiting += greatest - least < 2 * tolerance
                continue
            if sizes[one] < sizes[other]:
                one, other = other, one
            found = _anchor_in(ring, anchor[one], values, least, greatest, bound)
            if found < 0:
                found = _anchor_in(ring, anchor[other], values, least, greatest, bound)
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
def _anchor_in(ring: Array, start: int, values: Array, low: float, high: float, bound: Bound) -> int:
    node = start
    for _ in range(_ANCHORS_TRIED):
        if _covers(bound, values[node], low, high):
            return node
        node = ring[node]
        if node == start:
            break
    return -1


@subkernel
def _covers(bound: Bound, value: float, low: float, high: float) -> bool:
    """Unwrapping rounds, so a reading that is just a tolerance away must not pass for nearer."""
    value, slack = unwrapped(bound, value, (low + high) / 2), 1e-12 * or_zero(bound.period)
    return high - value < limit(bound, high) - slack and value - low < limit(bound, low) - slack


@kernel
def _appoint(field: Field, ranges: Ranges, anchor: Array, region: Array) -> None:
    """Make each region's anchor its strongest member that covers it, or of equals the first by id."""
    (_, _, index, values, strengths, bound), (_, low, high) = field, ranges
    for node in range(len(values)):
        number = region[node]
        if number >= 0 and _covers(bound, values[node], low[number], high[number]):
            best = anchor[number]
            if strengths[node] > strengths[best] or (strengths[node] == strengths[best] and index[node] < index[best]):
                anchor[number] = node
