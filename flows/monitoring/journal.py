"""Tells the operator, in the log, how a stream is getting on and what it is waiting for."""

import logging
import time
from collections.abc import MutableMapping
from typing import Any

from ...sampler.time.quorum import NO_TIME
from ...schemas.settings import Settings
from ...schemas.times import format_duration, iso
from ...schemas.words import Report
from ..status import SharedStatus
from .rejects import grace_advice

_SECONDS_BETWEEN_LINES = 10
# A partition is named once it has held the same tick this long; they take turns at it for moments all the time.
_SECONDS_OF_HOLDING = 2
_SECONDS_BETWEEN_REMINDERS = 60
_SECONDS_BETWEEN_ADVICE = 600
_USUAL_OPEN_TICKS = 4

_log = logging.getLogger(__name__)


class _OfSignal(logging.LoggerAdapter[logging.Logger]):
    def __init__(self, log: logging.Logger, signal: str) -> None:
        super().__init__(log)
        self._signal = signal

    def process(self, msg: Any, kwargs: MutableMapping[str, Any]) -> tuple[Any, MutableMapping[str, Any]]:
        fields = kwargs.get("extra", {}).get("fields", {}) | {"signal": self._signal}
        return f"{self._signal}: {msg}", {**kwargs, "extra": {"fields": fields}}


class Journal:
    def __init__(self, settings: Settings, status: SharedStatus, report: Report, signal: str | None = None) -> None:
        self._log = _OfSignal(_log, signal) if signal else _log
        self._settings, self._shared, self._status, self._report = settings, status, status.now, report
        self._line_at = 0.0
        self._ticks = 0
        self._rejected: dict[str, int] | None = None
        self._wait: tuple[int | None, int, bool] | None = None
        self._explain_at = self._advise_at = 0.0
        self._late = 0
        self._first_offsets: dict[int, int] = {}

    def look(self) -> None:
        self._status = self._shared.now
        if self._status.groups_written is None:
            return
        if self._rejected is None:
            self._rejected = self._status.rejected_at_start
        self._explain_wait()
        if self._settings.drain:
            self._report_draining()
        elif time.monotonic() - self._line_at >= _SECONDS_BETWEEN_LINES:
            self._log_news(self._rejected)

    def conclude(self) -> None:
        """Say why a run that was asked to keep ticks open kept them."""
        self._status = self._shared.now
        self._wait, self._explain_at = self._current_wait(), 0.0
        self._explain_wait()

    def _current_wait(self) -> tuple[int | None, int, bool] | None:
        clock = self._status.watermark
        return (clock.holding, clock.closed_before, clock.awaiting_return) if clock else None

    def _report_draining(self) -> None:
        if clock := self._status.watermark:
            self._first_offsets = clock.offsets | self._first_offsets
            done = sum(clock.offsets.values()) - sum(self._first_offsets.values())
            self._report("Draining", done, done + sum(clock.lags.values()))

    def _log_news(self, known: dict[str, int]) -> None:
        status, rejected = self._status, self._status.progress.rejected
        if status.ticks_elected > self._ticks and status.last_tick is not None:
            self._ticks, self._line_at = status.ticks_elected, time.monotonic()
            lag = sum(status.watermark.lags.values()) if status.watermark else 0
            fields = {
                "tick": iso(status.last_tick),
                "devices": status.live_devices,
                "regions": status.regions,
                "lag": lag,
            }
            line = "Tick %(tick)s: %(devices)d devices in %(regions)d regions; %(lag)d messages to read."
            self._log.info(line, fields, extra={"fields": fields})
        if new := {
            reason: count - known.get(reason, 0) for reason, count in rejected.items() if count != known.get(reason)
        }:
            self._rejected, self._line_at = rejected, time.monotonic()
            counts = ", ".join(f"{count:,} {reason}" for reason, count in new.items())
            self._log.warning("Rejected %s; see the table `rejects`.", counts, extra={"fields": {"rejected": new}})
            self._advise_grace()

    def _advise_grace(self) -> None:
        progress = self._status.progress
        if progress.late_readings > self._late and time.monotonic() >= self._advise_at:
            self._late = progress.late_readings
            if advice := grace_advice(progress.late_by_grace, progress.received):
                self._log.warning("%s", advice)
                self._advise_at = time.monotonic() + _SECONDS_BETWEEN_ADVICE

    def _explain_wait(self) -> None:
        clock, closing = self._status.watermark, self._status.closing
        if not clock or not closing or not closing.open_ticks:
            return
        if (wait := self._current_wait()) != self._wait:
            self._wait, self._explain_at = wait, time.monotonic() + _SECONDS_OF_HOLDING
        if time.monotonic() < self._explain_at:
            return
        self._explain_at = time.monotonic() + _SECONDS_BETWEEN_REMINDERS
        if clock.awaiting_return:
            idle = format_duration(self._settings.idle)
            self._log.info(
                "Readings are coming in again. Ticks stay open while devices return, and %s after the last.", idle
            )
        elif (partition := clock.holding) is not None:
            reached, lag = clock.allowed[partition], clock.lags.get(partition, 0)
            idle = format_duration(self._settings.idle)
            self._log.info(
                "Partition %d is holding %s open: %s, while the fleet is at %s. %s",
                partition,
                f"tick {iso(clock.closed_before)}" if clock.closed_before > NO_TIME // 2 else "the first tick",
                f"it has reached {iso(reached)}" if reached > NO_TIME else "it has shown no time yet",
                iso(clock.fleet_time),
                f"It has {lag:,} messages to read."
                if lag
                else "It cannot take writes."
                if partition in clock.blocked
                else f"It is read to its end, and is idle after {idle} of silence.",
                extra={"fields": {"partition": partition, "lag": lag}},
            )
        elif clock.fleet_time == NO_TIME:
            self._log.info(
                "No tick closes yet: the fleet has a time once three devices, and a tenth of it, have reported."
            )
        elif closing.open_ticks > _USUAL_OPEN_TICKS + self._settings.grace_period / self._settings.tick:
            self._log.info(
                "%d ticks are open: too few devices have passed %s.", closing.open_ticks, iso(clock.fleet_time)
            )
        else:
            # Nothing was said, so a cause that turns up later need not wait for a reminder.
            self._explain_at = 0.0
