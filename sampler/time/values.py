"""Makes each device's value for a tick from its readings there, and remembers what later ticks need."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...schemas.sampling import TickSettings
from ...schemas.times import iso
from ..readings.notes import warn_once
from .aggregates import Columns, aggregate_of, firsts_of, standing
from .series import lasts_of, mean_backwards, mean_onwards, rises

# Warnings of two values at one time are about this, so that only the first is given.
SAME_TIME = "--same-time"


def same_time_rule(aggregate: str, same_time: str | None) -> str:
    """What becomes of a device's different values for one time."""
    if aggregate == "mean" and not same_time:
        return "all count in the mean"
    return f"the {same_time or ('least' if aggregate == 'min' else 'greatest')} value counts"


def same_time_advice(aggregate: str) -> str:
    remedy = "--same-time last lets a correction stand, and --same-time first the original."
    return f"Of such values, {same_time_rule(aggregate, None).replace(' value', '')}. {remedy}"


@dataclass(frozen=True)
class ValueRule:
    aggregate: str = "latest"
    period: float | None = None
    same_time: str | None = None
    counter: bool = False
    times_end_periods: bool = False

    @classmethod
    def of(cls, settings: TickSettings) -> Self:
        period, marks = getattr(settings, "period", None), getattr(settings, "time_marks", None)
        return cls(settings.aggregate, period, settings.same_time, settings.counter, marks == "end")


class Made(NamedTuple):
    # A row for each device that has a value from this tick.
    fresh: Columns
    # What each of those devices retains if it now falls silent.
    retained: NDArray[np.float64]
    # What the values were made of.
    readings: Columns


class TickValues:
    def __init__(self, rule: ValueRule) -> None:
        self._rule, self._by_time = rule, rule.aggregate == "time-mean"
        self._standing = partial(standing, rule.same_time)
        self._aggregate = aggregate_of("latest" if self._by_time else rule.aggregate, rule.period, rule.same_time)
        self._needs_series = rule.counter or self._by_time or rule.aggregate == "sum"
        self.thin = self._standing if self._needs_series else self._aggregate.thin
        self._totals = np.empty(0)
        self._may_warn_of_ties = rule.same_time is None

    def make(self, readings: Columns, start: int, end: int, carried: NDArray[np.float64] | None) -> Made:
        """`carried` has the value that stood for each device as the tick began. Only a mean by time needs it."""
        rule, ordered = self._rule, readings
        if self._needs_series:
            ordered = self._standing(readings)
            if self._may_warn_of_ties and len(ordered[0]) < len(readings[0]):
                self._warn_of_ties(ordered[1][ordered[2] != -self._standing((*readings[:2], -readings[2]))[2]])
        if rule.counter:
            missing = max(0, int(ordered[0][-1]) + 1 - len(self._totals))
            self._totals = np.append(self._totals, np.full(missing, np.nan)) if missing else self._totals
            readings = ordered = rises(ordered, self._totals)
        if not len(ordered[0]):
            return Made(ordered, ordered[2], readings)
        if carried is None:
            fresh = self._aggregate.finish(ordered)
            if len(fresh[0]) < len(ordered[0]):
                self._warn_of_losses(ordered, fresh)
            return Made(fresh, fresh[2], readings)
        if rule.times_end_periods:
            fresh = mean_backwards(ordered, start, rule.period)
        else:
            fresh = mean_onwards(ordered, carried[ordered[0][firsts_of(ordered[0])]], start, end, rule.period)
        return Made(fresh, ordered[2][lasts_of(ordered[0])], readings)

    @property
    def needs_carried(self) -> bool:
        return self._by_time

    def state(self) -> dict[str, Any]:
        return {"totals": self._totals.copy()} if self._rule.counter else {}

    def restore(self, state: dict[str, Any]) -> None:
        self._totals = state.get("totals", self._totals).copy()

    def _warn_of_losses(self, readings: Columns, fresh: Columns) -> None:
        if self._rule.counter and self._rule.aggregate == "latest":
            problem = "A counter was read several times in a tick, and only its latest rise counts"
            warn_once(f"{problem}; --aggregate sum gives the whole tick's.", "--counter")
        if self._may_warn_of_ties and self._rule.aggregate == "latest":
            devices, times, values = readings
            newest = np.empty(fresh[0][-1] + 1, np.int64)
            newest[fresh[0]] = fresh[1]
            tied = np.flatnonzero(times == newest[devices])
            if len(tied) > len(fresh[0]):
                lost = tied[values[tied] != fresh[2][np.searchsorted(fresh[0], devices[tied])]]
                self._warn_of_ties(times[lost])

    def _warn_of_ties(self, times: NDArray[np.int64]) -> None:
        if len(times):
            self._may_warn_of_ties = False
            warn_once(f"A device has different values at {iso(times[0])}. {same_time_advice('latest')}", SAME_TIME)
