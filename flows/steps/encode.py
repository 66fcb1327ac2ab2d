"""The step that turns elected ticks into Kafka messages. They wait in the outbox until their commit is durable."""

import io
import pickle
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa

from ...connectors.kafka.alerts import alert_messages
from ...connectors.kafka.output_topics import OutputEncoder, SampleLabels
from ...connectors.kafka.outputs.rows import ipc_bytes
from ...connectors.store.fleets import Fleets
from ...schemas.settings import Settings
from .items import Elected
from .operators import State


class Encode:
    def __init__(self, settings: Settings, fleets: Fleets, state: State | None) -> None:
        self._settings, self._fleets = settings, fleets
        self._encoder = OutputEncoder(settings, state["feed"] if state else None)
        self._labels: dict[int, SampleLabels] = {}

    def handle(self, items: list[Elected]) -> Iterator[Elected]:
        for group in items:
            if group.revision not in self._labels:
                devices = self._fleets[group.revision].topology.devices
                self._labels = {group.revision: SampleLabels(devices, dict(self._settings))}
            samples = self._labels[group.revision].added_to(group.rows["samples"])
            tolerances = group.rows["ticks"]["tolerance"].to_pylist()
            outbox = self._encoder.messages(group.rows["assignments"], samples, tolerances)
            if (topic := self._settings.alerts_topic) and "alerts" in group.rows:
                alerts = alert_messages(topic, group.rows["alerts"], self._labels[group.revision].labels)
                outbox = pa.concat_tables([alerts, outbox])
            yield replace(group, outbox=outbox)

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
