"""Cuts space into compact tiles that hold equally many devices, by halving it again and again."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..fleet.places import Places

Tiles = NDArray[np.int32]


@dataclass(frozen=True)
class Cuts:
    """Cut k - 1 parts tile k from tile k - 1: the first of its upper half from the last of its lower.

    It compares the coordinate `axes[k - 1]` with that of its `marks`, and the following coordinates if those are equal.
    """

    axes: list[int]
    marks: list[list[float]]
    on_earth: bool

    @classmethod
    def of(cls, places: Places, count: int) -> tuple["Cuts", Tiles]:
        """The cuts, and each device's tile. Devices at one place may be parted, so that the sizes are equal."""
        everyone = np.arange(len(places.east), dtype=np.int32)
        points, tiles = places.points(everyone).T.copy(), np.zeros(len(everyone), np.int32)
        cuts, within = cls([0] * (count - 1), [[0.0] * len(points)] * (count - 1), places.on_earth), {0: everyone}
        for low, middle, high in halvings(0, count):
            devices = within[low]
            lower = np.ones(len(devices), bool)
            if len(devices):
                own = points.take(devices, axis=1)
                # Quartiles, so that a stray device does not turn the tiles into strips.
                axis = int(np.ptp(np.quantile(own[:, :: len(devices) // 4096 + 1], [0.25, 0.75], axis=1), 0).argmax())
                lower, first_upper = _lowest(np.roll(own, -axis, 0), len(devices) * (middle - low) // (high - low))
                cuts.axes[middle - 1], cuts.marks[middle - 1] = axis, own[:, first_upper].tolist()
            within[low], within[middle] = devices[lower], devices[~lower]
            tiles[within[middle]] = middle
        return cuts, tiles

    def find(self, places: Places, devices: NDArray[np.integer]) -> Tiles:
        """The tile in which each of these devices lies."""
        points, tiles = places.points(devices).T, np.zeros(len(devices), np.int32)
        within = {0: np.arange(len(devices))}
        for low, middle, _ in halvings(0, len(self.axes) + 1):
            rows, lower = within[low], np.zeros(len(within[low]), bool)
            for axis in np.roll(np.arange(len(points)), -self.axes[middle - 1])[::-1]:
                along, mark = points[axis, rows], self.marks[middle - 1][axis]
                lower = (along < mark) | ((along == mark) & lower)
            within[low], within[middle] = rows[lower], rows[~lower]
            tiles[within[middle]] = middle
        return tiles


def halvings(low: int, high: int) -> Iterator[tuple[int, int, int]]:
    """Each range of tiles with its middle, before the ranges within it."""
    if high - low > 1:
        yield low, (middle := (low + high) // 2), high
        yield from halvings(low, middle)
        yield from halvings(middle, high)


def _lowest(keys: np.ndarray, count: int) -> tuple[NDArray[np.bool_], int]:
    """Which `count` columns sort first, and which comes next. Only those that tie in the first key are sorted."""
    mark = np.partition(keys[0], count)[count]
    lower, tied = keys[0] < mark, np.flatnonzero(keys[0] == mark)
    tied, more = tied[np.lexsort(keys[::-1, tied])], count - np.count_nonzero(lower)
    lower[tied[:more]] = True
    return lower, int(tied[more])
