"""Each device's first or latest position as of a closing tick, whatever the order in which its fixes came."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..time.grid import TickGrid, as_grid

# A tick's fixes are thinned to one per device when they exceed this, and twice what the last thinning left.
_THIN_ABOVE = 200_000

_Fixes = tuple[NDArray[np.int32], NDArray[np.int64], NDArray[np.float64]]


class Fixes:
    def __init__(self, grid: TickGrid | int, *, first: bool, state: dict[str, Any] | None = None) -> None:
        self._grid, self._first = as_grid(grid), first
        self._open: dict[int, list[_Fixes]] = (
            {start: [fixes] for start, fixes in state["open"].items()} if state else {}
        )
        self._places: NDArray[np.float64] = state["places"].copy() if state else np.empty((0, 2))
        # By slot: whether the next fix counts as the first.
        self._awaited: NDArray[np.bool_] = (state or {}).get("awaited", np.isnan(self._places[:, 0])).copy()

    def state(self) -> dict[str, Any]:
        self._open = {start: [_joined(chunks)] for start, chunks in self._open.items()}
        waiting = {start: chunks[0] for start, chunks in self._open.items()}
        return {"open": waiting, "places": self._places.copy(), "awaited": self._awaited.copy()}

    def lapse(self, slots: NDArray[np.int32]) -> None:
        """These devices have left the fleet. One that returns is at its last place only until it sends a fix."""
        self._awaited[slots] = True

    def add(self, slots: NDArray[np.int32], times: NDArray[np.int64], places: NDArray[np.float64]) -> None:
        rows = np.flatnonzero(~np.isnan(places[:, 0] + places[:, 1]))
        starts = self._grid.start(times[rows])
        if (starts[1:] < starts[:-1]).any():
            order = np.argsort(starts, kind="stable")
            rows, starts = rows[order], starts[order]
        edges = [0, *(np.flatnonzero(starts[1:] != starts[:-1]) + 1).tolist(), len(rows)]
        for low, high in pairwise(edges) if len(rows) else ():
            chunks, part = self._open.setdefault(int(starts[low]), []), rows[low:high]
            # Adding 0.0 turns -0.0 into it, so that arrival order cannot decide between the two.
            chunks.append((slots[part], times[part], places.take(part, axis=0) + 0.0))
            if sum(len(chunk[0]) for chunk in chunks) > max(_THIN_ABOVE, 2 * len(chunks[0][0])):
                chunks[:] = [self._chosen(chunks)]

    def close(self, start: int, size: int) -> NDArray[np.float64]:
        """Places by slot, NaN where there has been no fix. The next call changes the array."""
        if (missing := size - len(self._places)) > 0:
            self._places = np.concatenate([self._places, np.full((missing, 2), np.nan)])
            self._awaited = np.append(self._awaited, np.ones(missing, bool))
        if chunks := self._open.pop(start, None):
            slots, _, places = self._chosen(chunks)
            taken = self._awaited[slots] if self._first else slice(None)
            self._places[slots[taken]], self._awaited[slots] = places[taken], False
        return self._places

    def _chosen(self, chunks: list[_Fixes]) -> _Fixes:
        """One fix per device. Of equal times, the greater coordinates win."""
        slots, times, places = _joined(chunks)
        if np.bincount(slots).max() == 1:
            return slots, times, places
        order = np.lexsort((places[:, 1], places[:, 0], -times if self._first else times, slots))
        last = order[np.diff(slots[order], append=-1) != 0]
        return slots[last], times[last], places[last]


def _joined(chunks: list[_Fixes]) -> _Fixes:
    if len(chunks) == 1:
        return chunks[0]
    slots, times, places = (np.concatenate(column) for column in zip(*chunks, strict=True))
    return slots, times, places
