"""Sums up decoded readings for someone who has yet to choose their settings."""

import math
from functools import cached_property

import numpy as np
import pyarrow as pa

from ...sampler.fleet.lookup import IdIndex
from ...sampler.readings.batches import Decoded
from ...sampler.readings.buffers import distinct, pc
from ...sampler.readings.screening import RejectTally, screen
from ...sampler.readings.values.sentinels import Sentinels
from ...schemas.sampling import TickSettings
from ...schemas.times import DAY, SECOND

# The interval and the spread are estimates, from this many readings.
_MOST_KEPT = 2_000_000
_MINUTE, _HOUR = 60 * SECOND, 3600 * SECOND
_TICKS = (
    *(1000 * count for count in (1, 10, 20, 50, 100, 200, 500)),
    *(unit * count for unit in (SECOND, _MINUTE) for count in (1, 2, 3, 5, 10, 15, 20, 30)),
    *(_HOUR * count for count in (1, 2, 3, 4, 6, 8, 12)),
)


class Survey:
    def __init__(self, known: pa.Array | None, now: int, scale: float = 1) -> None:
        """With no `known` devices, any device counts as known."""
        self._known, self._now = None if known is None else IdIndex(known), now
        self._ids = [pa.array([], pa.string())]
        self._kept: list[tuple[pa.Array, np.ndarray, np.ndarray]] = []
        self.readings = 0
        self.times, self.values = (math.inf, -math.inf), (math.inf, -math.inf)
        self.rejects, self.sentinels = RejectTally(), Sentinels(scale)

    def add(self, decoded: Decoded) -> None:
        slots = np.zeros(len(decoded), np.int32) if self._known is None else self._known.match(decoded.device_id)
        screening = screen(decoded, slots, TickSettings.model_construct(), self._now)
        self.rejects.add(screening)
        if not (good := screening.passed).any():
            return
        ids, times, values = decoded.device_id.filter(good), decoded.time[good], decoded.value[good]
        if self.readings < _MOST_KEPT:
            self._kept.append((ids, times, values))
        self.readings += len(ids)
        self.sentinels.add(values)
        self.times = min(self.times[0], times.min()), max(self.times[1], times.max())
        self.values = min(self.values[0], values.min()), max(self.values[1], values.max())
        self._ids.append(pc.unique(ids))
        if sum(map(len, self._ids)) > 2 * len(self._ids[0]):
            self._ids = [self.devices()]

    def devices(self) -> pa.Array:
        return pc.unique(pa.concat_arrays(self._ids))

    def failure(self) -> str | None:
        """Why settings that give this cannot be right. Gaps, and what the user turns away, are no sign of that."""
        counts = self.rejects.counts
        unread = counts.total() - sum(counts[reason] for reason in ("missing", "out_of_range", "unknown_device"))
        if unread > self.readings or (counts and not self.readings):
            return f"only {self.readings:,} of {self.readings + counts.total():,} rows can be used"
        return None

    def oddity(self) -> str | None:
        """What is rare in a fleet's readings, and common where the wrong column is taken for the id or the time."""
        devices, is_one_time = len(self.devices()), self.times[0] == self.times[1]
        if self.readings == devices > 2 and not is_one_time:
            return "No id has a second reading, so the ids may be those of readings and not of devices."
        if self.readings > 1.5 * devices and self.interval() is None:
            return "A device's readings all have one time, so that may not be the time of the reading."
        return None

    def interval(self) -> int | None:
        """The commonest time between a device's readings or, where clocks wander, the median."""
        gaps = self._steps[0]
        if not gaps.any():
            return None
        lengths, counts = np.unique(gaps[gaps > 0], return_counts=True)
        if counts.max() >= max(2, counts.sum() / 20):
            return int(lengths[counts.argmax()])
        return int(np.quantile(gaps[gaps > 0], 0.5, method="lower"))

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """How time and value change from each reading to its device's next. For when all have been added."""
        if not self._kept:
            return np.zeros(0), np.zeros(0)
        ids, times, values = zip(*self._kept, strict=True)
        devices, times = distinct(pa.concat_arrays(ids))[1], np.concatenate(times)
        order = np.lexsort((times, devices))
        is_same = np.diff(devices[order]) == 0
        with np.errstate(over="ignore"):
            return np.diff(times[order])[is_same], np.diff(np.concatenate(values)[order])[is_same]

    def seems_a_counter(self) -> bool:
        changes = self._steps[1]
        return self.values[0] >= 0 and (changes > 0).sum() >= max(20, 20 * (changes < 0).sum())

    def tick(self) -> int:
        """The shortest round length in which a device usually reports."""
        interval = 0.9 * (self.interval() or _MINUTE)
        return next((tick for tick in _TICKS if tick >= interval), max(1, round(interval / 0.9 / DAY)) * DAY)

    def tolerance(self) -> float:
        """A quarter of the range of the middle half of the values, to one digit."""
        values = np.concatenate([values for _, _, values in self._kept] or [np.zeros(1)]) / 4
        low, high = np.quantile(values, [0.25, 0.75])
        return float(f"{high - low or values.max() - values.min() or 1:.1g}")
