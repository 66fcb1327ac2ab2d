"""The second step of the search for the fewest regions: sharing a region out among its neighbours.

Smallest first, a region's members are set free. A free device joins an adjacent region whose anchor covers it. When
none can, a region shifts to the nearest anchor that does. That region may also be two links away, and then takes the
device in between as a bridge. Members that are no longer covered, or no longer reach their anchor, are shed: they are
free in turn. If every device finds a place there is one region fewer; otherwise a journal undoes it all.

Between moves, every region is connected and covered by its anchor. An attempt has a budget of steps in proportion to
its region's size and the mean size, so a tick's time follows its devices and its result depends on no clock.
"""

from typing import NamedTuple

import numpy as np

from ..compiled import Array, kernel, subkernel
from ..rules.bound import Bound, difference, fits, limit
from .strategy import Field

_PASSES = 2
_STEPS_PER_DEVICE = 100
_MOST_SHED = 20  # By one shift.
_DEEPEST = 6  # A device that was shed at this depth must find a place without more shedding.
_STRETCH = 4096  # Nodes whose regions are tried together, so that they stay in the processor's cache.

# Marks in place of a region's number, beside -1 for a device that is not live.
_FREE, _REACHED = -2, -3


class _Search(NamedTuple):
    starts: Array
    neighbours: Array
    values: Array
    bound: Bound
    # By node. `after` and `before` chain a region's members.
    region: Array
    after: Array
    before: Array
    depth: Array
    came_from: Array
    # By region.
    anchor: Array
    sizes: Array
    first: Array
    weighed: Array
    # Work space. A row of the journal is (node, its old region) or (~region, its old anchor).
    free: Array
    queue: Array
    journal: Array


