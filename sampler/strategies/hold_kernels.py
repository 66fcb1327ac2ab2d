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

import numpy as np

from ..compiled import Array, kernel, subkernel
from ..fleet.graph import Graph
from .election_kernels import elect_in_band

# The share of the tolerance within which a region must fit its neighbour's sample to merge. More gives fewer samples,
# but the merged members sit nearer the edge and soon move again. So the share is greater where a merge moves few
# devices, and where it saves sending a changed sample. The three add up to less than 1, which keeps the bound.
_MARGIN, _MARGIN_OVER_SIZE, _MARGIN_IF_RESAMPLED = 0.5, 0.2, 0.1
# In place of a region's number, during a search.
_INVITED = -2


def mend(
    graph: Graph,
    values: np.ndarray,
    strengths: np.ndarray,
    centred: bool,
    tolerance: float,
    was_in: np.ndarray,
    leaders: np.ndarray,
    samples: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's region or -1; and for each region its leader (-1 if it has ended) and whether its sample is new.

    Regions keep their numbers, and new ones follow. A new sample is its leader's present reading. Of members that would
    cover equally many, the strongest takes over; with `centred`, the one that leaves the others most room.
    """
    size, links = len(values), (graph.starts, graph.neighbours)
    live = values == values
    region, queue, scratch = np.full(size, -1, np.int32), np.empty(size + 1, np.int32), np.empty(size, np.int32)
    leaders, samples, resampled = leaders.copy(), samples.copy(), np.zeros(len(leaders), bool)

    was_in = np.where(live, was_in, np.int32(-1))
    ends = np.zeros(len(leaders) + 1, np.int64)
    _group(was_in, np.argsort(np.where(live, values, np.inf)), ends, scratch)
    regions = (leaders, samples, resampled)
    _keep(*links, graph.index, values, strengths, centred, tolerance, scratch, ends, *regions, region, queue)
    _join(*links, values, tolerance, samples, region, queue, scratch)

    free = live & (region < 0)
    order = graph.strongest_first(free, strengths)
    elected = elect_in_band(graph, np.where(free, values, np.nan), order, tolerance)[order]
    founders = order[elected == order]
    scratch[founders] = np.arange(len(leaders), len(leaders) + len(founders))
    region[order] = scratch[elected]
    leaders, samples = np.concatenate([leaders, founders]), np.concatenate([samples, values[founders]])
    resampled = np.concatenate([resampled, np.ones(len(founders), bool)])

    count = len(leaders)
    sizes = np.bincount(region + 1, minlength=count + 1)[1:]
    ranges = np.full(count, np.inf), np.full(count, -np.inf)
    lists = np.full(count, -1, np.int32), scratch
    order = np.argsort(sizes * count + np.arange(count))
    _merge(*links, values, tolerance, order, samples, resampled, sizes, *ranges, *lists, leaders, region)
    return region, leaders, resampled


@kernel
def _group(region: Array, order: Array, ends: Array, members: Array) -> None:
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
    starts: Array,
    neighbours: Array,
    index: Array,
    values: Array,
    strengths: Array,
    centred: bool,
    tolerance: float,
    members: Array,
    ends: Array,
    leaders: Array,
    samples: Array,
    resampled: Array,
    region: Array,
    queue: Array,
) -> None:
    for number in range(len(leaders)):
        own = members[ends[number] : ends[number + 1]]
        leader, sample = leaders[number], samples[number]
        stands = leader >= 0 and abs(values[leader] - sample) < tolerance
        # Searches are the costly part, so `kept` starts as an upper bound, which a rival can often beat at once.
        kept = _invite(own, values, sample, tolerance, region) if stands else 0
        rival, covered = -1, 0
        while len(own):
            if rival < 0 and kept < len(own):
                rival, covered = _widest(index, values, strengths, centred, tolerance, own)
            if covered > kept:
                _invite(own, values, values[rival], tolerance, region)
                if _claim(starts, neighbours, own, rival, number, region, queue) > kept:
                    leaders[number], samples[number], resampled[number] = rival, values[rival], True
                    break
            _invite(own, values, sample, tolerance, region)
            bound, kept = kept, _claim(starts, neighbours, own, leader, number, region, queue)
            if kept == bound:
                break
        if not len(own):
            leaders[number] = -1


@subkernel
def _invite(own: Array, values: Array, sample: float, tolerance: float, region: Array) -> int:
    """Free these nodes, mark those that fit the sample, and count them."""
    count = 0
    for node in own:
        fits = abs(values[node] - sample) < tolerance
        region[node] = _INVITED if fits else -1
        count += fits
    return count


@subkernel
def _claim(starts: Array, neighbours: Array, own: Array, leader: int, number: int, region: Array, queue: Array) -> int:
    """Give the region those of the marked nodes that reach the leader, and free the rest. Count them."""
    region[leader] = number
    queue[0], done, count = leader, 0, 1
    while done < count:
        node = queue[done]
        done += 1
        # Without a branch, which the processor could not predict. The queue has a spare place for this.
        for other in neighbours[starts[node] : starts[node + 1]]:
            invited = region[other] == _INVITED
            region[other] += invited * (number - _INVITED)
            queue[count] = other
            count += invited
    for node in own:
        region[node] = -1 if region[node] == _INVITED else region[node]
    return count


@subkernel
def _widest(
    index: Array, values: Array, strengths: Array, centred: bool, tolerance: float, rising: Array
) -> tuple[int, int]:
    """The member whose reading covers most members, and how many. `rising` lists them by value."""
    best, most, least_reach, low, high = rising[0], 0, 0.0, 0, 0
    for node in rising:
        while not values[node] - values[rising[low]] < tolerance:
            low += 1
        while high < len(rising) and values[rising[high]] - values[node] < tolerance:
            high += 1
        above, below = values[rising[high - 1]] - values[node], values[node] - values[rising[low]]
        reach = (above if above > below else below) if centred else 0.0
        if high - low != most:
            better = high - low > most
        elif reach != least_reach:
            better = reach < least_reach
        elif strengths[node] != strengths[best]:
            better = strengths[node] > strengths[best]
        else:
            better = index[node] < index[best]
        if better:
            best, most, least_reach = node, high - low, reach
    return best, most


@kernel
def _join(
    starts: Array,
    neighbours: Array,
    values: Array,
    tolerance: float,
    samples: Array,
    region: Array,
    wave: Array,
    choice: Array,
) -> None:
    """A whole wave chooses before any of it joins, so the order within a wave does not matter."""
    count = 0
    for node in range(len(values)):
        if region[node] < 0 and values[node] == values[node]:
            wave[count] = node
            count += 1
    done = 0
    while done < count:
        joining = done
        for place in range(done, count):
            node, nearest = wave[place], tolerance
            region[node] = choice[node] = -1
            for link in range(starts[node], starts[node + 1]):
                number = region[neighbours[link]]
                if number >= 0 and abs(values[node] - samples[number]) < nearest:
                    choice[node], nearest = number, abs(values[node] - samples[number])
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
                if region[other] == -1 and abs(values[other] - samples[region[node]]) < tolerance:
                    region[other], wave[count] = -2, other  # -2: in the next wave, and sure to join.
                    count += 1
        done = joining


@kernel
def _merge(
    starts: Array,
    neighbours: Array,
    values: Array,
    tolerance: float,
    order: Array,
    samples: Array,
    resampled: Array,
    sizes: Array,
    low: Array,
    high: Array,
    first: Array,
    after: Array,
    leaders: Array,
    region: Array,
) -> None:
    """`first` and `after` chain each region's members. A node moves only to a region no smaller, so log n times."""
    for node in range(len(values)):
        number = region[node]
        if number >= 0:
            low[number] = values[node] if values[node] < low[number] else low[number]
            high[number] = values[node] if values[node] > high[number] else high[number]
            after[node], first[number] = first[number], node
    for number in order:
        if sizes[number] == 0:
            continue
        margin = tolerance * (_MARGIN + _MARGIN_OVER_SIZE / sizes[number] + _MARGIN_IF_RESAMPLED * resampled[number])
        if high[number] - low[number] > 2 * margin:
            continue
        host, least, node = -1, margin, first[number]
        while node >= 0:
            for link in range(starts[node], starts[node + 1]):
                other = region[neighbours[link]]
                if other == number or other < 0 or sizes[other] < sizes[number]:
                    continue
                above, below = high[number] - samples[other], samples[other] - low[number]
                error = above if above > below else below
                if error < least or (error == least and other < host):
                    host, least = other, error
            node = after[node]
        if host < 0:
            continue
        node = first[number]
        while node >= 0:
            following = after[node]
            region[node], after[node], first[host] = host, first[host], node
            node = following
        low[host] = low[number] if low[number] < low[host] else low[host]
        high[host] = high[number] if high[number] > high[host] else high[host]
        sizes[host] += sizes[number]
        leaders[number] = -1
