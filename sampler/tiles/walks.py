"""Tiles for a fleet that has links but no coordinates: each half is what a walk from a far device reaches first."""

import numpy as np

from ..compiled import Array, kernel
from ..fleet.topology import Topology
from .cuts import Tiles, halvings


def tiles_by_links(topology: Topology, count: int) -> Tiles:
    tiles, seen = np.zeros(len(topology), np.int32), np.ones(len(topology), bool)
    within = {0: np.arange(len(topology), dtype=np.int32)}
    for low, middle, high in halvings(0, count):
        order = within[low]
        # The first walk ends at the rim, where the second begins.
        for _ in range(2):
            seeds, order = order[::-1].copy(), np.empty_like(order)
            seen[seeds] = False
            _walk(topology.starts, topology.neighbours, seeds, seen, order)
        within[low], within[middle] = np.split(order, [len(order) * (middle - low) // (high - low)])
        tiles[within[middle]] = middle
    return tiles


@kernel
def _walk(starts: Array, neighbours: Array, seeds: Array, seen: Array, order: Array) -> None:
    """Breadth first, from each seed that no earlier one has reached."""
    head = tail = 0
    for place in range(len(seeds)):
        seed = seeds[place]
        if not seen[seed]:
            seen[seed], order[tail] = True, seed
            tail += 1
        while head < tail:
            for link in range(starts[order[head]], starts[order[head] + 1]):
                other = neighbours[link]
                if not seen[other]:
                    seen[other], order[tail] = True, other
                    tail += 1
            head += 1