def dissolve(field: Field, region: np.ndarray, anchor: np.ndarray, sizes: np.ndarray) -> None:
    """Change each node's `region`, and each region's `anchor` and size, in place."""
    after, before, depth, came_from, first, weighed, free, queue = np.zeros((8, len(region)), np.int32)
    journal = np.empty((4 * len(region) + 64, 2), np.int32)
    by_node, others = (region, after, before, depth, came_from), (anchor, sizes, first, weighed, free, queue)
    search = _Search(field.starts, field.neighbours, field.values, field.bound, *by_node, *others, journal)
    for _ in range(_PASSES):
        numbers = np.flatnonzero(sizes)
        _dissolve_each(search, numbers[np.lexsort((sizes[numbers], numbers // _STRETCH))])


@kernel
def _dissolve_each(search: _Search, order: Array) -> None:
    region, journal = search.region, search.journal
    for number in order:
        search.sizes[number], search.first[number] = 0, -1
    for node in range(len(region)):
        number = region[node]
        if number >= 0:
            region[node] = _FREE
            _move(search, node, number)
    for number in order:
        allowance = 4 * len(region) // len(order)
        if search.sizes[number] > allowance + _STRETCH:
            continue  # A giant is dear to take apart, and its small neighbours hardly ever have room for it.
        budget = _STEPS_PER_DEVICE * (search.sizes[number] + allowance)
        for row in range(_attempt(search, number, budget) - 1, -1, -1):
            if journal[row, 0] >= 0:
                _move(search, journal[row, 0], journal[row, 1])
            else:
                search.anchor[~journal[row, 0]] = journal[row, 1]


@subkernel
def _attempt(search: _Search, number: int, budget: int) -> int:
    """Try to dissolve a region. The result is the number of journal rows to undo, which is 0 on success."""
    values, region, anchor, free = search.values, search.region, search.anchor, search.free
    count, rows = _shed(search, number, 0, 0, 0)
    # One turn of this loop writes at most a row for each device, and three more.
    while count and budget > 0 and rows + len(values) + 3 <= len(search.journal):
        waiting, hardest, widest_gap = 0, -1, 0.0
        for place in range(count):
            node, host, gap = free[place], -1, np.inf
            budget -= 1 + search.starts[node + 1] - search.starts[node]
            for link in range(search.starts[node], search.starts[node + 1]):
                other = region[search.neighbours[link]]
                if other >= 0 and difference(search.bound, values[node], values[anchor[other]]) < gap:
                    host, gap = other, difference(search.bound, values[node], values[anchor[other]])
            if gap < limit(search.bound, values[node]):
                rows = _move_and_note(search, node, host, rows)
                continue
            if host >= 0 and gap > widest_gap:
                hardest, widest_gap = waiting, gap
            free[waiting] = node
            waiting += 1
        if waiting < count:
            count = waiting
            continue
        if hardest < 0:
            break

        # Most attempts fail, and the hardest device shows it soonest.
        node = free[hardest]
        host, new_anchor, bridge, losses, steps = _gentlest_shift(search, node, budget)
        if host < 0:
            break
        budget, count = budget - steps, count - 1
        free[hardest] = free[count]
        search.journal[rows, 0], search.journal[rows, 1] = ~host, anchor[host]
        anchor[host], robbed = new_anchor, region[bridge]
        rows = _move_and_note(search, node, host, rows + 1)
        if bridge != node:
            rows = _move_and_note(search, bridge, host, rows)
        for turn in range(0 if losses else 1, 2):
            changed = robbed if turn else host
            if changed >= 0:
                budget -= _mark_reached(search, changed)
                count, rows = _shed(search, changed, search.depth[node] + 1, count, rows)
    return rows if count else 0


@subkernel
def _gentlest_shift(search: _Search, node: int, budget: int) -> tuple[int, int, int, int, int]:
    """The region that can take a free node and lose fewest members, or -1.

    With it come its new anchor, the bridge (the node itself if none is needed), the losses and the steps taken.
    """
    starts, neighbours, values, region = search.starts, search.neighbours, search.values, search.region
    bound, value, may_shed = search.bound, values[node], search.depth[node] < _DEEPEST
    best_host, best_anchor, best_bridge, fewest_losses = -1, -1, -1, _MOST_SHED + 1 if may_shed else 1
    steps = weighed = 0
    for link in range(starts[node] - 1, starts[node + 1] if may_shed else starts[node]):
        if fewest_losses == 0 or steps > budget:
            break
        bridge = node if link < starts[node] else neighbours[link]
        if bridge != node and (region[bridge] < 0 or search.anchor[region[bridge]] == bridge):
            continue
        if not _may_share(bound, values[bridge], value):
            continue
        steps += starts[bridge + 1] - starts[bridge]
        for contact in neighbours[starts[bridge] : starts[bridge + 1]]:
            host = region[contact]
            # Going back to the region that shed it would only undo that shift.
            if host < 0 or host == region[bridge] or host == search.came_from[node] or search.weighed[host]:
                continue
            if steps + search.sizes[host] > budget or not _may_share(bound, values[contact], value):
                continue
            steps += 2 * search.sizes[host]
            anchor = _nearest_anchor(search, host, node)
            if fits(bound, values[contact], values[anchor]) and fits(bound, values[bridge], values[anchor]):
                search.weighed[host], search.queue[weighed] = True, host
                weighed += 1
                losses, member = 0, search.first[host]
                while member >= 0 and losses < fewest_losses:
                    losses += not fits(bound, values[member], values[anchor])
                    member = search.after[member]
                if losses < fewest_losses:
                    best_host, best_anchor, best_bridge, fewest_losses = host, anchor, bridge, losses
    for place in range(weighed):
        search.weighed[search.queue[place]] = False
    return best_host, best_anchor, best_bridge, fewest_losses, steps


@subkernel
def _may_share(bound: Bound, value: float, other: float) -> bool:
    """Whether any sample could fit both."""
    return difference(bound, value, other) < limit(bound, value) + limit(bound, other)


@subkernel
def _nearest_anchor(search: _Search, number: int, node: int) -> int:
    """Of the node and the members that cover it, the one whose reading is nearest the region's present anchor's."""
    values, bound, member = search.values, search.bound, search.first[number]
    sample = values[search.anchor[number]]
    anchor, shift = node, difference(bound, values[node], sample)
    while member >= 0:
        if fits(bound, values[node], values[member]) and difference(bound, values[member], sample) < shift:
            anchor, shift = member, difference(bound, values[member], sample)
        member = search.after[member]
    return anchor


@subkernel
def _mark_reached(search: _Search, number: int) -> int:
    """Mark the members that the anchor covers and reaches through such members. The result is the steps taken."""
    values, region, queue, anchor = search.values, search.region, search.queue, search.anchor[number]
    region[anchor], queue[0] = _REACHED, anchor
    done, count, steps = 0, 1, 0
    while done < count:
        node = queue[done]
        done += 1
        steps += search.starts[node + 1] - search.starts[node]
        for link in range(search.starts[node], search.starts[node + 1]):
            other = search.neighbours[link]
            if region[other] == number and fits(search.bound, values[other], values[anchor]):
                region[other], queue[count] = _REACHED, other
                count += 1
    return steps


@subkernel
def _shed(search: _Search, number: int, depth: int, count: int, rows: int) -> tuple[int, int]:
    """Free the members that are not marked, and unmark the rest. Returns the lengths of `free` and the journal."""
    member = search.first[number]
    while member >= 0:
        following = search.after[member]
        if search.region[member] == _REACHED:
            search.region[member] = number
        else:
            search.free[count], search.depth[member], search.came_from[member] = member, depth, number
            count, rows = count + 1, _move_and_note(search, member, _FREE, rows)
        member = following
    return count, rows


@subkernel
def _move_and_note(search: _Search, node: int, to: int, rows: int) -> int:
    search.journal[rows, 0], search.journal[rows, 1] = node, search.region[node]
    _move(search, node, to)
    return rows + 1


@subkernel
def _move(search: _Search, node: int, to: int) -> None:
    after, before, first, old = search.after, search.before, search.first, search.region[node]
    if old >= 0:
        search.sizes[old] -= 1
        if before[node] >= 0:
            after[before[node]] = after[node]
        else:
            first[old] = after[node]
        if after[node] >= 0:
            before[after[node]] = before[node]
    search.region[node] = to
    if to >= 0:
        search.sizes[to] += 1
        after[node], before[node] = first[to], -1
        if first[to] >= 0:
            before[first[to]] = node
        first[to] = node
