"""How hold turns the last tick's regions into this tick's, in four steps.

1. Each region keeps the connected part around its leader that still fits its sample, unless another member's reading
   would keep more. The other members are free.
2. In waves, free devices join the adjacent region whose sample is nearest, if they fit it.
3. The devices left over elect new regions.
4. Smallest first, a region merges into an adjacent one whose sample fits all its members with room to spare.

The promise needs nothing from the past: step 1 rebuilds each region along today's links from today's readings, and
the later steps add only devices that fit and are attached. So devices and links may come and go freely.
Every choice is made by value, strength or id, never by a node's number or by the order among equal readings.
"""

from typing import NamedTuple

import numpy as np

from ..compiled import Array, kernel, subkernel
from ..fleet.graph import Graph
from ..rules.bound import Bound, difference, fits, limit, or_zero, unwrapped
from .afresh import elect_in_band
from .strategy import Field

# The share of the tolerance within which a region must fit its neighbour's sample to merge. More gives fewer samples,
# but the merged members sit nearer the edge and soon move again. So the share is greater where a merge moves few
# devices, and where it saves sending a changed sample. The three add up to less than 1, which keeps the bound.
_MARGIN, _MARGIN_OVER_SIZE, _MARGIN_IF_RESAMPLED = 0.5, 0.2, 0.1
# In place of a region's number, during a search.
_INVITED = -2


class Mended(NamedTuple):
    """Each node's region or -1; and for each region its leader (-1 if it has ended), its sample and if that is new."""

    region: Array
    leaders: Array
    samples: Array
    resampled: Array


class Ranges(NamedTuple):
    """Each region's size, and its least and greatest reading. Under a period these are unwrapped near its sample."""

    sizes: Array
    low: Array
    high: Array


def mend(graph: Graph, field: Field, centred: bool, last: Mended) -> Mended:
    """Regions keep their numbers, and new ones follow. Of members that would cover equally many, the strongest takes
    over; with `centred`, the one that leaves the others most room.
    """
    values, size, live = field.values, len(field.values), field.values == field.values
    region, queue, scratch = np.full(size, -1, np.int32), np.empty(size + 1, np.int32), np.empty(size, np.int32)
    was_in, leaders, samples, resampled = last
    kept = Mended(region, leaders.copy(), samples.copy(), resampled.copy())
    ends = np.zeros(len(leaders) + 1, np.int64)
    line = _on_a_line(field, was_in, samples)
    group(np.where(live, was_in, np.int32(-1)), np.argsort(np.where(live, line, np.inf)), ends, scratch)
    _keep(field, line, centred, scratch, ends, kept, queue)
    _join(field, kept.samples, region, queue, scratch)

    free = live & (region < 0)
    order = graph.strongest_first(free, field.strengths)
    elected = elect_in_band(field._replace(values=np.where(free, values, np.nan)), order)[order]
    founders = order[elected == order]
    count = len(leaders) + len(founders)
    scratch[founders] = np.arange(len(leaders), count)
    region[order] = scratch[elected]
    founded = founders, values[founders], np.ones(len(founders), bool)
    mended = Mended(region, *map(np.concatenate, zip(kept[1:], founded, strict=True)))

    ranges, first = ranges_of(field, region, mended.samples), np.full(count, -1, np.int32)
    _merge(field, np.argsort(ranges.sizes * count + np.arange(count)), mended, ranges, first, scratch)
    return mended


def _on_a_line(field: Field, region: Array, samples: Array) -> Array:
    """Values that can be sorted within a region: a circle is cut opposite the region's sample."""
    if not field.bound.period:
        return field.values
    with np.errstate(over="ignore", invalid="ignore"):
        line = unwrapped(field.bound, field.values, np.append(samples, 0.0).take(region))
    return np.where(np.isfinite(line), line, field.values)


def ranges_of(field: Field, region: Array, samples: Array) -> Ranges:
    ranges = Ranges(np.zeros(len(samples), np.int64), np.full(len(samples), np.inf), np.full(len(samples), -np.inf))
    _measure(_on_a_line(field, region, samples), region, *ranges)
    return ranges


@kernel
def _measure(values: Array, region: Array, sizes: Array, low: Array, high: Array) -> None:
    for node in range(len(values)):
        number = region[node]
        if number >= 0:
            sizes[number] += 1
            low[number], high[number] = min(low[number], values[node]), max(high[number], values[node])


@kernel
def group(region: Array, order: Array, ends: Array, members: Array) -> None:
    """Sort the nodes of `order` by region, stably. Region r's are then members[ends[r]:ends[r + 1]]."""
    for node in range(len(region)):
        if region[node] >= 0:
            ends[region[node] + 1] += 1
    total = 0
    for number in range(1, len(ends)):
        ends[number], total = total, total + ends[number]
    for node in order:
        if region[node] >= 0:
            members[ends[region[node] + 1]] = node
            ends[region[node] + 1] += 1


@kernel
def _keep(
    field: Field, line: Array, centred: bool, members: Array, ends: Array, kept_so_far: Mended, queue: Array
) -> None:
    values, (region, leaders, samples, resampled) = field.values, kept_so_far
    for number in range(len(leaders)):
        own = members[ends[number] : ends[number + 1]]
        leader, sample = leaders[number], samples[number]
        stands = leader >= 0 and fits(field.bound, values[leader], sample)
        # Searches are the costly part, so `kept` starts as an upper bound, which a rival can often beat at once.
        kept = _invite(field, own, sample, region) if stands else 0
        rival, covered = -1, 0
        while len(own):
            if rival < 0 and kept < len(own):
                rival, covered = _widest(field, line, centred, own)
            if covered > kept:
                _invite(field, own, values[rival], region)
                if _claim(field, own, rival, number, region, queue) > kept:
                    leaders[number], samples[number], resampled[number] = rival, values[rival], True
                    break
            _invite(field, own, sample, region)
            bound, kept = kept, _claim(field, own, leader, number, region, queue)
            if kept == bound:
                break
        if not len(own):
            leaders[number] = -1


