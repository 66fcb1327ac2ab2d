"""The step that finds what changed in each tick, and counts what is saved beside raw readings and a deadband."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...connectors.store.fleets import Fleet, Fleets
from ...connectors.store.folder import Savings
from ...connectors.store.sizes import raw_bytes
from ...sampler.rules.bound import Bound
from ...sampler.strategies.regions import Regions
from ...sampler.tally import Tally
from ...schemas.settings import ReplaySettings
from ...schemas.tables import KEY_FRAME, TIME
from ..items import Elected
from ..runtime.operators import State

# Encoding every reading a second time would slow the flow, so bytes are estimated from this many first ones.
_MEASURED = 1 << 17
_READING = np.dtype([("slot", "<i4"), ("time", "<i8"), ("value", "<f8"), ("sent", "?")])


class Saving:
    def __init__(
        self,
        settings: ReplaySettings,
        fleets: Fleets,
        state: State | None,
        ticks_per_frame: int | None = None,
        measuring: bool = True,
    ) -> None:
        self._settings, self._fleets, self._bound = settings, fleets, Bound.of(settings)
        self.tally, self._measuring = Tally(state and state["tally"], ticks_per_frame), measuring
        self._savings = Savings.model_validate(state["savings"] if state else {})
        self._first = state["first"] if state else np.empty(0, _READING)

    def handle(self, items: list[Elected]) -> Iterator[Elected]:
        for group in items:
            fleet, rows, wanted = self._fleets[group.revision], group.rows, self._settings.store == "changes"
            changes = self.tally.advance(
                group.regions, rows["samples"], self._bound, fleet.roster, fleet.slots, with_tables=wanted
            )
            ticks = rows["ticks"].append_column("tolerance", pa.repeat(self._settings.tolerance, len(rows["ticks"])))
            ticks = ticks.append_column(KEY_FRAME, [changes.key_frames]) if wanted else ticks
            rows = rows | changes.tables | {"ticks": ticks}
            savings = self._savings
            savings.readings += int(rows["ticks"]["used"].to_numpy().sum())
            savings.updates += changes.updates
            savings.deadband += sum(int(np.count_nonzero(sent)) for sent in changes.sent)
            if self._measuring and savings.measured < _MEASURED:
                self._measure(fleet, list(map(_fresh, group.regions, changes.sent, [fleet] * len(changes.sent))))
            yield replace(group, rows=rows, savings=savings.model_copy())

    def state(self) -> State:
        return {"tally": self.tally.state(), "savings": self._savings.model_dump(), "first": self._first}

    def _measure(self, fleet: Fleet, readings: list[np.ndarray]) -> None:
        """At each power of two, so that the figures do not depend on how ticks were grouped."""
        self._first = np.concatenate([self._first, *readings])[:_MEASURED]
        count = 1 << len(self._first).bit_length() >> 1
        if count <= self._savings.measured:
            return
        half, whole = self._first[: count // 2], self._first[:count]
        self._savings.measured = count
        self._savings.raw_sizes = [_size(part, fleet) for part in (half, whole)]
        self._savings.deadband_sizes = [_size(part[part["sent"]], fleet) for part in (half, whole)]
        if count == _MEASURED:
            self._first = self._first[:0].copy()


def _fresh(tick: Regions, sent: np.ndarray, fleet: Fleet) -> np.ndarray:
    devices = np.flatnonzero((tick.leader >= 0) & (tick.times >= tick.tick))[:_MEASURED]
    columns = fleet.slots[devices], tick.times[devices], tick.values[devices], sent[devices]
    return np.rec.fromarrays(columns, dtype=_READING).view(_READING, np.ndarray)


def _size(readings: np.ndarray, fleet: Fleet) -> tuple[int, int]:
    ids, times = fleet.roster.take(readings["slot"]), pa.array(readings["time"], TIME)
    return len(readings), raw_bytes(pa.table({"device_id": ids, "time": times, "value": readings["value"]}))
