"""Ways to make one value of a device's readings in a tick.

None depends on repeats. Only `--same-time first` and `last` depend on the order in which readings came.
"""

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


def firsts_of(devices: NDArray[np.int32]) -> NDArray[np.intp]:
    """Each device's first row, among rows that are ordered by device."""
    return np.flatnonzero(np.diff(devices, prepend=-1))


def standing(same_time: str | None, readings: Columns) -> Columns:
    """One reading for each device and time, ordered by both."""
    devices, times, values = readings
    # The sort is stable, so readings of one time stay in the order in which they came.
    order = np.lexsort((times, devices) if same_time in ("first", "last") else (values, times, devices))
    differs = (np.diff(devices[order]) != 0) | (np.diff(times[order]) != 0)
    order = order[np.append(True, differs) if same_time == "first" else np.append(differs, True)]
    return devices[order], times[order], values[order]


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


def _latest(same_time: str | None, readings: Columns) -> Columns:
    if same_time not in ("first", "last"):
        devices, times, values = _greatest(*readings)
        return devices, times, values
    sign = 1 if same_time == "last" else -1
    devices, times, rows = _greatest(readings[0], readings[1], sign * np.arange(len(readings[0])))
    return devices, times, readings[2][sign * rows]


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


def mean(period: float | None, ordered: Columns, weights: NDArray[np.float64] | None = None) -> Columns:
    """Dated by the device's newest reading. With a period, it goes round the circle."""
    devices, times, values = ordered
    starts = firsts_of(devices)
    counts = np.diff(starts, append=len(devices))
    least, most = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)

    def total(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms if weights is None else terms * weights, starts)

    if period is None:
        # Scaling by a power of two rounds nothing, and keeps a sum of huge values finite.
        scale = np.where(np.maximum(most, -least) > 2.0**900, 2.0**-64, 1.0)
        whole = counts if weights is None else np.add.reduceat(weights, starts)
        means = np.clip(total(values * np.repeat(scale, counts)) / whole, least * scale, most * scale) / scale
    else:
        angles = values % period * (2 * np.pi / period)
        angle = np.arctan2(total(np.sin(angles)), total(np.cos(angles)))
        # The second remainder turns a mean that rounds up to the period into zero.
        means = angle * (period / (2 * np.pi)) % period % period
    return devices[starts], times[starts + counts - 1], np.where(least == most, least, means) + 0.0


def _sum(ordered: Columns) -> Columns:
    devices, times, values = ordered
    starts = firsts_of(devices)
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.nan_to_num(np.add.reduceat(values, starts))
    return devices[starts], np.maximum.reduceat(times, starts), sums + 0.0


def _after(thin: Callable[[Columns], Columns], combine: Callable[[Columns], Columns], readings: Columns) -> Columns:
    return readings if np.bincount(readings[0]).max() == 1 else combine(thin(readings))


def aggregate_of(name: str, period: float | None = None, same_time: str | None = None) -> Aggregate:
    """Without `same_time`, a mean or a least value takes in all different values of one time."""
    if name == "latest":
        return Aggregate(partial(_latest, same_time), partial(_latest, same_time))
    combine = {
        "mean": partial(mean, period),
        "sum": _sum,
        "max": partial(_extreme, 1.0),
        "min": partial(_extreme, -1.0),
    }[name]
    if name in ("max", "min") and not same_time:
        return Aggregate(combine, combine)
    thin = _distinct if name == "mean" and not same_time else partial(standing, same_time)
    return Aggregate(thin, partial(_after, thin, combine))
