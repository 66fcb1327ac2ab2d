"""Values that depend on the device's reading before: the rise of a counter, and a mean weighted by time.

Both are worked out as a tick closes. By then its readings can be put in order, so their order of arrival cannot matter.
All readings here are ordered by device and time, with one for each.
"""

import numpy as np
from numpy.typing import NDArray

from .aggregates import Columns, firsts_of, mean

_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])


def lasts_of(devices: NDArray[np.int32]) -> NDArray[np.intp]:
    return np.flatnonzero(np.diff(devices, append=-1))


def rises(readings: Columns, totals: NDArray[np.float64]) -> Columns:
    """`totals` has each device's last total, or NaN, and is brought up to date. A first total gives no rise."""
    devices, times, now = readings
    firsts, lasts = firsts_of(devices), lasts_of(devices)
    before = np.roll(now, 1)
    before[firsts] = totals[devices[firsts]]
    totals[devices[lasts]] = now[lasts]
    known = ~np.isnan(before)
    now, before = now[known], before[known]
    return devices[known], times[known], np.where(now < before, now, _difference(now, before)) + 0.0


def _difference(now: NDArray[np.float64], before: NDArray[np.float64]) -> NDArray[np.float64]:
    """To the 15 digits that the totals have, so that 1502.3 less 1500.1 is 2.2."""
    with np.errstate(all="ignore"):
        plain = np.nan_to_num(now - before)
        decimals = 14 - np.floor(np.log10(np.maximum(abs(now), abs(before))))
        scale = _POWERS_OF_TEN[np.clip(decimals, 0, len(_POWERS_OF_TEN) - 1).astype(int)]
        return np.where((decimals > 0) & (decimals < len(_POWERS_OF_TEN)), np.rint(plain * scale) / scale, plain)


def mean_onwards(
    readings: Columns, carried: NDArray[np.float64], start: int, end: int, period: float | None
) -> Columns:
    """Each value stands until the next. `carried` is what stood at `start` for each device here, or NaN."""
    devices, times, values = readings
    firsts = firsts_of(devices)
    opens = ~np.isnan(carried) & (times[firsts] > start)
    at = firsts[opens]
    devices, times = np.insert(devices, at, devices[at]), np.insert(times, at, start)
    until = np.roll(times, -1)
    until[lasts_of(devices)] = end
    return mean(period, (devices, times, np.insert(values, at, carried[opens])), (until - times).astype(float))


def mean_backwards(readings: Columns, start: int, period: float | None) -> Columns:
    """For times that end their periods: each value has stood since the one before, or since `start`."""
    devices, times, _ = readings
    since = np.roll(times, 1)
    since[firsts_of(devices)] = start - 1
    return mean(period, readings, (times - since).astype(float))
