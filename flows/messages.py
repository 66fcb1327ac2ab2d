"""Turns elected ticks into Kafka messages. They wait in the outbox until their commit is durable."""

from functools import cached_property
from itertools import groupby
from operator import itemgetter
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa

from ..connectors.kafka.alerts import alert_messages
from ..connectors.kafka.output_topics import OutputEncoder, SampleLabels, signal_labels
from ..connectors.store.outbox import OUTBOX
from ..sampler.fleet.topology import Topology
from ..schemas.settings import Settings
from .items import Elected, Rows


class MessagesState(TypedDict):
    # What consumers were last sent.
    feed: Any


class NoMessages:
    """A replay's."""

    alerts_topic: str | None = None

    def __init__(self, state: MessagesState | None) -> None:
        pass

    def state(self) -> MessagesState | None:
        return None

    def excerpt(self, group: Elected) -> Rows:
        """As much of a shard's rows as `encode` needs."""
        return {}

    def encode(self, excerpts: list[Rows], rows: Rows) -> Rows:
        """The outbox's rows for a group, of which `rows` has the ticks and the alerts."""
        return {}


class TopicMessages(NoMessages):
    def __init__(self, settings: Settings, state: MessagesState | None) -> None:
        self._settings, self._stored, self.alerts_topic = settings, state, settings.alerts_topic
        self._labels: dict[Topology, SampleLabels] = {}

    @cached_property
    def _encoder(self) -> OutputEncoder:
        stored, self._stored = self._stored, None
        return OutputEncoder(self._settings, stored and stored["feed"])

    def state(self) -> MessagesState:
        return {"feed": self._encoder.state()}

    def excerpt(self, group: Elected) -> Rows:
        settings, assignments, samples, first = self._settings, group.rows["assignments"], [], 0
        for topology, ticks in groupby(zip(group.topologies, group.regions, strict=True), itemgetter(0)):
            if topology not in self._labels:
                self._labels = {topology: SampleLabels(topology.devices, dict(settings))}
            count = sum(len(regions) for _, regions in ticks)
            samples.append(self._labels[topology].added_to(group.rows["samples"].slice(first, count)))
            first += count
        if not (settings.assignments_topic or settings.feed_topic):
            # A marker only counts them. A slice would be pickled with all the rows.
            assignments = assignments.select(["tick"])
            assignments = assignments if settings.samples_on_change else assignments.take(np.arange(0))
        return {"assignments": assignments, "samples": pa.concat_tables(samples)}

    def encode(self, excerpts: list[Rows], rows: Rows) -> Rows:
        messages = []
        if self.alerts_topic and "alerts" in rows:
            messages.append(alert_messages(self.alerts_topic, rows["alerts"], signal_labels(dict(self._settings))))
        if len(rows["ticks"]):
            assignments = _in_order([part["assignments"] for part in excerpts], "device_id")
            samples = _in_order([part["samples"] for part in excerpts], "leader_id")
            messages.append(self._encoder.messages(assignments, samples, rows["ticks"]["tolerance"].to_pylist()))
        return {OUTBOX: pa.concat_tables(messages)} if messages else {}


def _in_order(parts: list[pa.Table], within_tick: str) -> pa.Table:
    """Each part is in order already."""
    keys = [(name, "ascending") for name in ("tick", within_tick) if name in parts[0].column_names]
    return pa.concat_tables(parts).sort_by(keys) if parts[1:] else parts[0]
