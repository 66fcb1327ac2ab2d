"""The end of the flow: counts what arrives, stages it, and publishes what has become durable.

bytewax has no commit callback, but it takes a sink's next snapshot only after the previous epoch is durable. So each
snapshot publishes what the one before it staged. Delivery to the tables is exactly once; see `store/commits.py`.
"""

import time
from collections.abc import Callable
from typing import Any

import pyarrow as pa
from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition

from ...connectors.store.commits import Commits
from ...connectors.store.fleet_rows import fleet_rows
from ...connectors.store.fleets import Fleets
from ...connectors.store.folder import Folder, Progress
from ...schemas.times import iso
from ..monitoring.status import Status
from ..runtime.failures import guarded
from .items import ClosingReport, Counted, Elected, Heartbeat, WatermarkReport, Written
from .operators import FLEET, State, versioned

_SECONDS_BETWEEN_HEARTBEATS = 0.05


class SinkFeedback:
    """A source beside the sink. It keeps snapshots coming in a quiet stream, and tells the flow what the sink took."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._beat_at = 0.0
        self._told: int | None = None

    def take(self) -> list[Heartbeat | Written]:
        items: list[Heartbeat | Written] = []
        if time.monotonic() - self._beat_at >= _SECONDS_BETWEEN_HEARTBEATS:
            self._beat_at = time.monotonic()
            items.append(Heartbeat())
        if (written := self._status.groups_written) is not None and written != self._told:
            self._told = written
            items.append(Written(written))
        return items

    def state(self) -> State:
        self._beat_at = 0.0
        return {}


class TableSink(FixedPartitionedSink[Any, State]):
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


class Tables(StatefulSinkPartition[Any, State]):
    def __init__(
        self, folder: Folder, fleets: Fleets, status: Status, react: Callable[[Status], None], state: State | None
    ) -> None:
        self._fleets, self._status, self._react = fleets, status, react
        state = state or {"commit": 0, "groups": 0, "in_ticks": 0, "progress": {}}
        self._staged: int = state["commit"]
        self._published = self._staged
        self._groups: int = state["groups"]
        # Readings in the ticks that have arrived here.
        self._in_ticks: int = state["in_ticks"]
        self._progress = Progress.model_validate(state["progress"])
        self._staged_progress = self._progress.model_copy(deep=True)
        self._commits = Commits(folder, self._staged)
        status.progress, status.rejected_at_start = self._progress, self._progress.rejected
        status.groups_written = self._groups
        status.published.set()

    @guarded
    def write_batch(self, values: list[Any]) -> None:
        status = self._status
        for item in values:
            if isinstance(item, Elected):
                self._write_group(item)
            elif isinstance(item, Counted):
                self._count(item)
            elif isinstance(item, ClosingReport):
                status.closing = item
            elif isinstance(item, WatermarkReport):
                status.watermark = item
                self._progress.offsets = item.offsets
        if closing := status.closing:
            self._progress.open = closing.open_readings + closing.released - self._in_ticks
            status.complete = closing.ended and closing.groups == self._groups
        status.groups_written = self._groups
        self._react(status)

    @guarded
    def snapshot(self) -> State:
        self.publish()
        changed = self._progress != self._staged_progress
        self._staged_progress = self._progress.model_copy(deep=True)
        self._staged = self._commits.stage(self._staged_progress if changed else None)
        self._status.snapshot_at = time.monotonic()
        progress = self._progress.model_dump()
        return versioned(
            {"commit": self._staged, "groups": self._groups, "in_ticks": self._in_ticks, "progress": progress}
        )

    def publish(self) -> None:
        if self._published < self._staged:
            self._commits.publish(self._staged)
            self._published = self._staged
            self._status.published.set()

    def _count(self, counted: Counted) -> None:
        progress = self._progress
        progress.received += counted.received
        progress.filtered += counted.filtered
        progress.superseded += counted.superseded
        if counted.rejects is not None and len(counted.rejects):
            rejected = dict(progress.rejected)
            for tally in counted.rejects["reason"].value_counts().to_pylist():
                rejected[tally["values"]] = rejected.get(tally["values"], 0) + tally["counts"]
            progress.rejected = rejected
            self._commits.add({"rejects": counted.rejects})

    def _write_group(self, group: Elected) -> None:
        progress, status, rows = self._progress, self._status, group.rows
        starts = rows["ticks"]["tick"].cast(pa.int64()).to_pylist()
        ticks = rows["ticks"].drop_columns("tick").to_pydict()
        if group.revision != progress.fleet_revision:
            old = self._fleets[progress.fleet_revision] if progress.fleet_revision else None
            rows = rows | fleet_rows(old, self._fleets[group.revision], starts[0])
            progress.fleet_revision = group.revision
        self._commits.add(rows, group.outbox)
        self._groups += 1
        self._in_ticks += sum(ticks["used"]) + sum(ticks["superseded"])
        progress.used += sum(ticks["used"])
        progress.superseded += sum(ticks["superseded"])
        progress.rounds += sum(filter(None, ticks["rounds"]))
        progress.messages += sum(filter(None, ticks["messages"]))
        progress.ticks += len(starts)
        progress.assignments += len(rows["assignments"])
        progress.samples += len(rows["samples"])
        progress.max_error = max(progress.max_error, float(rows["samples"]["max_error"].to_numpy().max()))
        progress.last_tick = iso(starts[-1])
        status.last_tick, status.regions, status.live_devices = starts[-1], ticks["regions"][-1], ticks["devices"][-1]
        status.election_seconds += group.seconds
        status.ticks_elected += len(starts)
