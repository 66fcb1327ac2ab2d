"""A replay's source. It says which ticks the spool holds, and each shard reads its own readings."""

import json
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa

from ...connectors.store.folder import FORMAT_VERSION, replace_file
from ...sampler.moving.roster import NO_IDS, packed, unpacked
from ...sampler.time.quorum import NO_TIME
from ..items import Admitted, Counted, Intake, IntakeReport, Readings, Schedule
from ..plan import SPOOL, Plan
from ..status import SharedStatus

UNCHANGING: Schedule = ((NO_TIME, 1),)
_NOTES, _ROSTER = "fleet.json", "roster"
# Open ticks are in every snapshot, so they are named a few at a time.
_TICKS_AT_ONCE = 2048


def write_fleet_notes(spool: Path, schedule: Schedule, news: Readings) -> None:
    replace_file(spool / _ROSTER, packed(news.new_ids))
    notes = {"format_version": FORMAT_VERSION, "schedule": schedule, "axes": news.axes}
    replace_file(spool / _NOTES, json.dumps(notes).encode())


def _read_fleet_notes(spool: Path) -> tuple[Schedule, Readings]:
    """Formats 1 and 2 have them only for a fleet that changes."""
    notes: dict[str, Any] = json.loads((spool / _NOTES).read_bytes()) if (spool / _NOTES).exists() else {}
    ids = unpacked((spool / _ROSTER).read_bytes()) if (spool / _ROSTER).exists() else NO_IDS
    schedule = tuple((start, revision) for start, revision in notes.get("schedule", UNCHANGING))
    return schedule, Readings(new_ids=ids, axes=tuple(notes["axes"]) if notes.get("axes") else None)


class SpoolState(TypedDict):
    reject_batches: int
    # The readings of the ticks that have been named, and those of any fate that the commit has been told of.
    sent: int
    counted: int
    has_begun: bool


class SpoolSource:
    def __init__(self, plan: Plan, status: SharedStatus, state: SpoolState | None) -> None:
        self._status, self._spool, self._rejects = status, plan.spool, plan.spool.rejects()
        self._schedule, self._news = _read_fleet_notes(plan.folder.state / SPOOL)
        self._state = state or SpoolState(reject_batches=0, sent=0, counted=0, has_begun=False)
        self._next_tick = int(np.searchsorted(self._spool.ticks[1].cumsum(), self._state["sent"], "right"))
        self._ended = False

    def state(self) -> SpoolState:
        return self._state.copy()

    def take(self) -> list[Intake]:
        closing, progress, state = (status := self._status.now).closing, status.progress, self._state
        # bytewax has no backpressure within an epoch, so the next batch waits until the last has been taken.
        if self._ended or closing is None or closing.behind or progress.received < state["counted"]:
            return []
        if state["reject_batches"] < len(self._rejects):
            rejects = pa.Table.from_batches([self._rejects[state["reject_batches"]]()])
            state["reject_batches"] += 1
            return [Intake([], self._count(Counted(len(rejects), rejects=rejects)))]
        if self._next_tick < len(self._spool.ticks[0]):
            return [self._name_ticks()]
        self._ended = True
        filtered = self._spool.filtered - progress.filtered
        return [Intake([], self._count(Counted(filtered, filtered)), ended=True)]

    def _name_ticks(self) -> Intake:
        (starts, counts), some = self._spool.ticks, slice(self._next_tick, self._next_tick + _TICKS_AT_ONCE)
        close_before = int(starts[some.stop]) if some.stop < len(starts) else -NO_TIME
        news, count = Readings() if self._state["has_begun"] else self._news, int(counts[some].sum())
        self._next_tick, self._state["has_begun"] = some.stop, True
        self._state["sent"] += count
        admitted = Admitted(self._schedule, close_before, news, (starts[some], counts[some]))
        return Intake([admitted], self._count(Counted(count)))

    def _count(self, counted: Counted) -> IntakeReport:
        self._state["counted"] += counted.received
        return IntakeReport([counted])
