"""How --offsets turns the last tick's regions into this tick's, with as few updates as it can.

A misfit is a device that is new to its region, or whose estimate would break the bound or leave --valid. It costs an
update.

1. Each region keeps its largest connected part. A free device joins the smallest adjacent region that has room, or else
   founds one.
2. A region takes a member's reading as its new sample if that saves more than it costs.
3. A misfit costs an update anyway, so it may move for nothing, to the adjacent region that has lately changed most like
   it. It stays if its own region would fall apart.
4. Each misfit gets an offset that fits.

The promise needs nothing from the past: step 1 rebuilds each region along today's links, step 3 keeps it connected, and
step 4 tests every estimate with the very sum that a consumer computes. Some offset always fits, because readings so
large that rounding could spoil that sum take no part: each is a region by itself, with no offset.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiled import Array, kernel, subkernel
from ..fleet.graph import Graph
from ..rules.bound import Bound, difference, fits, limit, towards
from .forecast import PARTS, RECENT, Habits, clipped, heading, learn
from .hold_kernels import Mended, group
from .strategy import Field

# A region's size when it is founded, when it takes no more, and when even returning members are turned away.
_FOUNDED, _FULL, _OVERFULL = 24, 32, 64
# Costs, in updates. A device that fits costs up to _STRAIN, since near the edge it will soon be a misfit. So a misfit
# costs 1 + _STRAIN, and a lone device changes its sample rather than its offset.
_STRAIN, _NEW_SAMPLE = 0.4, 1.35
# A misfit moves only to a region whose changes differ from its own by less than this share of what its region's do.
_BETTER = 0.9
# In bounds: the most that one tick counts in that comparison, and how far from the reading an estimate may aim.
_MOST_UNLIKE, _REACH = 2, 0.75
# New offsets lean this far towards a sample amid the readings, where there are most to choose the next one from.
_CENTRING, _CENTRING_RANGE = 0.2, 3.0
# Offsets are multiples of the greatest power of two that goes this often into the bound. Few values compress well.
_GRID = 8
# In tolerances. Below it, rounding takes less than a thousandth of the bound.
_LARGEST_READING = 2.0**40
# In place of a region's number, beside -1 for a device that takes no part. Searches mark nodes with lower numbers.
_FREE, _MARKED = -2, -3


class Memory(NamedTuple):
    """What lasts beside the regions. A tick changes the arrays in place."""

    offset: Array
    habits: Habits
    sums: Array
    ticks: int
    # The least and the greatest estimate that may be given.
    valid: tuple[float, float]


class _Work(NamedTuple):
    # By node: the region that it was last in.
    was: Array
    queue: Array
    # By region: its size, how far its readings lie above its sample, and the sums of its members' recent changes.
    sizes: Array
    lean: Array
    changes: Array


def follow(graph: Graph, whole: Field, last: Mended, memory: Memory) -> Mended:
    """Regions keep their numbers, and new ones follow. A silent device keeps the number that it had."""
    size, known = len(whole.values), len(last.leaders)
    largest = min(whole.bound.tolerance * _LARGEST_READING, 1e307)
    ordinary, huge = np.abs(whole.values) < largest, np.flatnonzero(np.abs(whole.values) >= largest)
    field = whole._replace(values=np.where(ordinary, whole.values, np.nan)) if len(huge) else whole

    region, sizes = np.where(ordinary, last.region, np.int32(-1)), np.zeros(known + size, np.int32)
    queue, members = np.empty((2, size), np.int32)
    _keep(field, last.region, region, sizes, np.empty(known, np.int32), queue)
    count = _settle(field, graph.strongest_first(region == _FREE, field.strengths), region, sizes, known, queue)

    total = count + len(huge)
    mended = Mended(region, np.full(total, -1, np.int32), np.zeros(total), np.zeros(total, bool))
    mended.leaders[:known] = np.where(np.abs(last.samples) < largest, last.leaders, -1)
    mended.samples[:known], ends = last.samples, np.zeros(count + 1, np.int64)
    work = _Work(last.region, queue, sizes, np.zeros(count), np.zeros((count, RECENT), np.int32))
    group(region, graph.node, ends, members)
    _sample(field, members, ends, mended, memory, work, np.empty((_OVERFULL, 4)))
    learn(field, mended, memory.habits, memory.ticks % RECENT, memory.sums, np.zeros((count, 2)))
    _refit(field, mended, memory, work)

    for spare, node in enumerate(huge.tolist(), count):
        _set_apart(whole, node, spare, last, mended)
    memory.offset[huge] = 0
    return mended._replace(region=np.where(region < 0, last.region, region))


def _set_apart(field: Field, node: int, spare: int, last: Mended, mended: Mended) -> None:
    """Make the node a region by itself: the one that it led, if nobody else is left in that."""
    own, value = last.region[node], float(field.values[node])
    led = own >= 0 and last.leaders[own] == node and mended.leaders[own] < 0
    stands = led and fits(field.bound, value, float(last.samples[own]))
    own = own if led else spare
    mended.region[node], mended.leaders[own] = own, node
    mended.samples[own], mended.resampled[own] = last.samples[own] if stands else value, not stands


@subkernel
def _spread(field: Field, start: int, region: Array, new: int, most: int, queue: Array) -> int:
    """Renumber `start` and the nodes of its number that it reaches, nearest first. Count them, and list them."""
    old, region[start], queue[0] = region[start], new, start
    done, count = 0, 1
    while done < count < most:
        node = queue[done]
        done += 1
        for other in field.neighbours[field.starts[node] : field.starts[node + 1]]:
            if region[other] == old and count < most:
                region[other], queue[count] = new, other
                count += 1
    return count


@kernel
def _keep(field: Field, was: Array, region: Array, sizes: Array, largest_part: Array, queue: Array) -> None:
    for node in range(len(region)):
        number = region[node]
        if number >= 0:
            count = _spread(field, node, region, _MARKED - node, _OVERFULL, queue)
            if count > sizes[number]:
                sizes[number], largest_part[number] = count, _MARKED - node
    for node in range(len(region)):
        if field.values[node] == field.values[node]:
            region[node] = was[node] if was[node] >= 0 and region[node] == largest_part[was[node]] else _FREE


@kernel
def _settle(field: Field, free: Array, region: Array, sizes: Array, known: int, queue: Array) -> int:
    """Returns how many numbers are in use."""
    count = known
    for node in free:
        if region[node] != _FREE:
            continue
        host, least = -1, _FULL
        for other in field.neighbours[field.starts[node] : field.starts[node + 1]]:
            if 0 <= region[other] < known and sizes[region[other]] < least:
                host, least = region[other], sizes[region[other]]
        if host >= 0:
            region[node], sizes[host] = host, least + 1
        else:
            sizes[count] = _spread(field, node, region, count, _FOUNDED, queue)
            count += 1
    return count


@kernel
def _sample(
    field: Field, members: Array, ends: Array, mended: Mended, memory: Memory, work: _Work, ideal: Array
) -> None:
    values, bound, (region, leaders, samples, resampled) = field.values, field.bound, mended
    for number in range(len(ends) - 1):
        own, count = members[ends[number] : ends[number + 1]], 0
        for node in own:
            if work.was[node] == number:
                ideal[count, 0], ideal[count, 1] = values[node] - memory.offset[node], limit(bound, values[node])
                low, high = _allowed(memory, values[node])
                ideal[count, 2], ideal[count, 3] = low - memory.offset[node], high - memory.offset[node]
                count += 1
        least = np.inf
        if leaders[number] >= 0 and region[leaders[number]] == number:
            least = _cost(ideal[:count], samples[number], bound, 0.0, least)
        else:
            leaders[number] = -1
        if least > _NEW_SAMPLE:
            for node in own:
                if count:
                    price = _NEW_SAMPLE * (values[node] != samples[number])
                    cost = _cost(ideal[:count], values[node], bound, price, least)
                else:  # A new region takes its median.
                    cost = 0.0
                    for other in own:
                        cost += difference(bound, values[node], values[other]) / bound.tolerance
                if cost < least:
                    leaders[number], resampled[number], least = node, True, cost
        if resampled[number]:
            samples[number] = values[leaders[number]]
        for node in own:
            above = towards(bound, values[node], samples[number]) / limit(bound, values[node])
            work.lean[number] += clipped(above, _CENTRING_RANGE) / len(own)


@subkernel
def _cost(ideal: Array, sample: float, bound: Bound, cost: float, enough: float) -> float:
    """Add a sample's cost, given each member's exact sample, its bound, and its least and greatest valid sample."""
    for member in range(len(ideal)):
        error = difference(bound, ideal[member, 0], sample) / ideal[member, 1]
        suits = error < 1 and ideal[member, 2] <= sample <= ideal[member, 3]
        cost += _STRAIN * error * error if suits else 1 + _STRAIN
        if cost >= enough:
            break
    return cost


@kernel
def _refit(field: Field, mended: Mended, memory: Memory, work: _Work) -> None:
    (region, leaders, samples, resampled), offset, bound = mended, memory.offset, field.bound
    for node in range(len(region)):
        if region[node] >= 0:
            _count_in(memory.habits.changes[node], work.changes[region[node]], 1)
    for node in range(len(region)):
        own, value = region[node], field.values[node]
        if own < 0:
            continue
        (low, high), estimate = _allowed(memory, value), samples[own] + offset[node]
        misfit = work.was[node] != own or not (fits(bound, value, estimate) and low <= estimate <= high)
        # A lone device's new sample is an update too.
        if (misfit or resampled[own]) if work.sizes[own] == 1 else (misfit and leaders[own] != node):
            host = _most_alike(field, node, region, memory.habits.changes[node], work)
            if host != own and _can_leave(field, node, region, leaders[own], work):
                for number, sign in (own, -1), (host, 1):
                    work.sizes[number] += sign
                    _count_in(memory.habits.changes[node], work.changes[number], sign)
                leaders[own] = leaders[own] if work.sizes[own] else -1
                region[node], own, misfit = host, host, True
        if misfit:
            aim = clipped(heading(memory.habits, memory.sums, node) - _CENTRING * work.lean[own], _REACH)
            grid = max(math.ldexp(1 / _GRID, math.frexp(limit(bound, value))[1] - 1), 5e-324)
            wanted = towards(bound, value, samples[own]) + aim * limit(bound, value)
            offset[node] = np.rint(wanted / grid) * grid + 0.0  # Adding 0 turns -0 into 0.
            if not low <= samples[own] + offset[node] <= high:
                # Not round the circle, since under a period that may be what left the range.
                wanted = value - samples[own] + aim * limit(bound, value)
                offset[node] = _on_grid_between(wanted, grid, samples[own], low, high)
            if not fits(bound, value, samples[own] + offset[node]):  # Only at the very ends of the range of floats.
                offset[node] = value - samples[own]


@subkernel
def _allowed(memory: Memory, value: float) -> tuple[float, float]:
    """A value can itself lie outside --valid, as a mean of angles may, and its estimate must be able to follow it."""
    return min(memory.valid[0], value), max(memory.valid[1], value)


@subkernel
def _on_grid_between(offset: float, grid: float, sample: float, low: float, high: float) -> float:
    """The nearest multiple of `grid` whose sum with the sample, as a consumer computes it, is from `low` to `high`."""
    offset = np.rint(min(max(offset, low - sample), high - sample) / grid) * grid
    return offset + (grid if sample + offset < low else -grid if sample + offset > high else 0.0)


@subkernel
def _count_in(changes: Array, sums: Array, sign: int) -> None:
    for place in range(RECENT):
        sums[place] += sign * changes[place]


@subkernel
def _most_alike(field: Field, node: int, region: Array, changes: Array, work: _Work) -> int:
    best = own = weighed = region[node]
    least = _BETTER * _unlikeness(changes, work.changes[own], work.sizes[own], 1) if work.sizes[own] > 1 else np.inf
    for other in field.neighbours[field.starts[node] : field.starts[node + 1]]:
        number = region[other]
        if number >= 0 and number != own and number != weighed and work.sizes[number] < _FULL:
            unlikeness, weighed = _unlikeness(changes, work.changes[number], work.sizes[number], 0), number
            if unlikeness < least:
                best, least = number, unlikeness
    return best


@subkernel
def _unlikeness(changes: Array, sums: Array, size: int, inside: int) -> float:
    """How far a node's recent changes are from the mean of a region's other members."""
    total = 0
    for place in range(RECENT):
        total += min(abs(size * changes[place] - sums[place]), _MOST_UNLIKE * PARTS * (size - inside))
    return total / (size - inside)


@subkernel
def _can_leave(field: Field, node: int, region: Array, leader: int, work: _Work) -> bool:
    own, region[node] = region[node], _FREE
    reached = 0 if node == leader else _spread(field, leader, region, _MARKED, work.sizes[own] - 1, work.queue)
    for member in work.queue[:reached]:
        region[member] = own
    region[node] = own
    return reached == work.sizes[own] - 1
