"""The usual ways to thin a fleet's readings, measured on the same ticks as our regions.

All take a row per tick and a column per device, with NaN where a device is not live.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...sampler.fleet.places import Places
from ...sampler.rules.bound import Bound, difference, fits, limit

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


def _received(values: NDArray[np.float64], bound: Bound) -> Iterator[tuple[NDArray[np.bool_], NDArray[np.float64]]]:
    """For each tick, who sends and what the receiver then holds."""
    last_sent = np.full(values.shape[1], np.nan)
    for row in values:
        with np.errstate(over="ignore", invalid="ignore"):  # An infinite difference is simply due.
            due = (row == row) & (row != last_sent) & ~fits(bound, row, last_sent)
        last_sent = np.where(due, row, last_sent)
        yield due, last_sent


def deadband_sends(values: NDArray[np.float64], bound: Bound) -> NDArray[np.bool_]:
    return np.array([due for due, _ in _received(values, bound)])


def deadband(values: NDArray[np.float64], bound: Bound) -> Outcome:
    """Each device sends its reading whenever the last one that it sent would break the bound."""
    sent, held = map(np.array, zip(*_received(values, bound), strict=True))
    return Outcome.of(int(sent.sum()), difference(bound, values, held)[~np.isnan(values)])


@np.errstate(all="ignore")
def rounded(values: NDArray[np.float64], bound: Bound) -> NDArray[np.float64]:
    """To multiples of twice the tolerance, doubled as often as a relative bound allows."""
    step = 2 * bound.tolerance * np.exp2(np.floor(np.log2(limit(bound, values) / np.float64(bound.tolerance))))
    coarse = np.rint((values % bound.period if bound.period else values) / step) * step + 0.0
    return np.where(np.isfinite(coarse), coarse, values)


class GridAverage:
    """Fixed square cells. Each tick, each cell with a live device sends the mean of its readings."""

    def __init__(self, places: Places, values: NDArray[np.float64], period: float | None = None) -> None:
        narrowing = np.cos(np.radians(np.median(places.north))) if places.on_earth else 1.0
        flat = np.column_stack([places.east * narrowing, places.north])
        flat -= flat.min(axis=0)
        self._places = flat / (flat.max() or 1.0)
        self._values, self._period = values, period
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
        if self._period:
            angles = readings % self._period * (2 * np.pi / self._period)
            means = np.arctan2(np.bincount(slots, np.sin(angles)), np.bincount(slots, np.cos(angles)))
            means *= self._period / (2 * np.pi)
        else:
            means = np.bincount(slots, readings / np.bincount(slots)[slots])
        return Outcome.of(self._count(best), difference(Bound(0.0, self._period or 0.0), readings, means[slots]))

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