@subkernel
def _invite(field: Field, own: Array, sample: float, region: Array) -> int:
    """Free these nodes, mark those that fit the sample, and count them."""
    count = 0
    for node in own:
        invited = fits(field.bound, field.values[node], sample)
        region[node] = _INVITED if invited else -1
        count += invited
    return count


@subkernel
def _claim(field: Field, own: Array, leader: int, number: int, region: Array, queue: Array) -> int:
    """Give the region those of the marked nodes that reach the leader, and free the rest. Count them."""
    region[leader] = number
    queue[0], done, count = leader, 0, 1
    while done < count:
        node = queue[done]
        done += 1
        # Without a branch, which the processor could not predict. The queue has a spare place for this.
        for other in field.neighbours[field.starts[node] : field.starts[node + 1]]:
            invited = region[other] == _INVITED
            region[other] += invited * (number - _INVITED)
            queue[count] = other
            count += invited
    for node in own:
        region[node] = -1 if region[node] == _INVITED else region[node]
    return count


@subkernel
def _widest(field: Field, values: Array, centred: bool, rising: Array) -> tuple[int, int]:
    """The member whose reading covers most members, and how many. `rising` lists them by value."""
    _, _, index, _, strengths, bound = field
    best, most, least_reach, low, high = rising[0], 0, 0.0, 0, 0
    for node in rising:
        while not values[node] - values[rising[low]] < limit(bound, values[rising[low]]):
            low += 1
        while high < len(rising) and values[rising[high]] - values[node] < limit(bound, values[rising[high]]):
            high += 1
        reach = max(values[rising[high - 1]] - values[node], values[node] - values[rising[low]]) if centred else 0.0
        if (low - high, reach, -strengths[node], index[node]) < (-most, least_reach, -strengths[best], index[best]):
            best, most, least_reach = node, high - low, reach
    return best, most


@kernel
def _join(field: Field, samples: Array, region: Array, wave: Array, choice: Array) -> None:
    """A whole wave chooses before any of it joins, so the order within a wave does not matter."""
    starts, neighbours, _, values, _, bound = field
    count = done = 0
    for node in range(len(values)):
        if region[node] < 0 and values[node] == values[node]:
            wave[count] = node
            count += 1
    while done < count:
        joining = done
        for place in range(done, count):
            node, nearest = wave[place], limit(bound, values[wave[place]])
            region[node] = choice[node] = -1
            for link in range(starts[node], starts[node + 1]):
                number = region[neighbours[link]]
                if number >= 0 and difference(bound, values[node], samples[number]) < nearest:
                    choice[node], nearest = number, difference(bound, values[node], samples[number])
            if choice[node] >= 0:
                wave[joining] = node
                joining += 1
        for place in range(done, joining):
            region[wave[place]] = choice[wave[place]]
        count = joining
        for place in range(done, joining):
            node = wave[place]
            for link in range(starts[node], starts[node + 1]):
                other = neighbours[link]
                if region[other] == -1 and fits(bound, values[other], samples[region[node]]):
                    region[other], wave[count] = -2, other  # -2: in the next wave, and sure to join.
                    count += 1
        done = joining


@kernel
def _merge(field: Field, order: Array, mended: Mended, ranges: Ranges, first: Array, after: Array) -> None:
    """`first` and `after` chain each region's members. A node moves only to a region no smaller, so log n times."""
    starts, neighbours, bound = field.starts, field.neighbours, field.bound
    (region, leaders, samples, resampled), (sizes, low, high) = mended, ranges
    for node in range(len(region)):
        if region[node] >= 0:
            after[node], first[region[node]] = first[region[node]], node
    for number in order:
        if sizes[number] == 0:
            continue
        share = _MARGIN + _MARGIN_OVER_SIZE / sizes[number] + _MARGIN_IF_RESAMPLED * resampled[number]
        margin, below, above = bound.tolerance * share, _leeway(bound, low[number]), _leeway(bound, high[number])
        if high[number] - low[number] > (below + above) * margin:
            continue
        host, least, node = -1, margin, first[number]
        while node >= 0:
            for link in range(starts[node], starts[node + 1]):
                other = region[neighbours[link]]
                if other == number or other < 0 or sizes[other] < sizes[number]:
                    continue
                sample = unwrapped(bound, samples[other], samples[number])
                error = max((high[number] - sample) / above, (sample - low[number]) / below)
                if error < least or (error == least and other < host):
                    host, least = other, error
            node = after[node]
        node = first[number]
        # The ranges prove a plain bound. Under the others they may round, so each member is tested.
        while or_zero(bound.period) + or_zero(bound.relative) > 0 and node >= 0 and host >= 0:
            host, node = host if fits(bound, field.values[node], samples[host]) else -1, after[node]
        if host < 0:
            continue
        node, turns = first[number], samples[host] - unwrapped(bound, samples[host], samples[number])
        while node >= 0:
            following = after[node]
            region[node], after[node], first[host] = host, first[host], node
            node = following
        low[host], high[host] = min(low[number] + turns, low[host]), max(high[number] + turns, high[host])
        sizes[host] += sizes[number]
        leaders[number] = -1


@subkernel
def _leeway(bound: Bound, value: float) -> float:
    """A device's bound, in tolerances."""
    return limit(bound, value) / bound.tolerance
