"""The step that keeps open ticks, and releases closed ones to the election a group at a time.

Groups are released only as the sink takes earlier ones. That is the flow's backpressure: a slow engine, or a gap that
`retain` fills with many ticks, never piles fleet-sized arrays up between steps.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from ...connectors.store.fleets import Fleets
from ...sampler.time.grid import TickGrid
from ...sampler.time.quorum import NO_TIME
from ...sampler.time.ticks import OpenTicks, Tick
from ...schemas.settings import ReplaySettings
from ..fleets.fixed import Seating
from ..items import Admitted, Closed, ClosingReport, Counted, Intake, Release, Schedule
from ..runtime.operators import Call, State

_GROUPS_IN_FLIGHT = 2
# The most ticks in a group, and the most devices summed over its ticks.
_GROUP_LIMITS, _LIMITS_BY_DEVICE = (512, 1 << 17), (16, 1 << 14)


class Closing:
    def __init__(
        self,
        settings: ReplaySettings,
        fleets: Fleets,
        state: State | None,
        seating: Callable[[Fleets, State | None], Seating] = Seating,
    ) -> None:
        self._seating = seating(fleets, state and state.get("seating"))
        self._group_limits = _GROUP_LIMITS
        if settings.key_by_device:
            # The rounds of a group share its links.
            self._group_limits = (1, 1) if settings.moves else _LIMITS_BY_DEVICE
        self._grid = TickGrid.of(settings)
        self._ticks = OpenTicks.of(settings)
        self._schedule: Schedule = ()
        self._close_before = NO_TIME
        self._groups = self._taken = self._released = 0
        # Until the sink has spoken, groups from before a crash may still be in the election.
        self._written: int | None = None
        self._ended = False
        if state:
            self._ticks.restore(state["ticks"])
            self._schedule, self._close_before = state["schedule"], state["close_before"]
            self._groups, self._taken, self._released = state["groups"], state["taken"], state["released"]

    def take(self, intake: Intake) -> None:
        for admitted in intake.admitted:
            self._add(admitted)
        self._ended |= intake.ended

    def note_written(self, groups: int) -> None:
        self._written = groups

    def handle(self, calls: list[Call["Closing"]]) -> list[Release]:
        for call in calls:
            call(self)
        groups: list[Closed] = []
        counted: list[Counted] = []
        while self._is_due() and self._written is not None and self._groups - self._written < _GROUPS_IN_FLIGHT:
            while not self._ticks.is_due(before := self._end_of_revision()):
                self._schedule = self._schedule[1:]
            groups += self._close(self._schedule[0][1], before, counted)
        return [Release(groups, self._report(counted))]

    def _report(self, counted: list[Counted]) -> ClosingReport:
        behind = self._is_due()
        return ClosingReport(
            taken=self._taken,
            released=self._released,
            open_readings=self._ticks.readings,
            open_ticks=len(self._ticks),
            groups=self._groups,
            behind=behind,
            ended=self._ended and not behind,
            counted=counted,
        )

    def state(self) -> State:
        return {
            "ticks": self._ticks.state(),
            "seating": self._seating.state(),
            "schedule": self._schedule,
            "close_before": self._close_before,
            "groups": self._groups,
            "taken": self._taken,
            "released": self._released,
        }

    def _is_due(self) -> bool:
        return self._ticks.is_due(self._close_before)

    def _keep(self, admitted: Admitted) -> int:
        """Gives the number of readings."""
        self._ticks.add(admitted.slots, admitted.times, admitted.values)
        self._seating.add(admitted)
        return len(admitted.slots)

    def _add(self, admitted: Admitted) -> None:
        self._taken += self._keep(admitted)
        self._close_before = max(self._close_before, admitted.close_before)
        # The sender forgets a revision once its ticks have closed; here they may not have been released yet.
        earlier = [entry for entry in self._schedule if entry[0] < admitted.schedule[0][0]]
        self._schedule = (*earlier, *admitted.schedule)

    def _end_of_revision(self) -> int:
        """How far ticks may close under the oldest revision in the schedule."""
        return min([self._close_before, *(start for start, _ in self._schedule[1:])])

    def _close(self, revision: int, before: int, counted: list[Counted]) -> list[Closed]:
        """One group, or none. Readings that go no further are added to `counted`."""
        fleet = self._seating.fleet(revision)
        most_ticks, most_devices = self._group_limits
        count = min(most_ticks, max(1, most_devices // len(fleet.roster)))
        group: list[Tick] = []
        for tick in islice(self._ticks.close(before, len(fleet.roster)), count):
            tick, rejects = self._seating.within(fleet, tick)
            if rejects:
                counted.append(Counted(rejects=rejects))
            if not np.isnan(tick.values).all():
                group.append(tick)
                self._released += tick.used + tick.superseded
            elif tick.superseded:
                counted.append(Counted(superseded=tick.superseded))
        self._groups += bool(group)
        return [Closed(fleet.revision, group)] if group else []
