"""Remembers each device's nearest others, so that after an edit only those near the edit search again."""

import numpy as np
import pyarrow as pa

from .lookup import IdIndex
from .nearest import nearest
from .places import Places

# Past this share of moved or new devices, nearly all are near one.
_MOST_ARRIVALS = 0.05


class Neighbourhoods:
    def __init__(self) -> None:
        self._ids: pa.Array = pa.array([], pa.string())
        self._places = Places(np.empty(0), np.empty(0), on_earth=False)
        # A row of the nearest for each device, and the straight distance to the furthest of them.
        self._found, self._reach = np.empty((0, 0), np.int32), np.empty(0)
        # How many devices had to search in the last call.
        self.searched = 0

    def find(self, ids: pa.Array, places: Places, count: int) -> np.ndarray:
        """What `nearest` gives for all devices among all."""
        everyone = np.arange(len(ids), dtype=np.int32)
        points = places.points(everyone)
        found, reach, stale = self._still_true(ids, places, points, count)
        if len(stale):
            found[stale] = nearest(places, stale, everyone, count)
            reach[stale] = np.max([np.linalg.norm(points[end] - points[stale], axis=1) for end in found[stale].T], 0)
        self._ids, self._places, self._found, self._reach, self.searched = ids, places, found, reach, len(stale)
        return found

    def _still_true(self, ids: pa.Array, places: Places, points: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        """The last answer for today's devices, and those for which it may be wrong."""
        old, size = self._places, len(ids)
        nothing = np.empty((size, count), np.int32), np.empty(size), np.arange(size, dtype=np.int32)
        if self._found.shape[1] != count or old.on_earth != places.on_earth:
            return nothing
        was = np.arange(size) if ids.equals(self._ids) else IdIndex(self._ids).find(ids)
        stays = (was >= 0) & (old.east[was] == places.east) & (old.north[was] == places.north)
        if size - np.count_nonzero(stays) > max(1, _MOST_ARRIVALS * size):
            return nothing
        now_at = np.full(len(self._ids), -1, np.int32)
        now_at[was[stays]] = np.flatnonzero(stays)
        found, reach = now_at.take(self._found.take(was, axis=0)), self._reach.take(was)
        stale = ~stays | (found.min(axis=1) < 0)
        if not stays.all():
            from scipy.spatial import KDTree

            # With room for rounding, since a tie is decided by id.
            stale |= KDTree(points[~stays]).query(points)[0] <= reach * (1 + 1e-9) + 1e-12
        return found, reach, np.flatnonzero(stale).astype(np.int32)
