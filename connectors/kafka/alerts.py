"""The messages of --alerts-topic. They share the outbox with the other topics, and so arrive at least once."""

from collections.abc import Mapping

import pyarrow as pa

from ...schemas.episodes import ALERT_VERSION, Alert
from .json_columns import json_objects
from .outputs.rows import Kind, outbox_rows


def alert_messages(topic: str, events: pa.Table, labels: Mapping[str, str | None]) -> pa.Table:
    """Keyed by the episode, so that its end follows its beginning however many partitions the topic has."""
    events = events.append_column("format_version", pa.repeat(ALERT_VERSION, len(events)))
    for name, label in labels.items():
        events = events.append_column(name, pa.repeat(pa.scalar(label, pa.string()), len(events)))
    ticks, values = events["tick"].cast(pa.int64()).to_numpy(), json_objects(events.select(list(Alert.model_fields)))
    return outbox_rows(Kind.MESSAGE, ticks, topic, events["episode_id"], values)
