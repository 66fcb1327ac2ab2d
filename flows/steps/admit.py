"""The step that keeps a stream's time: it turns away what has no place in an open tick, and says which may close."""

import logging
from dataclasses import asdict
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...connectors.kafka.reader import Survey
from ...connectors.spool import count_by_tick
from ...sampler.readings.batches import Decoded
from ...sampler.readings.screening import Screening
from ...sampler.readings.values.resolver import Resolver
from ...sampler.time.quorum import NO_TIME
from ...sampler.time.watermark import WRITE_SKEW, Timing, Watermark
from ...schemas.settings import Settings
from ...schemas.tables import LATE_READINGS
from ...schemas.times import SECOND, iso, micros
from ..items import Admitted, Arrival, Counted, Intake, IntakeReport, Readings, Schedule, WatermarkReport
from ..plan import Plan

MAX_OPEN_TICKS = 100_000
# Ticks this close to the fleet's time always open, so that one device cannot use the limit up for all.
_ALWAYS_OPEN = 1_000

_log = logging.getLogger(__name__)


class AdmitState(TypedDict):
    clock: dict[str, Any]
    schedule: Schedule
    offsets: dict[int, int]
    open: list[int]
    losses: list[dict[str, Any]]
    units: dict[str, Any]
    gate: Any


