"""The promises about when things were read: above all, that a sample is what its leader reported at `sampled_at`.

A value's `read_at` lies in its tick, or the value and its time are those of the device's row before.

Readings are stored only as each device's value per tick. A new sample is the leader's present value, which was read at
most `retain` ticks ago, so the leader must show that value in every tick since `sampled_at`. A held sample may be of
any age, but then it equals the leader's last sample, which was audited in its turn. By this induction the audit needs
a few numbers per device, and never looks back into history.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...sampler.time.grid import TickGrid
from ..rule import StoredRule
from .findings import shown_time
from .history import NO_TIME, times
from .span import Indices, Span


class Succession:
    """Rows in tick order, regrouped so that each follows its device's row before it."""

    def __init__(self, devices: Indices) -> None:
        self.order = np.argsort(devices, kind="stable")
        self.devices = devices[self.order]
        self.first = np.diff(self.devices, prepend=-1) != 0
        self._last = np.diff(self.devices, append=-1) != 0

    def before(self, column: np.ndarray, carried: np.ndarray) -> np.ndarray:
        """For each row of a regrouped column, the device's entry before it, in this span or an earlier one."""
        return np.where(self.first, carried[self.devices], np.roll(column, 1))

    def carry(self, column: np.ndarray, carried: np.ndarray) -> None:
        carried[self.devices[self._last]] = column[self._last]

    def restored(self, column: np.ndarray) -> np.ndarray:
        """A regrouped column in the rows' own order."""
        in_order = np.empty_like(column)
        in_order[self.order] = column
        return in_order


class ReadingHistory:
    def __init__(self, devices: int, rule: StoredRule, dropped_before: int) -> None:
        self._rule, self._grid, self._dropped_before = rule, TickGrid.of(rule), dropped_before
        self._retain = min(rule.retain, (1 << 61) // self._grid.length)
        # A device that falls silent then retains its last reading, and not its mean.
        self._by_time = rule.aggregate == "time-mean"
        # Per device: its last value and the tick since which it has had it, and its last sample as a leader.
        self._value, self._since = np.full(devices, np.nan), np.full(devices, NO_TIME)
        self._sample, self._sampled_at = np.full(devices, np.nan), np.full(devices, NO_TIME)
        # Devices whose next value may have been read in a tick of which they have no row.
        self._unseen = np.full(devices, dropped_before != NO_TIME)
        self._read_at = np.full(devices, NO_TIME)
        self._first_tick: int | None = None

    def check(self, span: Span, rounded_by: float = 0.0) -> None:
        if self._first_tick is None:
            self._first_tick = int(span.ticks[0])
        self._unseen |= ~span.fleets[0].present & ~np.isnan(self._value)
        # In tick order, like the samples. Those without a leader among their members are reported elsewhere.
        led = np.flatnonzero(span.leader >= 0)
        samples, leader, sample = span.samples.take(led), span.leader[led], span.sample[led]
        value, since, read_at = span.value[leader], np.full(len(leader), NO_TIME), np.full(len(leader), NO_TIME)
        if self._rule.has_readings:
            read_at, since = self._check_read_at(span)[leader], self._steady_since(span)[leader]
        tick, sampled_at = span.ticks[samples.step], times(samples.table["sampled_at"])
        read_in = self._grid.start(np.maximum(sampled_at, NO_TIME // 2))
        lapsed = (read_in < tick) & self._by_time
        last_sample, last_sampled_at = self._last_samples(samples.device, sample, sampled_at)

        repeated = (sample == last_sample) & (sampled_at == last_sampled_at)
        from_dropped_days = (tick == self._first_tick) & (sampled_at != NO_TIME) & (read_in < self._dropped_before)
        # The samples that are not held, and have no finding yet.
        pending = ~((repeated | from_dropped_days) & self._rule.holds)

        def report(broken: NDArray[np.bool_], cause: Callable[[int], str]) -> None:
            samples.report(
                "sample",
                pending & broken,
                lambda row: f"its sample {sample[row]} is dated {shown_time(sampled_at[row])}, {cause(row)}.",
            )
            pending[broken] = False

        report(read_in > tick, lambda _: "after the end of the tick")
        differs = (sample != value) & ~(np.abs(sample - value) <= rounded_by * (1 + 1e-9))
        report(differs, lambda row: f"but it reads {value[row]}, and no such sample was being held")
        report(
            read_in < self._grid.after(tick, -self._retain),
            lambda _: f"further back than --retain {self._rule.retain} allows",
        )
        steady_from = np.where(lapsed, self._grid.end(read_in), read_in)
        report(steady_from < since, lambda row: f"but it has read that only since tick {shown_time(since[row])}")
        report(
            (read_at != NO_TIME) & (read_at != sampled_at), lambda row: f"but was read at {shown_time(read_at[row])}"
        )
        report(
            ~repeated & (last_sampled_at >= read_in) & ~(lapsed & (last_sampled_at == sampled_at)),
            lambda row: f"but its last was {last_sample[row]} at {shown_time(last_sampled_at[row])}",
        )

    def _check_read_at(self, span: Span) -> Indices:
        """Gives each member's read_at. Ticks of format 1 have none. Call it before `_steady_since` moves on."""
        members, rows = span.members, Succession(span.members.device)
        read_at, tick = times(members.table["read_at"]), span.ticks[members.step]
        was_read_at = rows.restored(rows.before(read_at[rows.order], self._read_at))
        was = rows.restored(rows.before(span.value[rows.order], self._value))
        unseen = rows.restored(rows.first & self._unseen[rows.devices])
        rows.carry(read_at[rows.order], self._read_at)
        dated = np.isin(members.step, members.step[read_at != NO_TIME])
        timely = (read_at >= self._grid.after(tick, -self._retain)) & (read_at < self._grid.end(tick))
        members.report(
            "read_at",
            dated & ~timely,
            lambda row: f"its value is dated {shown_time(read_at[row])}, outside its tick and --retain.",
        )
        may_differ = self._by_time and read_at >= self._grid.after(tick, -1)
        unchanged = ((span.value == was) | may_differ) & ((read_at == was_read_at) | (was_read_at == NO_TIME))
        members.report(
            "read_at",
            timely & (read_at < tick) & ~unchanged & ~unseen,
            lambda row: f"it retains {span.value[row]} from {shown_time(read_at[row])}, which it did not have before.",
        )
        return read_at

    def _steady_since(self, span: Span) -> Indices:
        """Per member, the first tick of its present run of equal values."""
        rows = Succession(span.members.device)
        value, tick = span.value[rows.order], span.ticks[span.members.step[rows.order]]
        changed = value != rows.before(value, self._value)
        start = np.where(changed, tick, self._since[rows.devices])
        start[rows.first & self._unseen[rows.devices]] = NO_TIME
        since = start[np.maximum.accumulate(np.where(changed | rows.first, np.arange(len(value)), 0))]
        rows.carry(value, self._value)
        rows.carry(since, self._since)
        self._unseen[rows.devices] = False
        return rows.restored(since)

    def _last_samples(
        self, leaders: Indices, sample: NDArray[np.float64], sampled_at: Indices
    ) -> tuple[NDArray[np.float64], Indices]:
        rows = Succession(leaders)
        last = []
        for column, carried in ((sample[rows.order], self._sample), (sampled_at[rows.order], self._sampled_at)):
            last.append(rows.restored(rows.before(column, carried)))
            rows.carry(column, carried)
        return last[0], last[1]
