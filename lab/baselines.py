"""The two usual ways to thin a fleet's readings, measured on the same ticks as our regions.

Both take a row per tick and a column per device, with NaN where a device is not live.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..sampler.fleet.places import Places

# Cell sides that are tried, as shares of the fleet's extent: from one cell for all down to a millionth, 3% apart.
_SIDES = np.geomspace(1.001, 1e-6, 468)


@dataclass(frozen=True)
class Outcome:
    """What a method sent in all, and how far the receiver's picture was from the live devices' readings."""

    sent: int
    rmse: float
    worst: float

    @classmethod
    def of(cls, sent: int, errors: NDArray[np.float64]) -> "Outcome":
        errors = np.abs(errors)
        worst = float(errors.max())
        # Scaled, so that squaring a wild reading cannot overflow.
        return cls(int(sent), worst * float(np.sqrt(np.mean((errors / worst) ** 2))) if worst else 0.0, worst)


@np.errstate(over="ignore")  # An infinite difference is simply due.
def deadband(values: NDArray[np.float64], threshold: float) -> Outcome:
    """Each device sends its reading whenever that is `threshold` or more from the last one it sent."""
    last_sent = np.full(values.shape[1], np.inf)
    errors, sent = np.empty_like(values), 0
    for tick, row in enumerate(values):
        due = (np.abs(row - last_sent) >= threshold) & (row != last_sent)
        last_sent[due] = row[due]
        sent += int(np.count_nonzero(due))
        errors[tick] = row - last_sent
    return Outcome.of(sent, errors[~np.isnan(values)])


class GridAverage:
    """Fixed square cells. Each tick, each cell with a live device sends the mean of its readings."""

    def __init__(self, places: Places, values: NDArray[np.float64]) -> None:
        narrowing = np.cos(np.radians(np.median(places.north))) if places.on_earth else 1.0
        flat = np.column_stack([places.east * narrowing, places.north])
        flat -= flat.min(axis=0)
        self._places = flat / (flat.max() or 1.0)
        self._values = values
        self._live = ~np.isnan(values)
        self._samples: dict[int, int] = {}

    def with_samples(self, samples: int) -> Outcome:
        """The grid that comes closest to sending this many without sending fewer, so that any doubt favours it.

        Devices that share a position share a cell, so even the finest grid may send fewer.
        """
        low, high = 0, len(_SIDES) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if self._count(middle) >= samples else (middle + 1, high)
        # Smaller cells are not always more cells, so look on both sides.
        nearby = range(max(low - 4, 0), min(low + 5, len(_SIDES)))
        best = min(nearby, key=lambda side: (self._count(side) < samples, abs(self._count(side) - samples)))
        cells = self._cells(best)
        slots = (np.arange(len(self._values))[:, None] * (cells.max() + 1) + cells)[self._live]
        readings = self._values[self._live]
        means = np.bincount(slots, readings / np.bincount(slots)[slots])
        return Outcome.of(self._count(best), readings - means[slots])

    def _cells(self, side: int) -> NDArray[np.int64]:
        column, row = (self._places / _SIDES[side]).astype(np.int64).T
        return np.unique(column * (row.max() + 1) + row, return_inverse=True)[1]

    def _count(self, side: int) -> int:
        if side not in self._samples:
            cells = self._cells(side)
            order = np.argsort(cells)
            firsts = np.flatnonzero(np.diff(cells[order], prepend=-1))
            self._samples[side] = int(np.logical_or.reduceat(self._live[:, order], firsts, axis=1).sum())
        return self._samples[side]
