"""Fits closing ticks, which go by slot, to the fleet that holds in them."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...connectors.store.fleets import Fleet, Fleets
from ...sampler.time.ticks import Tick
from ...schemas.tables import REJECTS
from ...schemas.times import iso
from ..items import Admitted
from ..runtime.operators import State

REMOVED = "was removed from the device table before this reading's tick closed"


class Seating:
    """For a fleet that is just as its files give it."""

    def __init__(self, fleets: Fleets, state: State | None = None) -> None:
        self._fleets = fleets

    def state(self) -> State:
        return {}

    def add(self, admitted: Admitted) -> None:
        pass

    def fleet(self, given: int) -> Fleet:
        """For the next ticks, under this revision of the device table."""
        return self._fleets[given]

    def within(self, fleet: Fleet, tick: Tick) -> tuple[Tick, pa.Table | None]:
        """The tick as this fleet sees it, and rejects for the readings that have no place in it."""
        if fleet.revision == 1:
            return tick, None
        return left_out(fleet, tick, fleet.absent, REMOVED)


def left_out(fleet: Fleet, tick: Tick, slots: NDArray[np.integer], why: str) -> tuple[Tick, pa.Table]:
    rejects = orphans(fleet, tick, slots, why)
    seen = replace(tick, values=tick.values[fleet.slots], times=tick.times[fleet.slots], used=tick.used - len(rejects))
    return seen, rejects


def orphans(fleet: Fleet, tick: Tick, slots: NDArray[np.integer], why: str) -> pa.Table:
    """Rejects for the readings that these slots have in the tick."""
    slots = slots[tick.times[slots] >= tick.start]
    rejects = [
        {
            "reason": "unknown_device",
            "detail": f"{device_id} {why}",
            "origin": f"open tick {iso(tick.start)}",
            "payload": json.dumps(
                {"device_id": device_id, "time": iso(int(tick.times[slot])), "value": tick.values[slot]}
            ),
        }
        for slot, device_id in zip(slots.tolist(), fleet.roster.take(slots).to_pylist(), strict=True)
    ]
    return pa.Table.from_pylist(rejects, REJECTS)
