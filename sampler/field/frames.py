"""A fleet's values in some ticks, and the scale that they are measured on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...schemas.inputs import split_range
from ..rules.bound import Bound, towards


@dataclass(frozen=True)
class Frames:
    """The matrices have a row for each tick and a column for each device."""

    # Ticks counted from any origin. A difference above 1 means that the history skips some.
    steps: np.ndarray
    # For each tick, how far rounding may have moved a reading.
    rounding: np.ndarray
    # NaN where the device is not live.
    values: np.ndarray
    # Whether the value is a reading of that tick, and not a retained one.
    fresh: np.ndarray
    # Whether the device was broken then, and whether so badly that its readings say nothing even of itself.
    broken: np.ndarray
    useless: np.ndarray
    # The device's row of `points`, or -1 while it is not in the fleet.
    entries: np.ndarray
    # As in search.py.
    points: np.ndarray

    def witnesses(self, row: int) -> np.ndarray:
        """The devices that are live, sound and have a position in this tick."""
        devices = np.flatnonzero(~np.isnan(self.values[row]) & ~self.broken[row] & (self.entries[row] >= 0))
        return devices[np.isfinite(self.points[self.entries[row, devices]].sum(axis=1))]


class Scale(NamedTuple):
    """A period of 0 means that values do not wrap."""

    period: float = 0.0
    lowest: float = -math.inf
    highest: float = math.inf

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Scale":
        """From a folder's settings. --valid bounds each reading, and not a sum of them or a counter's rise."""
        low, high = (0, math.inf) if settings.get("counter") else split_range(settings.get("valid"))
        if settings.get("aggregate") == "sum":
            low, high = low if low >= 0 else -math.inf, high if high <= 0 else math.inf
        return cls(settings.get("period") or 0.0, low, high)

    def turn(self, value: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return towards(Bound(0.0, self.period), value, origin)

    def median(self, rows: np.ndarray) -> np.ndarray:
        """Of each row, without its NaNs. Values that wrap are taken around their mean direction."""
        if not self.period:
            return median(rows)
        angles = rows * (2 * np.pi / self.period)
        middle = np.arctan2(np.nansum(np.sin(angles), -1), np.nansum(np.cos(angles), -1)) * self.period / (2 * np.pi)
        return middle + median(self.turn(rows, middle[..., None]))

    def interval(self, value: np.ndarray, half: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate, low and high. Under a period the interval runs upwards from low, and may pass the seam."""
        if not self.period:
            value = np.clip(value, self.lowest, self.highest)
            return value, np.maximum(value - half, self.lowest), np.minimum(value + half, self.highest)
        # The turn that begins at 0, or else the one that begins or ends where the valid range does.
        covers_a_turn = self.lowest <= 0 and self.highest >= self.period
        start = 0.0 if covers_a_turn else self.lowest if self.lowest > -math.inf else self.highest - self.period
        end = min(start + self.period, self.highest)
        value, low, high = ((each - start) % self.period + start for each in (value, value - half, value + half))
        # What falls between the valid range's end and its start goes to the nearer of them.
        value = np.where(value > (end + start + self.period) / 2, start, np.minimum(value, end))
        low, high, whole = np.where(low > end, start, low), np.minimum(high, end), 2 * half >= self.period
        return value, np.where(whole, start, low), np.where(whole, end, high)


def median(rows: np.ndarray) -> np.ndarray:
    """Along the last axis, without NaNs. numpy's nanmedian is ten times slower, and warns of empty rows."""
    ordered = np.sort(rows, axis=-1)
    count = (~np.isnan(rows)).sum(axis=-1, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, at, -1)[..., 0] for at in (np.maximum(count - 1, 0) // 2, count // 2))
    return (lower + upper) / 2
