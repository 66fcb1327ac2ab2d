"""Gives each id a slot for good, in the order in which ids are first met."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.settings import ReplaySettings
from ..fleet.lookup import IdIndex
from ..readings.batches import Decoded
from ..readings.screening import Screening, screen

NO_IDS = pa.array([], pa.string())


class Roster:
    def __init__(self, settings: ReplaySettings, state: dict[str, Any] | None = None) -> None:
        self._settings = settings
        self.ids: pa.Array = unpacked(state["ids"]) if state else NO_IDS
        self._index = IdIndex(self.ids)
        self._listed = NO_IDS, IdIndex(NO_IDS)
        self._strangers: int = state["strangers"] if state else 0
        self._told: int = state["told"] if state else 0
        self._packed: bytes | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def state(self) -> dict[str, Any]:
        self._packed = self._packed or packed(self.ids)
        return {"ids": self._packed, "strangers": self._strangers, "told": self._told}

    def enrol(self, ids: pa.Array, most: int | None = None) -> NDArray[np.int32]:
        """Each id's slot, or -1 for those beyond the first `most` new ones. With no `most`, they are a table's."""
        slots = self._index.find(ids)
        if most is None:
            self._listed = ids, IdIndex(ids)
        elif len(self._listed[0]) and (slots < 0).any():
            # Only against a device table does 901 mean 00901. Two devices that readings add stay two.
            listed = self._listed[1].match(ids)
            rows = np.flatnonzero((slots < 0) & (listed >= 0))
            slots[rows] = self._index.find(self._listed[0].take(listed[rows]))
        if most == 0 or not (unknown := slots < 0).any():
            return slots
        self.ids = pa.concat_arrays([self.ids, ids.filter(unknown).unique()[:most].cast(pa.string())])
        self._index, self._packed = IdIndex(self.ids), None
        return np.where(unknown, self._index.find(ids), slots)

    def screen(self, decoded: Decoded, now: int) -> tuple[NDArray[np.int32], Screening]:
        """No device is unknown here. One that has sent no position by its tick's end is rejected then."""
        most, before = self._settings.max_new_devices, len(self)
        slots = self.enrol(decoded.device_id, max(0, most - self._strangers))
        self._strangers += len(self) - before
        screening = screen(decoded, slots.clip(0), self._settings, now)
        detail = f"the device is new, and {most:,} have joined the fleet already (--max-new-devices)"
        screening.refuse(slots < 0, "too_large", detail)
        return slots, screening

    def news(self) -> pa.Array:
        """The ids enrolled since this was last asked."""
        told, self._told = self._told, len(self)
        # A copy, since a slice would be pickled with all the others.
        return pa.concat_arrays([self.ids[told:]])


def packed(ids: pa.Array) -> bytes:
    """Arrow's own format, since its pickles name private functions."""
    return pa.record_batch({"id": ids}).serialize().to_pybytes()


def unpacked(ids: bytes) -> pa.Array:
    return pa.ipc.read_record_batch(pa.py_buffer(ids), pa.schema({"id": pa.string()}))[0]