class Admitting:
    def __init__(self, plan: Plan, settings: Settings, state: AdmitState | None) -> None:
        self._settings, self._grid, self._fleets = settings, plan.grid, plan.fleet.given.directory
        self._gate = plan.fleet.gate(self._fleets.__getitem__, state and state.get("gate"))
        grace, idle, max_ahead = map(micros, (settings.grace_period, settings.idle, settings.max_ahead))
        self._watermark = Watermark(Timing(self._grid, grace, idle, max_ahead))
        self._schedule: Schedule = ()
        self._offsets: dict[int, int] = {}
        self._open: set[int] = set()
        self._losses: list[dict[str, Any]] = []
        if state:
            self._losses = state.get("losses", [])
            self._watermark.restore(state["clock"])
            self._schedule, self._offsets, self._open = state["schedule"], dict(state["offsets"]), set(state["open"])
        self._values = Resolver(settings, state and state.get("units"))
        self._told: tuple[Schedule, int] | None = None
        self._listed: set[int] = set()
        self._surveys: dict[int, Survey] = {}
        self._ended = False

    def handle(self, items: list[Arrival | Survey]) -> list[Intake]:
        admitted: list[Admitted] = []
        counted: list[Counted] = []
        self._follow_fleet()
        for item in items:
            if isinstance(item, Arrival):
                readings, counts = self._admit(item)
                admitted.append(readings)
                counted.append(counts)
            else:
                self._note(item)
        self._watermark.advance()
        ending = not self._ended and self._is_drained()
        if ending and not self._settings.keep_open and self._open:
            self._watermark.close_before(self._grid.end(max(self._open)))
        if self._told != (self._schedule, self._watermark.closed_before):
            self._told = self._schedule, self._watermark.closed_before
            self._open = {start for start in self._open if start >= self._watermark.closed_before}
            admitted.append(self._admitted(self._gate.news(self._schedule)))
        self._ended |= ending
        return [Intake(admitted, IntakeReport(counted, self._report()), ending)]

    def state(self) -> AdmitState:
        return {
            "clock": self._watermark.state(),
            "schedule": self._schedule,
            "offsets": dict(self._offsets),
            "open": list(self._open),
            "losses": self._losses,
            "units": self._values.state(),
            "gate": self._gate.state(),
        }

    def _tables(self) -> list[tuple[int, pa.Table]]:
        return [(start, self._fleets[revision].topology.devices) for start, revision in self._schedule]

    def _admit(self, arrival: Arrival) -> tuple[Admitted, Counted]:
        decoded, gate = self._values.of_a_stream(arrival.decoded, self._tables), self._gate
        slots, screening = gate.screen(decoded, self._schedule, arrival.at)
        late = (decoded.time < self._watermark.closed_before) & screening.passed
        screening.refuse(late, "late", "its tick had already closed; see --grace")
        self._open_ticks(screening, self._grid.start(decoded.time))
        admitted = self._admitted(readings := gate.readings(slots, screening))
        self._watermark.observe(arrival.partition, readings.slots, readings.times, arrival.at, gate.size)
        self._offsets[arrival.partition] = arrival.next_offset
        received = len(decoded) + len(decoded.rejects) + decoded.filtered
        return admitted, Counted(received, decoded.filtered, 0, screening.rejects(), self._late(decoded, late))

    def _admitted(self, readings: Readings) -> Admitted:
        ticks = count_by_tick(self._grid.start(readings.times))
        return Admitted(self._schedule, self._watermark.closed_before, readings, ticks)

    def _late(self, decoded: Decoded, late: NDArray[np.bool_]) -> pa.Table | None:
        if not len(rows := np.flatnonzero(late)):
            return None
        times = decoded.time[rows]
        needed = self._watermark.grace_needed(times) // SECOND + 1.0
        ids = decoded.device_id.take(rows).cast(pa.string())
        return pa.Table.from_arrays([ids, times, decoded.value[rows], needed], schema=LATE_READINGS)

    def _open_ticks(self, screening: Screening, starts: NDArray[np.int64]) -> None:
        wanted = starts[screening.passed]
        # Most batches hold long runs of one tick, and comparing neighbours is far cheaper than sorting.
        new = set(wanted[np.diff(wanted, prepend=NO_TIME) != 0].tolist()) - self._open
        if (excess := len(self._open) + len(new) - MAX_OPEN_TICKS) > 0:
            near = max(self._watermark.fleet_time, min(self._open or new)) + _ALWAYS_OPEN * self._grid.length
            refused = [start for start in sorted(new)[-excess:] if start > near]
            detail = f"it would open one more tick, and {MAX_OPEN_TICKS:,} are open already"
            screening.refuse(np.isin(starts, refused), "too_large", detail)
            new -= set(refused)
        self._open |= new

    def _note(self, survey: Survey) -> None:
        noticed_at = iso(survey.at // SECOND * SECOND)
        self._losses = [*self._losses, *({"noticed_at": noticed_at, **asdict(loss)} for loss in survey.losses)]
        if gone := {loss.partition for loss in survey.losses if loss.resumed_at is None}:
            self._watermark.forget(gone)
            self._listed -= gone
            self._offsets = {number: at for number, at in self._offsets.items() if number not in gone}
        self._watermark.listed(survey.partitions, survey.at)
        self._listed |= set(survey.partitions)
        last = self._surveys.get(survey.lane)
        self._surveys[survey.lane] = survey
        for partition, seen in survey.seen.items():
            self._offsets[partition] = seen.position.offset
            if last is None:
                self._watermark.restarted(seen.in_touch_since)
            elif partition in last.seen and seen.in_touch_since > last.seen[partition].in_touch_since:
                self._watermark.interrupted(partition, seen.in_touch_since)
            if seen.caught_up_at is not None:
                self._watermark.caught_up(partition, seen.caught_up_at, seen.in_touch_since)
            if seen.drained and not self._settings.keep_open:
                self._watermark.exhausted(partition)

    def _drained(self) -> set[int]:
        return {number for survey in self._surveys.values() for number, seen in survey.seen.items() if seen.drained}

    def _is_drained(self) -> bool:
        if not self._settings.drain or not self._listed or self._listed - self._drained():
            return False
        # Ticks that may close on what was read do so before a scheduled run ends.
        return not self._settings.keep_open or self._surveyed_at() > self._watermark.heard_at + WRITE_SKEW

    def _surveyed_at(self) -> int:
        return min((survey.at for survey in self._surveys.values()), default=NO_TIME)

    def _report(self) -> WatermarkReport:
        allowed, drained = self._watermark.allowed(), self._drained()
        ends = {number: seen.end for survey in self._surveys.values() for number, seen in survey.seen.items()}
        slowest = min(allowed, key=allowed.__getitem__, default=None)
        lags = {partition: max(0, end - self._offsets[partition]) for partition, end in ends.items()}
        # One that has gone on past where this run stops will neither be read nor fall idle.
        in_vain = slowest is not None and slowest in drained and lags[slowest] > 0
        return WatermarkReport(
            offsets=dict(self._offsets),
            lags=lags,
            allowed=allowed,
            holding=self._watermark.holding(),
            awaited=None if slowest is None or in_vain else allowed[slowest],
            fleet_time=self._watermark.fleet_time,
            closed_before=self._watermark.closed_before,
            surveyed_at=self._surveyed_at(),
            blocked={
                number for survey in self._surveys.values() for number, seen in survey.seen.items() if seen.blocked
            },
            losses=self._losses,
            awaiting_return=self._watermark.awaiting_return,
        )

    def _follow_fleet(self) -> None:
        """Take up an edit of the fleet from the first open tick, or later if that would disown readings."""
        closed_before = self._watermark.closed_before
        while len(self._schedule) > 1 and self._schedule[1][0] <= closed_before:
            self._schedule = self._schedule[1:]
        revision = self._fleets.newest()
        if not self._schedule:
            self._schedule = ((NO_TIME, revision),)
            return
        last_start, last_revision = self._schedule[-1]
        if revision == last_revision:
            return
        start = max(closed_before, last_start)
        if self._open and not np.isin(self._fleets[last_revision].slots, self._fleets[revision].slots).all():
            start = max(start, self._grid.end(max(self._watermark.fleet_time, min(self._open))))
        self._schedule = (*(entry for entry in self._schedule if entry[0] < start), (start, revision))
        _log.info("The edited fleet holds from %s.", f"tick {iso(start)}" if start > NO_TIME // 2 else "the first tick")
