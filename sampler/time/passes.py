"""--repeated-hour order: tells the two passes of the hour that clocks repeat by the order of each device's rows.

Decoding marks the rows near such an hour, and needs no memory. Choosing does, so it runs in one place.
"""

from collections.abc import Iterable
from dataclasses import replace
from datetime import tzinfo
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.conventions import Conventions, Refusal
from ...schemas.times import DAY, SECOND
from ..readings.batches import Decoded
from ..readings.buffers import Indices, as_mask, pc, take
from ..readings.convert import Converted, Converter
from .days import clock_changes

# Rows this close to a clock change show which way a device's rows run, and how far apart they are.
_NEAR = 4 * 3600 * SECOND
# How far a device that reports once an hour may stray from its minute.
_JITTER = 60 * SECOND


class Stamps(NamedTuple):
    """The rows near a repeated hour, also those with no usable value. Most have one time as both passes."""

    ids: pa.Array
    # For each: the time that it was given for now, and its first and second pass.
    times: NDArray[np.int64]
    # Each one's place among the good readings, or -1.
    rows: Indices

    def among(self, good: Indices) -> "Stamps":
        """Once only these rows, which are in order, remain."""
        return self._replace(rows=np.where(np.isin(self.rows, good), np.searchsorted(good, self.rows), -1))


def stamps_of(
    cells: pa.Array, ids: Converted, times: Converted, zones: Iterable[tuple[Conventions, Indices]]
) -> Stamps | None:
    """`cells` were converted to `times`, and `zones` has the conventions of each group of them."""
    usable, is_near = np.ones(len(cells), bool), np.zeros(len(cells), bool)
    usable[ids.refused] = usable[times.refused] = False
    passes = np.repeat(times.results[:, None], 3, axis=1)
    for conventions, rows in zones:
        changes, shifts = _steps_back(conventions.zone)
        latest = np.searchsorted(changes - _NEAR, times.results[rows], "right") - 1
        near = usable[rows] & (times.results[rows] < changes[latest] + _NEAR)
        is_near[rows[near]] = True
        local = _without_offset(take(cells, rows[near]), conventions)
        rows, change, shift = rows[near][local], changes[latest[near][local]], shifts[latest[near][local]]
        stamps = times.results[rows] + conventions.marks_end
        passes[rows, 2] += shift * ((change - shift <= stamps) & (stamps < change))
        # Some meters end the first pass with 03:00, the time at which clocks went back.
        passes[rows, 1] -= shift * ((stamps == change + shift) & conventions.marks_end)
    rows = np.flatnonzero(is_near)
    return Stamps(take(ids.results, rows), passes[rows], rows) if len(rows) else None


@cache
def _steps_back(zone: tzinfo | None) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """When clocks went back, and how far. The first entry lies before all times."""
    changes = clock_changes(zone)[1] if zone and zone.utcoffset(None) is None else []
    times, shifts = np.array([(-(1 << 62), 0), *((time, -size) for time, size in changes if size < 0)]).T
    return times, shifts


def _without_offset(cells: pa.Array, conventions: Conventions) -> Indices:
    """They are the ones that cannot be read without a zone."""
    unzoned = replace(conventions, unclear_zone=Refusal("bad_time", "there is no zone"))
    return Converter(unzoned).times(cells).refused if len(cells) else np.empty(0, np.intp)


# A device's last time, how long before that it was read, and whether its rows run forwards (1) or backwards (-1)
# through the repeated hour. The last two are 0 where they are not known.
_Course = tuple[int, int, int]


class PassOrder:
    def __init__(self, state: dict[str, _Course] | None = None) -> None:
        self._courses = dict(state or {})

    def state(self) -> dict[str, _Course]:
        return dict(self._courses)

    def settle(self, decoded: Decoded) -> Decoded:
        if stamps := decoded.stamps:
            chosen = np.array(list(map(self._next, stamps.ids.to_pylist(), stamps.times.tolist())), np.int64)
            times, good = decoded.time.copy(), stamps.rows >= 0
            times[stamps.rows[good]] = chosen[good]
            decoded = replace(decoded, time=times, stamps=None)
        elif self._courses:
            self._forget_passed(decoded)
        return decoded

    def _next(self, device: str, times: list[int]) -> int:
        (time, first, second), (last, gap, way) = times, self._courses.get(device, (None, 0, 0))
        if first == second:
            way = 0
        elif last is not None and way:
            near, far = (first, second)[::way]
            time = near if (near - last) * way >= _least_step(gap, second - first) else far
        elif last is not None and last >= first:
            time, way = second, -1 if last > second else 1
        else:
            way = 1
        self._courses[device] = time, 0 if last is None else abs(time - last) or gap, way
        return time

    def _forget_passed(self, decoded: Decoded) -> None:
        known = pa.array(self._courses, pa.string())
        rows = np.flatnonzero(as_mask(pc.is_in(decoded.device_id, known)))
        devices = pc.index_in(take(decoded.device_id, rows), known).to_numpy()
        lasts = np.array([last for last, _, _ in self._courses.values()])
        for device in take(known, np.unique(devices[decoded.time[rows] > lasts[devices] + DAY])).to_pylist():
            del self._courses[device]


def _least_step(gap: int, shift: int) -> int:
    """A smaller step forward begins the other pass. A device that reports more often may repeat a row."""
    return _JITTER if abs(gap - shift) <= _JITTER else 0 if 0 < gap < shift else 1
