"""The end of the flow: it stages what has arrived with each snapshot, and publishes that once it is durable.

Delivery to the tables is exactly once; see `connectors/store/commits.py`.
"""

import time
from collections.abc import Callable
from typing import Any, TypedDict

from ...connectors.store.commits import Commits
from ...connectors.store.folder import FORMAT_VERSION, Progress
from ..items import ClosingReport, Counted, Heartbeat, IntakeReport, Joined, LeftOut, Written
from ..plan import Plan
from ..status import SharedStatus, Status
from .count import count_group, count_open, count_readings


class CommitState(TypedDict):
    # The last that was staged.
    commit: int
    groups: int
    progress: dict[str, Any]


class Committing:
    def __init__(
        self, plan: Plan, status: SharedStatus, pace: Callable[[Status], None], state: CommitState | None
    ) -> None:
        self._finishes, self._status, self._pace = plan.finishes, status, pace
        state = state or {"commit": 0, "groups": 0, "progress": {}}
        self._staged = self._published = state["commit"]
        self._groups = state["groups"]
        self._progress = Progress.model_validate(state["progress"] | {"format_version": FORMAT_VERSION})
        self._staged_progress = self._progress.model_copy(deep=True)
        self._commits = Commits(plan.folder, self._staged)
        self._closing: ClosingReport | None = None
        status.update(rejected_at_start=self._progress.rejected)
        self._share()
        status.published.set()

    def handle(self, items: list[Joined | IntakeReport | ClosingReport | LeftOut | Written | Heartbeat]) -> None:
        for item in items:
            match item:
                case Joined():
                    self._write(item)
                case IntakeReport():
                    self._note(item)
                case ClosingReport():
                    self._closing = item
                case LeftOut():
                    self._count(item.counted)
                    self._groups += item.groups
                    self._commits.add(item.rows)
        count_open(self._progress)
        self._share()
        self._progress.finished |= self._finishes and self._status.now.complete
        self._pace(self._status.now)

    def state(self) -> CommitState:
        changed = self._progress != self._staged_progress
        self._staged_progress = self._progress.model_copy(deep=True)
        self._staged = self._commits.stage(self._staged_progress if changed else None)
        self._status.update(snapshot_at=time.monotonic())
        return {"commit": self._staged, "groups": self._groups, "progress": self._progress.model_dump()}

    def publish(self) -> None:
        if self._published < self._staged:
            self._commits.publish(self._staged)
            self._published = self._staged
            self._status.published.set()

    def _share(self) -> None:
        self._status.update(progress=self._progress.model_copy(), closing=self._closing, groups_written=self._groups)

    def _note(self, report: IntakeReport) -> None:
        for counted in report.counted:
            self._count(counted)
        if report.watermark:
            self._progress.offsets, self._progress.losses = report.watermark.offsets, report.watermark.losses
            self._status.update(watermark=report.watermark)

    def _count(self, counted: Counted) -> None:
        count_readings(self._progress, counted)
        rows = {"rejects": counted.rejects, "late_readings": counted.late}
        self._commits.add({table: part for table, part in rows.items() if part})

    def _write(self, group: Joined) -> None:
        self._commits.adopt(group.staged.folders)
        self._commits.add(group.staged.rows)
        self._count(group.counted)
        count_group(self._progress, group)
        self._groups += 1
        if len(ticks := group.staged.rows["ticks"]):
            self._status.update(
                last_tick=ticks["tick"][-1].value,
                regions=ticks["regions"][-1].as_py(),
                live_devices=ticks["devices"][-1].as_py(),
                election_seconds=self._status.now.election_seconds + group.staged.election_seconds,
                ticks_elected=self._status.now.ticks_elected + len(ticks),
            )
