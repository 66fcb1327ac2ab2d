"""The end of the flow: counts what arrives, stages it, and publishes what has become durable.

bytewax has no commit callback, but it takes a sink's next snapshot only after the previous epoch is durable. So each
snapshot publishes what the one before it staged. Delivery to the tables is exactly once; see `store/commits.py`.
"""

import time
from collections import Counter
from collections.abc import Callable

import pyarrow as pa
from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition

from ...connectors.store.commits import Commits
from ...connectors.store.fleet_rows import fleet_rows
from ...connectors.store.folder import FORMAT_VERSION, Progress
from ...connectors.store.outbox import OUTBOX
from ...schemas.settings import Settings
from ...schemas.tables import tables_of
from ...schemas.times import iso
from ..cluster.backpressure import pace
from ..cluster.context import ProcessContext
from ..items import ClosingReport, Counted, Elected, Filed, Heartbeat, IntakeReport
from ..monitoring.rejects import by_round_grace
from ..names import FLEET
from ..runtime.failures import guarded
from ..runtime.operators import Call, State, versioned
from ..status import SharedStatus

_SECONDS_BETWEEN_HEARTBEATS = 0.05


class SinkFeedback:
    """A source beside the sink. It keeps snapshots coming in a quiet stream, and tells the flow what the sink took."""

    def __init__(self, status: SharedStatus) -> None:
        self._status = status
        self._beat_at = 0.0
        self._told: int | None = None

    def take(self) -> list[Heartbeat]:
        told, self._told = self._told, self._status.now.groups_written
        if self._told == told and time.monotonic() - self._beat_at < _SECONDS_BETWEEN_HEARTBEATS:
            return []
        self._beat_at = time.monotonic()
        return [Heartbeat(None if self._told == told else self._told)]

    def state(self) -> State:
        self._beat_at = 0.0
        return {}


class TableSink(FixedPartitionedSink[Call["Tables"], State]):
    """Has its one part on the first process, which alone writes to the tables."""

    def __init__(self, build: Callable[[State | None], "Tables"] | None) -> None:
        self._build = build
        self._tables: Tables | None = None

    def list_parts(self) -> list[str]:
        return [FLEET] if self._build else []

    @guarded
    def build_part(self, step_id: str, for_part: str, resume_state: State | None) -> "Tables":
        assert self._build
        self._tables = self._build(resume_state)
        return self._tables

    def publish_last(self) -> None:
        """Call only after the flow has returned normally, which proves that its last epoch is durable."""
        if self._tables:
            self._tables.publish()


