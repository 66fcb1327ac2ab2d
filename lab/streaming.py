"""Feeds a simulated fleet to a Kafka topic, as one JSON reading per message, keyed by device."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from datetime import timedelta
from itertools import count
from threading import Event

import pyarrow as pa

from ..connectors.kafka.client import open_client
from ..connectors.kafka.errors import BrokerUnavailable
from ..connectors.kafka.json_columns import json_objects
from ..schemas.broker import BrokerSettings
from ..schemas.times import SECOND, micros
from .simulate import Scene, readings_at

_log = logging.getLogger(__name__)
_MESSAGES_AT_ONCE = 20_000
_SECONDS_BETWEEN_TRIES = 2


def live_readings(scene: Scene, ticks: int | None, tick: timedelta, stop: Event) -> Iterator[pa.Table]:
    """A table now, and one at the start of each later tick. A tick that passes meanwhile is skipped, not made up."""
    length, due = micros(tick), 0
    for step in count() if ticks is None else range(ticks):
        while (now := time.time_ns() // 1000) < due and not stop.is_set():
            stop.wait((due - now) / SECOND)
        if stop.is_set():
            return
        due = (now // length + 1) * length
        yield readings_at(scene, step, now)


def feed_topic(
    settings: BrokerSettings, partitions: int | None, readings: Iterable[pa.Table], stop: Event, *, patient: bool
) -> int:
    """Returns how many readings the broker acknowledged. A patient feed waits out a broker that is away."""
    client, sent = open_client(settings), 0
    tables = iter(readings)
    while not stop.is_set():
        try:
            client.check()
            client.ensure_topic(settings.topic, partitions)
            with closing(client.producer()) as producer:
                for table in tables:
                    for part in table.to_batches(_MESSAGES_AT_ONCE):
                        producer.send(settings.topic, part["device_id"], json_objects(part))
                    producer.flush()
                    sent += len(table)
            break
        except BrokerUnavailable as error:
            if not patient:
                raise
            _log.warning("%s Trying again.", error)
            stop.wait(_SECONDS_BETWEEN_TRIES)
    return sent
