"""Gathers readings into ticks: one value for each device, from its readings or else retained.

Open ticks are sparse, so a stray reading far ahead costs a few bytes. Only a closing tick is as long as the fleet.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .aggregates import Aggregate, Columns, aggregate_of

_NEVER = np.iinfo(np.int64).min
# A tick's readings are thinned when they exceed this, and twice what the last thinning left.
_THIN_ABOVE = 200_000


@dataclass(frozen=True)
class Tick:
    """A closed tick. `values` is NaN where a device is not live, and `times` says when each value was read."""

    start: int
    values: NDArray[np.float64]
    times: NDArray[np.int64]
    used: int
    superseded: int
    # A row of coordinates for each device, where readings give them.
    places: NDArray[np.float64] | None = None
    # The tile of each of those places, where there are several.
    tiles: NDArray[np.int32] | None = None


@dataclass
class _OpenTick:
    chunks: list[Columns]
    arrived: int = 0
    stored: int = 0
    thin_above: int = _THIN_ABOVE

    def add(self, chunk: Columns, aggregate: Aggregate) -> None:
        self.chunks.append(chunk)
        self.arrived += len(chunk[0])
        self.stored += len(chunk[0])
        if self.stored > self.thin_above:
            self.chunks = [aggregate.thin(self.joined())]
            self.stored = len(self.chunks[0][0])
            self.thin_above = max(_THIN_ABOVE, 2 * self.stored)

    def joined(self) -> Columns:
        if len(self.chunks) > 1:
            devices, times, values = (np.concatenate(column) for column in zip(*self.chunks, strict=True))
            self.chunks = [(devices, times, values)]
        return self.chunks[0]


class OpenTicks:
    """Ticks are closed in order. The caller adds no reading to a tick that it has closed."""

    def __init__(self, tick: int, retain: int, aggregate: str = "latest", period: float | None = None) -> None:
        self._aggregate = aggregate_of(aggregate, period)
        self._tick = tick
        self._retain = retain
        self._open: dict[int, _OpenTick] = {}
        self._values = np.empty(0)
        self._times = np.empty(0, np.int64)
        # Starts of the last tick that was closed, and of the last closed one that had a reading.
        self._closed: int | None = None
        self._fresh = 0
        self.readings = 0

    def __len__(self) -> int:
        return len(self._open)

    def add(self, devices: NDArray[np.int32], times: NDArray[np.int64], values: NDArray[np.float64]) -> None:
        if not len(devices):
            return
        # -0.0 equals 0.0, so arrival order would otherwise decide which of the two is stored.
        values = values + 0.0
        starts = times // self._tick * self._tick
        if (starts[1:] < starts[:-1]).any():
            order = np.argsort(starts, kind="stable")
            devices, times, values, starts = devices[order], times[order], values[order], starts[order]
        edges = [0, *(np.flatnonzero(starts[1:] != starts[:-1]) + 1).tolist(), len(starts)]
        for low, high in pairwise(edges):
            # Copies, so that one stray reading does not keep its whole batch in memory.
            chunk = devices[low:high].copy(), times[low:high].copy(), values[low:high].copy()
            self._open.setdefault(int(starts[low]), _OpenTick([])).add(chunk, self._aggregate)
        self.readings += len(devices)

    def is_due(self, before: int | None) -> bool:
        """Whether `close` would yield a tick."""
        return bool(self._open) and self._ends_by(self._next_start(min(self._open)), before)

    def close(self, before: int | None, size: int) -> Iterator[Tick]:
        """Yield the ticks that end by `before`, or all. The caller may stop early and go on with another call."""
        self._grow(size)
        for with_reading in sorted(self._open):
            while with_reading in self._open:
                start = self._next_start(with_reading)
                if not self._ends_by(start, before):
                    return
                yield self._close_tick(start)

    def close_one(self, start: int, size: int) -> Tick:
        """For a part of a fleet, which is told which ticks there are."""
        self._grow(size)
        return self._close_tick(start)

    def state(self) -> dict[str, Any]:
        return {
            "open": {start: (tick.joined(), tick.arrived) for start, tick in self._open.items()},
            "values": self._values.copy(),
            "times": self._times.copy(),
            "closed": self._closed,
            "fresh": self._fresh,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._open = {
            start: _OpenTick([columns], arrived, len(columns[0])) for start, (columns, arrived) in state["open"].items()
        }
        self._values, self._times = state["values"].copy(), state["times"].copy()
        self._closed, self._fresh = state["closed"], state["fresh"]
        self.readings = sum(tick.arrived for tick in self._open.values())

    def _ends_by(self, start: int, before: int | None) -> bool:
        return before is None or start + self._tick <= before

    def _next_start(self, with_reading: int) -> int:
        """Ticks in which no device is live are jumped over."""
        if self._closed is not None and self._closed < self._fresh + self._retain * self._tick:
            return self._closed + self._tick
        return with_reading

    def _close_tick(self, start: int) -> Tick:
        used = arrived = 0
        if (tick := self._open.pop(start, None)) is not None:
            devices, times, values = self._aggregate.finish(tick.joined())
            self._values[devices], self._times[devices] = values, times
            used, arrived, self._fresh = len(devices), tick.arrived, start
            self.readings -= arrived
        self._closed = start
        live = self._times >= max(start - self._retain * self._tick, _NEVER + 1)
        return Tick(start, np.where(live, self._values, np.nan), self._times.copy(), used, arrived - used)

    def _grow(self, size: int) -> None:
        if (missing := size - len(self._values)) > 0:
            self._values = np.concatenate([self._values, np.full(missing, np.nan)])
            self._times = np.concatenate([self._times, np.full(missing, _NEVER)])
