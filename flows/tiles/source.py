"""The source of a replay with tiles. It only says which ticks the spool holds; each tile reads its own readings."""

import pyarrow as pa

from ...connectors.tiles.spool import Shares
from ...sampler.time.quorum import NO_TIME
from ..cluster.context import ProcessContext
from ..items import Admitted, Counted, Intake, IntakeReport
from ..runtime.operators import State
from ..sources.spool import SPOOL, read_fleet_notes

# Open ticks are in every snapshot, so they are named a few at a time.
_TICKS_AT_ONCE = 2048


class TickSource:
    def __init__(self, process: ProcessContext, state: State | None) -> None:
        self._status, self._spool = process.status, Shares(process.folder.state / SPOOL)
        self._schedule, _ = read_fleet_notes(process.folder.state / SPOOL)
        self._rejects, (self._starts, self._counts) = self._spool.rejects(), self._spool.ticks()
        state = state or {"reject_batches": 0, "ticks": 0, "counted": 0}
        self._reject_batches, self._ticks, self._counted = state["reject_batches"], state["ticks"], state["counted"]
        self._ended = False

    def state(self) -> State:
        return {"reject_batches": self._reject_batches, "ticks": self._ticks, "counted": self._counted}

    def take(self) -> list[Intake]:
        closing, progress = (status := self._status.now).closing, status.progress
        if self._ended or closing is None or closing.behind or progress.received < self._counted:
            return []
        if self._reject_batches < len(self._rejects):
            rejects = pa.Table.from_batches([self._rejects[self._reject_batches]()])
            self._reject_batches += 1
            return [Intake([], self._count(Counted(len(rejects), rejects=rejects)))]
        if self._ticks < len(self._starts):
            some = slice(self._ticks, self._ticks + _TICKS_AT_ONCE)
            self._ticks, counts = some.stop, self._counts[some]
            close_before = int(self._starts[some.stop]) if some.stop < len(self._starts) else -NO_TIME
            admitted = Admitted(self._schedule, close_before, spooled=(self._starts[some], counts))
            return [Intake([admitted], self._count(Counted(int(counts.sum()))))]
        self._ended = True
        filtered = self._spool.filtered - progress.filtered
        return [Intake([], self._count(Counted(filtered, filtered)), ended=True)]

    def _count(self, counted: Counted) -> IntakeReport:
        self._counted += counted.received
        return IntakeReport([counted])
