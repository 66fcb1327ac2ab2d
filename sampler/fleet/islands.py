"""The shortest links that join a fleet's islands into one.

This is Borůvka's rule: every island takes its shortest link to another, until one is left. Links are ranked by
(length, ids), a total order, so the result is the one minimum spanning tree of the islands. Two islands' numbers
differ in some bit, so searching across each bit in turn finds every device's nearest foreigner.
"""

from collections.abc import Iterator

import numpy as np

from .nearest import nearest
from .places import Places


def bridges(places: Places, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The links to add to a-b so that every device can reach every other."""
    added = np.empty((2, 0), np.int64)
    count, island = components(len(places.east), a, b)
    while count > 1:
        shortest = _shortest_ways_out(places, island)
        added = np.concatenate([added, shortest], axis=1)
        count, merged = components(count, island[shortest[0]], island[shortest[1]])
        island = merged[island]
    return added[0], added[1]


def components(size: int, a: np.ndarray, b: np.ndarray) -> tuple[int, np.ndarray]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    return connected_components(coo_array((np.ones(len(a), bool), (a, b)), shape=(size, size)), directed=False)


def _shortest_ways_out(places: Places, island: np.ndarray) -> np.ndarray:
    # The largest island need not search: the others come to it.
    on_mainland = island == np.bincount(island).argmax()
    length, partner = np.full(len(island), np.inf), np.zeros(len(island), np.int64)
    for seekers, among in _opposite_sides(island, on_mainland):
        found = nearest(places, seekers, among, 1)[:, 0]
        lengths = places.lengths(seekers, found)
        better = (lengths < length[seekers]) | ((lengths == length[seekers]) & (found < partner[seekers]))
        length[seekers[better]], partner[seekers[better]] = lengths[better], found[better]
    devices = np.flatnonzero(~on_mainland)
    ends = np.sort([devices, partner[devices]], axis=0)
    ranking = np.lexsort((ends[1], ends[0], length[devices]))
    _, firsts = np.unique(island[devices[ranking]], return_index=True)
    return ends[:, ranking[firsts]]


def _opposite_sides(island: np.ndarray, on_mainland: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    offshore = np.flatnonzero(~on_mainland)
    yield offshore, np.flatnonzero(on_mainland)
    for bit in range(int(island.max()).bit_length()):
        is_set = (island[offshore] >> bit & 1).astype(bool)
        if is_set.any() and not is_set.all():
            yield offshore[is_set], offshore[~is_set]
            yield offshore[~is_set], offshore[is_set]
