"""The step that hands readings to their shards, and tells all shards which ticks to close. It keeps only counts.

Groups of ticks are released only as the commit takes earlier ones. That is the flow's backpressure: a slow engine, or a
gap that `retain` fills with many ticks, never piles fleet-sized arrays up between steps.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from heapq import heappop, heappush
from typing import TypedDict

from ...sampler.time.quorum import NO_TIME
from ..items import Admitted, CloseTicks, ClosingReport, Intake, IntakeReport, Readings, Schedule, Written
from ..plan import Plan

_GROUPS_IN_FLIGHT = 2
# A group ends early once it has this many readings for each of the rows that it may have.
_READINGS_PER_ROW = 4


class ReleaseState(TypedDict):
    # The readings of each open tick, by its start.
    counts: dict[int, int]
    # The starts of the last tick that was released, and of the last such that had a reading.
    closed: int | None
    fresh: int
    schedule: Schedule
    close_before: int
    groups: int
    # How many devices have been named along with the readings.
    named: int


class Releasing:
    def __init__(self, plan: Plan, state: ReleaseState | None) -> None:
        self._plan, self._grid, self._retain = plan, plan.grid, plan.settings.retain
        state = state or ReleaseState(
            counts={}, closed=None, fresh=0, schedule=(), close_before=NO_TIME, groups=0, named=0
        )
        self._counts, self._closed, self._fresh = Counter(state["counts"]), state["closed"], state["fresh"]
        self._schedule, self._close_before = state["schedule"], state["close_before"]
        self._groups, self._named = state["groups"], state["named"]
        # A heap of the open ticks' starts.
        self._starts, self._readings = sorted(self._counts), self._counts.total()
        # Until the commit has spoken, groups from before a crash may still be in the election.
        self._written: int | None = None
        self._ended = False

    def state(self) -> ReleaseState:
        return {
            "counts": dict(self._counts),
            "closed": self._closed,
            "fresh": self._fresh,
            "schedule": self._schedule,
            "close_before": self._close_before,
            "groups": self._groups,
            "named": self._named,
        }

    def handle(self, items: list[Intake | Written]) -> Iterator[Readings | CloseTicks | IntakeReport | ClosingReport]:
        for item in items:
            if isinstance(item, Written):
                self._written = item.groups
                continue
            for admitted in item.admitted:
                self._note(admitted)
                yield from self._routed(admitted.readings, admitted.schedule[-1][1])
            self._ended |= item.ended
            yield item.report
        while self._written is not None and self._groups - self._written < _GROUPS_IN_FLIGHT and self._is_due():
            yield from self._release()
        behind = self._is_due()
        yield ClosingReport(self._readings, len(self._counts), self._groups, behind, self._ended and not behind)

    def _note(self, admitted: Admitted) -> None:
        for start, count in zip(*(column.tolist() for column in admitted.ticks), strict=True):
            if start not in self._counts:
                heappush(self._starts, start)
            self._counts[start] += count
            self._readings += count
        self._named += len(admitted.readings.new_ids)
        self._close_before = max(self._close_before, admitted.close_before)
        # The sender forgets a revision once its ticks have closed; here they may not have been released yet.
        earlier = [entry for entry in self._schedule if entry[0] < admitted.schedule[0][0]]
        self._schedule = (*earlier, *admitted.schedule)

    def _routed(self, readings: Readings, revision: int) -> Iterator[Readings]:
        if len(readings.slots) or len(readings.new_ids):
            for shard, (slots, rows) in enumerate(self._plan.fleet.homes(revision)(readings.slots)):
                if len(slots) or len(readings.new_ids):
                    times, values, fixes = readings.times[rows], readings.values[rows], readings.fixes[rows]
                    yield replace(readings, shard=shard, slots=slots, times=times, values=values, fixes=fixes)

    def _next_start(self) -> int:
        """Ticks in which no device would be live are jumped over."""
        if self._closed is not None and self._closed < self._grid.after(self._fresh, self._retain):
            return self._grid.end(self._closed)
        return self._starts[0]

    def _is_due(self, *limits: int) -> bool:
        return bool(self._starts) and self._grid.end(self._next_start()) <= min([self._close_before, *limits])

    def _release(self) -> Iterator[CloseTicks]:
        """A group lies within one revision of the device table."""
        while not self._is_due(*(later := [start for start, _ in self._schedule[1:]])):
            self._schedule = self._schedule[1:]
        revision, (most_ticks, most_rows) = self._schedule[0][1], self._plan.group_limits
        devices = max(1, self._named, len(self._plan.fleet.given.directory[revision].roster))
        most_ticks, enough = min(most_ticks, max(1, most_rows // devices)), _READINGS_PER_ROW * most_rows
        starts, before = [], self._readings
        while len(starts) < most_ticks and before - self._readings < enough and self._is_due(*later):
            self._closed = self._next_start()
            starts.append(self._closed)
            if self._closed == self._starts[0]:
                self._fresh = heappop(self._starts)
                self._readings -= self._counts.pop(self._fresh)
        self._groups += 1
        return (CloseTicks(shard, revision, starts) for shard in range(len(self._plan.shards)))
