"""A replay's source: the spooled readings, a slice at a time and in time order."""

import json
from pathlib import Path

from ...connectors.files.spool import Spool
from ...connectors.store.folder import FORMAT_VERSION, replace_file
from ...sampler.moving.roster import NO_IDS, Sightings, packed, unpacked
from ...sampler.readings.places import as_places
from ...sampler.time.grid import TickGrid
from ...sampler.time.quorum import NO_TIME
from ..cluster.context import ProcessContext
from ..items import Admitted, Counted, Intake, IntakeReport, Schedule
from ..runtime.operators import State

SPOOL = "spool"

_END_OF_TIME = -NO_TIME
UNCHANGING: Schedule = ((NO_TIME, 1),)
_NOTES, _ROSTER = "fleet.json", "roster"


def write_fleet_notes(spool: Path, schedule: Schedule, roster: Sightings | None = None) -> None:
    """Only a replay whose fleet changes needs them."""
    if roster:
        replace_file(spool / _ROSTER, packed(roster.new_ids))
    notes = {"format_version": FORMAT_VERSION, "schedule": schedule, "axes": roster and roster.axes}
    replace_file(spool / _NOTES, json.dumps(notes).encode())


def read_fleet_notes(spool: Path) -> tuple[Schedule, Sightings | None]:
    if not (spool / _NOTES).exists():
        return UNCHANGING, None
    notes = json.loads((spool / _NOTES).read_bytes())
    schedule = tuple((start, revision) for start, revision in notes["schedule"])
    if not (spool / _ROSTER).exists():
        return schedule, None
    return schedule, Sightings(unpacked((spool / _ROSTER).read_bytes()), axes=notes["axes"] and tuple(notes["axes"]))


class FileSource:
    def __init__(self, process: ProcessContext, state: State | None) -> None:
        self._status = process.status
        self._grid = TickGrid.of(process.settings)
        self._spool = Spool(process.folder.state / SPOOL)
        self._schedule, self._roster = read_fleet_notes(process.folder.state / SPOOL)
        state = state or {"reject_batches": 0, "slices": 0, "sent": 0, "counted": 0}
        self._reject_batches, self._slices = state["reject_batches"], state["slices"]
        # Readings sent to the open ticks, and readings of any fate that the sink has been told of.
        self._sent, self._counted = state["sent"], state["counted"]
        self._ended = False

    def take(self) -> list[Intake]:
        closing, progress = (status := self._status.now).closing, status.progress
        # bytewax has no backpressure within an epoch, so the next batch waits until the last has been taken.
        if self._ended or closing is None or closing.behind or closing.taken < self._sent:
            return []
        if progress.received < self._counted:
            return []
        if self._reject_batches < self._spool.reject_batches:
            rejects = self._spool.rejects(self._reject_batches)
            self._reject_batches += 1
            return [Intake([], self._count(Counted(len(rejects), rejects=rejects)))]
        if self._slices < self._spool.slices:
            slots, times, values = self._spool.slice(self._slices)
            next_time = self._spool.next_time(self._slices)
            close_before = _END_OF_TIME if next_time is None else self._grid.start(next_time)
            sightings = self._sightings()
            self._slices += 1
            self._sent += len(slots)
            admitted = Admitted(self._schedule, close_before, slots, times, values, sightings)
            return [Intake([admitted], self._count(Counted(len(slots))))]
        self._ended = True
        filtered = self._spool.filtered - progress.filtered
        return [Intake([], self._count(Counted(filtered, filtered)), ended=True)]

    def state(self) -> State:
        return {
            "reject_batches": self._reject_batches,
            "slices": self._slices,
            "sent": self._sent,
            "counted": self._counted,
        }

    def _sightings(self) -> Sightings | None:
        """The first slice names all devices."""
        if (roster := self._roster) is None:
            return None
        places = as_places(self._spool.extras(self._slices), roster.axes) if roster.axes else None
        return Sightings(NO_IDS if self._slices else roster.new_ids, places)

    def _count(self, counted: Counted) -> IntakeReport:
        self._counted += counted.received
        return IntakeReport([counted])
