"""Ways to make one value of a device's readings in a tick. None depends on their order, or on repeats."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Columns = tuple[NDArray[np.int32], NDArray[np.int64], NDArray[np.float64]]


class Aggregate(NamedTuple):
    # Drops readings that cannot matter, whatever else arrives.
    thin: Callable[[Columns], Columns]
    # One row for each device.
    finish: Callable[[Columns], Columns]


def _greatest(devices: NDArray[np.int32], key: np.ndarray, tie: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each device with its greatest key, and the greatest tie among the rows that have it."""
    counts = np.bincount(devices)
    if counts.max() == 1:
        return devices, key, tie
    keys, ties = np.full(len(counts), key.min()), np.full(len(counts), tie.min())
    np.maximum.at(keys, devices, key)
    best = key == keys[devices]
    np.maximum.at(ties, devices[best], tie[best])
    present = np.flatnonzero(counts)
    return present.astype(np.int32), keys[present], ties[present]


def _latest(readings: Columns) -> Columns:
    """Of equal times, the greater value."""
    devices, times, values = _greatest(*readings)
    return devices, times, values


def _extreme(sign: float, readings: Columns) -> Columns:
    """Of equal values, the later reading."""
    devices, values, times = _greatest(readings[0], sign * readings[2], readings[1])
    return devices, times, sign * values


def _distinct(readings: Columns) -> Columns:
    """Ordered by device, time and value, which fixes how their sum is rounded."""
    order = np.lexsort(readings[::-1])
    devices, times, values = readings[0][order], readings[1][order], readings[2][order]
    new = np.append(True, (devices[1:] != devices[:-1]) | (times[1:] != times[:-1]) | (values[1:] != values[:-1]))
    return devices[new], times[new], values[new]


def _mean(period: float | None, readings: Columns) -> Columns:
    """Dated by the device's newest reading."""
    if np.bincount(readings[0]).max() == 1:
        return readings
    devices, times, values = _distinct(readings)
    starts = np.flatnonzero(np.append(True, devices[1:] != devices[:-1]))
    counts = np.diff(starts, append=len(devices))
    least, most = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    if period is None:
        # Scaling by a power of two rounds nothing, and keeps a sum of huge values finite.
        scale = np.where(np.maximum(most, -least) > 2.0**900, 2.0**-64, 1.0)
        sums = np.add.reduceat(values * np.repeat(scale, counts), starts)
        means = np.clip(sums / counts, least * scale, most * scale) / scale
    else:
        angles = values % period * (2 * np.pi / period)
        angle = np.arctan2(np.add.reduceat(np.sin(angles), starts), np.add.reduceat(np.cos(angles), starts))
        # The second remainder turns a mean that rounds up to the period into zero.
        means = angle * (period / (2 * np.pi)) % period % period
    return devices[starts], times[starts + counts - 1], np.where(least == most, least, means) + 0.0


def aggregate_of(name: str, period: float | None = None) -> Aggregate:
    """With a period, the mean goes round the circle."""
    if name == "mean":
        return Aggregate(_distinct, partial(_mean, period))
    choose = {"latest": _latest, "max": partial(_extreme, 1.0), "min": partial(_extreme, -1.0)}[name]
    return Aggregate(choose, choose)
