"""The fleet between two changes, ready to draw. A device's index is its place in `ids`."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..sampler.readings.buffers import index_of
from .areas import Areas, divide
from .history import History, NotStored
from .plane import Plane, place, places_of

# As in page/source.js, which answers for a report.
_NEIGHBOURS_SHOWN = 24


@dataclass(frozen=True)
class Fleet:
    start: int
    ids: pa.ChunkedArray
    links: np.ndarray
    plane: Plane
    areas: Areas
    places: np.ndarray | None

    def regions_of(self, assignments: pa.Table, samples: pa.Table) -> np.ndarray:
        """For each device, its row in one tick's `samples`, or -1 if it is not live."""
        rows = index_of(assignments["region_id"], samples["region_id"])
        return np.append(rows, -1)[index_of(self.ids, assignments["device_id"])]

    def neighbours_of(self, device_id: str) -> list[str]:
        """The linked devices, and of a great many only the first."""
        [device] = index_of(pa.chunked_array([[device_id]], self.ids.type), self.ids)
        ends = self.links[(self.links == device).any(axis=1)]
        return self.ids.take(np.unique(ends[ends != device])[:_NEIGHBOURS_SHOWN]).to_pylist()


def load_fleet(history: History, start: int) -> Fleet:
    devices, stored = history.devices(start), history.links(start)
    if not len(ids := devices["device_id"]):
        raise NotStored("The folder has no devices for one of its ticks; copy its devices/ too.")
    links = np.column_stack([index_of(stored["a"], ids), index_of(stored["b"], ids)])
    links = links[(links >= 0).all(axis=1)]
    plane = place(devices, links)
    return Fleet(start, ids, links, plane, divide(plane), places_of(devices))