class Tables(StatefulSinkPartition[Call["Tables"], State]):
    def __init__(self, process: ProcessContext, state: State | None) -> None:
        self._process, self._fleets, self._status = process, process.fleets, process.status
        state = state or {"commit": 0, "groups": 0, "in_ticks": 0, "progress": {}}
        self._staged: int = state["commit"]
        self._published = self._staged
        self._groups: int = state["groups"]
        # Readings in the ticks that have arrived here.
        self._in_ticks: int = state["in_ticks"]
        self._progress = Progress.model_validate(state["progress"] | {"format_version": FORMAT_VERSION})
        self._staged_progress = self._progress.model_copy(deep=True)
        self._commits = Commits(process.folder, self._staged)
        self._is_stream = isinstance(process.settings, Settings)
        self._tables = tables_of(process.folder.manifest().settings)
        self._closing: ClosingReport | None = None
        self._status.update(rejected_at_start=self._progress.rejected)
        self._share()
        self._status.published.set()

    @guarded
    def write_batch(self, values: list[Call["Tables"]]) -> None:
        for call in values:
            call(self)
        if closing := self._closing:
            self._progress.open = closing.open_readings + closing.released - self._in_ticks
        self._share()
        self._progress.finished |= self._status.now.complete and not self._is_stream
        pace(self._process, self._status.now)

    def _share(self) -> None:
        self._status.update(progress=self._progress.model_copy(), closing=self._closing, groups_written=self._groups)

    def note_intake(self, report: IntakeReport) -> None:
        self._count(report.counted)
        if report.watermark:
            self._progress.offsets, self._progress.losses = report.watermark.offsets, report.watermark.losses
            self._status.update(watermark=report.watermark)

    def note_closing(self, report: ClosingReport) -> None:
        self._count(report.counted)
        self._closing = report

    def note_heartbeat(self, _: Heartbeat) -> None:
        pass

    @guarded
    def snapshot(self) -> State:
        self.publish()
        changed = self._progress != self._staged_progress
        self._staged_progress = self._progress.model_copy(deep=True)
        self._staged = self._commits.stage(self._staged_progress if changed else None)
        self._status.update(snapshot_at=time.monotonic())
        progress = self._progress.model_dump()
        return versioned(
            {"commit": self._staged, "groups": self._groups, "in_ticks": self._in_ticks, "progress": progress}
        )

    def publish(self) -> None:
        if self._published < self._staged:
            self._commits.publish(self._staged)
            self._published = self._staged
            self._status.published.set()

    def _count(self, counts: list[Counted]) -> None:
        progress = self._progress
        for counted in counts:
            progress.received += counted.received
            progress.filtered += counted.filtered
            progress.superseded += counted.superseded
            if counted.rejects is not None and len(counted.rejects):
                tallies = {
                    tally["values"]: tally["counts"] for tally in counted.rejects["reason"].value_counts().to_pylist()
                }
                # A new dict, since other threads hold the old one.
                progress.rejected = dict(Counter(progress.rejected) + Counter(tallies))
                self._commits.add(
                    {"rejects": counted.rejects} | ({"late_readings": counted.late} if counted.late else {})
                )
            if counted.late:
                progress.late_readings += len(counted.late)
                progress.late_by_grace = dict(Counter(progress.late_by_grace) + by_round_grace(counted.late))

    def write_group(self, group: Elected) -> None:
        progress, rows = self._progress, group.rows | self._fleet_rows(group)
        stored = {table: part for table, part in rows.items() if table in self._tables}
        filed = group.filed or Filed.of(stored, rows["samples"])
        self._commits.adopt(filed.folders)
        self._commits.add(stored if group.outbox is None else stored | {OUTBOX: group.outbox})
        self._count(filed.left_out)
        self._in_ticks += sum(counted.superseded + len(counted.rejects or ()) for counted in filed.left_out)
        self._groups += 1
        progress.fleet_revision = group.revision
        progress.assignment_changes += filed.assignment_changes
        progress.sample_changes += filed.sample_changes
        progress.max_error = max(progress.max_error, filed.max_error)
        progress.savings = group.savings or progress.savings
        progress.episodes = group.episodes or progress.episodes
        if len(rows["ticks"]):
            self._count_ticks(rows["ticks"], group.seconds)

    def _fleet_rows(self, group: Elected) -> dict[str, pa.Table]:
        """A fleet that moves brings its own rows, and tiles bring those of the first revision."""
        last = self._progress.fleet_revision
        if group.revision == last or self._process.settings.moves or (group.filed and not last):
            return {}
        start = group.filed.start if group.filed else group.rows["ticks"]["tick"][0].value
        return fleet_rows(self._fleets[last] if last else None, self._fleets[group.revision], start)

    def _count_ticks(self, rows: pa.Table, seconds: float) -> None:
        progress, status, last = self._progress, self._status.now, rows["tick"][-1].value
        ticks = rows.drop_columns("tick").to_pydict()
        self._in_ticks += sum(ticks["used"]) + sum(ticks["superseded"])
        progress.used += sum(ticks["used"])
        progress.superseded += sum(ticks["superseded"])
        progress.rounds += sum(filter(None, ticks["rounds"]))
        progress.messages += sum(filter(None, ticks["messages"]))
        progress.ticks += len(rows)
        progress.assignments += sum(ticks["devices"])
        progress.samples += sum(ticks["regions"])
        progress.last_tick = iso(last)
        self._status.update(
            last_tick=last,
            regions=ticks["regions"][-1],
            live_devices=ticks["devices"][-1],
            election_seconds=status.election_seconds + seconds,
            ticks_elected=status.ticks_elected + len(rows),
        )
