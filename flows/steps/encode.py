"""The step that turns elected ticks into Kafka messages. They wait in the outbox until their commit is durable."""

import io
import pickle
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import Any

import pyarrow as pa

from ...connectors.kafka.alerts import alert_messages
from ...connectors.kafka.output_topics import OutputEncoder, SampleLabels, signal_labels
from ...connectors.kafka.outputs.rows import ipc_bytes
from ...sampler.fleet.topology import Topology
from ...schemas.settings import Settings
from ..items import Elected
from ..runtime.operators import State


class Labelling:
    """Says of each sample where and what it is."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._labels: dict[Topology, SampleLabels] = {}

    def samples(self, group: Elected) -> pa.Table:
        parts, first = [], 0
        for topology, ticks in groupby(zip(group.topologies, group.regions, strict=True), itemgetter(0)):
            if topology not in self._labels:
                self._labels = {topology: SampleLabels(topology.devices, dict(self._settings))}
            count = sum(len(regions) for _, regions in ticks)
            parts.append(self._labels[topology].added_to(group.rows["samples"].slice(first, count)))
            first += count
        return pa.concat_tables(parts)


class Encode:
    def __init__(self, settings: Settings, state: State | None) -> None:
        self._settings, self._labelling = settings, Labelling(settings)
        self._encoder = OutputEncoder(settings, state["feed"] if state else None)

    def handle(self, items: list[Elected]) -> Iterator[Elected]:
        for group in items:
            yield self.told(group, group.rows["assignments"], self._labelling.samples(group))

    def told(self, group: Elected, assignments: pa.Table, samples: pa.Table) -> Elected:
        outbox = self._encoder.messages(assignments, samples, group.rows["ticks"]["tolerance"].to_pylist())
        if (topic := self._settings.alerts_topic) and "alerts" in group.rows:
            alerts = alert_messages(topic, group.rows["alerts"], signal_labels(dict(self._settings)))
            outbox = pa.concat_tables([alerts, outbox])
        return replace(group, outbox=outbox)

    def state(self) -> State:
        return {"feed": self._encoder.state()}


def upgraded_snapshot(pickled: bytes) -> bytes:
    """Format 1 pickled Arrow tables, by way of two private functions of pyarrow. This makes IPC bytes of them."""
    return pickle.dumps(_WithoutPrivateFunctions(io.BytesIO(pickled)).load())


class _WithoutPrivateFunctions(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name == "_restore_array":
            return lambda array: pa.Array.from_buffers(array[0], array[1], array[4], array[2], array[3])
        if name == "_reconstruct_table":
            return lambda columns, schema: ipc_bytes(pa.table(columns, schema))
        return super().find_class(module, name)
