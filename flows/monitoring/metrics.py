"""A running stream's figures in Prometheus's text format. Counters cover the folder's life, across restarts."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric, SummaryMetricFamily

from ...connectors.kafka.outbox_sender import OutboxStatus
from ...connectors.store.folder import Folder
from ...sampler.time.quorum import NO_TIME
from ...schemas.settings import Settings
from ...schemas.tables import REASONS
from ...schemas.times import SECOND
from ..cluster.context import ProcessContext
from ..status import Status
from .copy_metrics import copy_metrics

CONTENT_TYPE = CONTENT_TYPE_LATEST


def render_metrics(outboxes: dict[ProcessContext, OutboxStatus], fleet_broken: bool) -> bytes:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    collectors = {
        member.label: _Collector(member.stream, member.status.now, outbox, fleet_broken)
        for member, outbox in outboxes.items()
    }
    registry.register(_BySignal(collectors))
    return generate_latest(registry)


@dataclass(eq=False)
class _BySignal:
    """Each metric once, with a label for the signal where there are several."""

    collectors: "dict[str | None, _Collector]"

    def collect(self) -> Iterator[Metric]:
        metrics: dict[str, Metric] = {}
        for signal, collector in self.collectors.items():
            label = {"signal": signal} if signal else {}
            for metric in collector.collect():
                samples, metric.samples = metric.samples, []
                joined = metrics.setdefault(metric.name, metric)
                joined.samples += [sample._replace(labels=sample.labels | label) for sample in samples]
        yield from metrics.values()


@dataclass(eq=False)
class _Collector:
    settings: Settings
    status: Status
    outbox: OutboxStatus
    fleet_broken: bool

    def collect(self) -> Iterator[Metric]:
        status, progress, clock = self.status, self.status.progress, self.status.watermark
        for name, meaning, count in (
            ("readings", "Readings received, whatever became of them.", progress.received),
            ("readings_used", "Readings that gave a device its value in a tick.", progress.used),
            ("readings_superseded", "Readings replaced by a later one in their tick.", progress.superseded),
            ("readings_filtered", "Readings left out by --where.", progress.filtered),
            ("ticks", "Ticks written.", progress.ticks),
            ("samples", "Samples written.", progress.samples),
            ("rounds", "Rounds run by the rounds engine.", progress.rounds),
            ("messages", "Broadcasts made in the rounds engine.", progress.messages),
            ("losses", "Breaks in a partition that --accept-loss passed over.", len(progress.losses)),
        ):
            yield CounterMetricFamily(f"spacefluid_{name}", meaning, count)

        rejects = CounterMetricFamily("spacefluid_rejects", "Rejected readings.", labels=["reason"])
        for reason in REASONS:
            rejects.add_metric([reason], progress.rejected.get(reason, 0))
        yield rejects

        lag = GaugeMetricFamily("spacefluid_lag_messages", "Messages not yet read.", labels=["partition"])
        for partition, messages in sorted(clock.lags.items()) if clock else ():
            lag.add_metric([str(partition)], messages)
        yield lag

        for name, meaning, value in (
            ("watermark_seconds", "Readings before this Unix time are late.", _seconds(clock and clock.closed_before)),
            ("fleet_time_seconds", "The Unix time that the fleet has reached.", _seconds(clock and clock.fleet_time)),
            ("last_tick_seconds", "The start of the newest tick.", _seconds(status.last_tick)),
            ("holding_partition", "The partition holding a tick open, or -1.", _or(clock and clock.holding, -1)),
            ("blocked_partitions", "Partitions that cannot take writes.", len(clock.blocked) if clock else 0),
            ("tick_length_seconds", "The setting --tick.", self.settings.tick.total_seconds()),
            ("grace_seconds", "The setting --grace.", self.settings.grace_period.total_seconds()),
            ("idle_seconds", "The setting --idle.", self.settings.idle.total_seconds()),
            ("regions", "Regions in the newest tick.", status.regions),
            ("live_devices", "Live devices in the newest tick.", status.live_devices),
            ("open_readings", "Readings whose tick is not yet written.", progress.open),
            ("open_ticks", "Open ticks that hold a reading.", status.closing.open_ticks if status.closing else 0),
            ("outbox_files", "Commits whose messages Kafka has yet to acknowledge.", self.outbox.files),
            ("outbox_bytes", "The size of those commits' messages.", self.outbox.size),
            ("outbox_age_seconds", "How long the oldest of them has waited.", self.outbox.age),
            ("outbox_throttled", "1 while a Kafka quota slows the sending.", int(self.outbox.throttled)),
            ("fleet_edit_broken", "1 while the fleet's files cannot be used.", int(self.fleet_broken)),
            ("snapshot_age_seconds", "Time since the last recovery point.", time.monotonic() - status.snapshot_at),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"spacefluid_{name}", meaning, value)

        meaning = "Time spent electing ticks since the start."
        yield SummaryMetricFamily("spacefluid_election_seconds", meaning, status.ticks_elected, status.election_seconds)
        yield from copy_metrics(Folder(self.settings.out))


def _seconds(time: int | None) -> float | None:
    return None if time is None or time < NO_TIME // 2 else time / SECOND


def _or(value: int | None, otherwise: int) -> int:
    return otherwise if value is None else value
