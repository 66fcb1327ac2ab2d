"""Gathers readings into ticks: one value for each device, from its readings or else retained.

Open ticks are sparse, so a stray reading far ahead costs a few bytes. Only a closing tick is as long as the fleet.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...schemas.sampling import TickSettings
from .aggregates import Columns
from .grid import TickGrid, as_grid
from .values import TickValues, ValueRule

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
    # On request, all that the values were made of, used or superseded, in order of arrival. For a counter, its rises.
    readings: Columns | None = None


@dataclass
class _OpenTick:
    chunks: list[Columns]
    arrived: int = 0
    stored: int = 0
    thin_above: int = _THIN_ABOVE

    def add(self, chunk: Columns, thin: Callable[[Columns], Columns] | None) -> None:
        self.chunks.append(chunk)
        self.arrived += len(chunk[0])
        self.stored += len(chunk[0])
        if thin and self.stored > self.thin_above:
            self.chunks = [thin(self.joined())]
            self.stored = len(self.chunks[0][0])
            self.thin_above = max(_THIN_ABOVE, 2 * self.stored)

    def joined(self) -> Columns:
        if len(self.chunks) > 1:
            devices, times, values = (np.concatenate(column) for column in zip(*self.chunks, strict=True))
            self.chunks = [(devices, times, values)]
        return self.chunks[0]


class OpenTicks:
    """Ticks are closed in order. The caller adds no reading to a tick that it has closed."""

    def __init__(
        self,
        grid: TickGrid | int,
        retain: int,
        aggregate: ValueRule | str = "latest",
        period: float | None = None,
        *,
        keep_all: bool = False,
    ) -> None:
        """With `keep_all`, each closed tick has its `readings`."""
        self._maker = TickValues(ValueRule(aggregate, period) if isinstance(aggregate, str) else aggregate)
        self._grid, self._retain, self._keep_all = as_grid(grid), retain, keep_all
        self._open: dict[int, _OpenTick] = {}
        self._values = np.empty(0)
        self._times = np.empty(0, np.int64)
        # Starts of the last tick that was closed, and of the last closed one that had a reading.
        self._closed: int | None = None
        self._fresh = 0
        self.readings = 0

    @classmethod
    def of(cls, settings: TickSettings, *, keep_all: bool = False) -> Self:
        return cls(TickGrid.of(settings), settings.retain, ValueRule.of(settings), keep_all=keep_all)

    def __len__(self) -> int:
        return len(self._open)

    def add(self, devices: NDArray[np.int32], times: NDArray[np.int64], values: NDArray[np.float64]) -> None:
        if not len(devices):
            return
        # -0.0 equals 0.0, so arrival order would otherwise decide which of the two is stored.
        values = values + 0.0
        starts, thin = self._grid.start(times), None if self._keep_all else self._maker.thin
        if (starts[1:] < starts[:-1]).any():
            order = np.argsort(starts, kind="stable")
            devices, times, values, starts = devices[order], times[order], values[order], starts[order]
        edges = [0, *(np.flatnonzero(starts[1:] != starts[:-1]) + 1).tolist(), len(starts)]
        for low, high in pairwise(edges):
            # Copies, so that one stray reading does not keep its whole batch in memory.
            chunk = devices[low:high].copy(), times[low:high].copy(), values[low:high].copy()
            self._open.setdefault(int(starts[low]), _OpenTick([])).add(chunk, thin)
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

    def close_all(self, size: int) -> Iterator[Tick]:
        """Only those in which a device is live. None is in the tick of a counter's first totals."""
        return (tick for tick in self.close(None, size) if not np.isnan(tick.values).all())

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
        } | self._maker.state()

    def restore(self, state: dict[str, Any]) -> None:
        self._open = {
            start: _OpenTick([columns], arrived, len(columns[0])) for start, (columns, arrived) in state["open"].items()
        }
        self._values, self._times = state["values"].copy(), state["times"].copy()
        self._closed, self._fresh = state["closed"], state["fresh"]
        self._maker.restore(state)
        self.readings = sum(tick.arrived for tick in self._open.values())

    def _ends_by(self, start: int, before: int | None) -> bool:
        return before is None or self._grid.end(start) <= before

    def _next_start(self, with_reading: int) -> int:
        """Ticks in which no device is live are jumped over."""
        if self._closed is not None and self._closed < self._grid.after(self._fresh, self._retain):
            return self._grid.end(self._closed)
        return with_reading

    def _close_tick(self, start: int) -> Tick:
        self._closed = start
        if (tick := self._open.pop(start, None)) is None:
            return Tick(start, self._live(start, self._retain), self._times.copy(), 0, 0)
        carried = self._live(start, self._retain + 1) if self._maker.needs_carried else None
        (devices, times, values), retained, readings = self._maker.make(
            tick.joined(), start, self._grid.end(start), carried
        )
        self._values[devices], self._times[devices] = retained, times
        shown, used, self._fresh = self._live(start, self._retain), len(devices), start
        if retained is not values:
            shown[devices] = values
        self.readings -= tick.arrived
        kept = readings if self._keep_all else None
        return Tick(start, shown, self._times.copy(), used, tick.arrived - used, readings=kept)

    def _live(self, start: int, ticks: int) -> NDArray[np.float64]:
        """The values that were read at most so many ticks before this one, and NaN for the others."""
        return np.where(self._times >= max(self._grid.after(start, -ticks), _NEVER + 1), self._values, np.nan)

    def _grow(self, size: int) -> None:
        if (missing := size - len(self._values)) > 0:
            self._values = np.concatenate([self._values, np.full(missing, np.nan)])
            self._times = np.concatenate([self._times, np.full(missing, _NEVER)])
