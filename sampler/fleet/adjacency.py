"""Lists each device's neighbours by counting. For a large fleet that takes a fraction of a sort's time and memory."""

import numpy as np

from ..compiled import Array, kernel

_SHORT_LIST = 32


def adjacency(size: int, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A topology's `starts` and `neighbours`."""
    starts, neighbours = np.zeros(size + 2, np.int64), np.empty(2 * len(a), np.int32)
    _spread(np.require(a, np.int32, ["C", "W"]), np.require(b, np.int32, ["C", "W"]), starts, neighbours)
    for hub in np.flatnonzero(np.diff(starts) > _SHORT_LIST).tolist():
        neighbours[starts[hub] : starts[hub + 1]].sort()
    neighbours.resize(_tidy(starts[:-1], neighbours), refcheck=False)
    return starts[:-1], neighbours


@kernel
def _spread(a: Array, b: Array, starts: Array, neighbours: Array) -> None:
    for link in range(len(a)):
        starts[a[link] + 2] += 1
        starts[b[link] + 2] += 1
    for device in range(2, len(starts)):
        starts[device] += starts[device - 1]
    for link in range(len(a)):
        neighbours[starts[a[link] + 1]] = b[link]
        starts[a[link] + 1] += 1
        neighbours[starts[b[link] + 1]] = a[link]
        starts[b[link] + 1] += 1


@kernel
def _tidy(starts: Array, neighbours: Array) -> int:
    """Sort each list by insertion, drop repeats and self-links, and close the gaps. Gives the entries that are left."""
    kept = 0
    for device in range(len(starts) - 1):
        low, first = starts[device], kept
        starts[device] = first
        for link in range(low, starts[device + 1]):
            other, place = neighbours[link], kept
            while place > first and neighbours[place - 1] > other:
                place -= 1
            if other != device and (place == first or neighbours[place - 1] != other):
                for later in range(kept, place, -1):
                    neighbours[later] = neighbours[later - 1]
                neighbours[place] = other
                kept += 1
    starts[len(starts) - 1] = kept
    return kept
