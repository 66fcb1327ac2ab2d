"""The producer on kafka-python, which is handed whole batches in place of records.

The library still numbers batches for idempotence, compresses them, finds leaders and retries.
"""

# pyright bundles stubs for kafka-python 2, which lack what 3 has added.
# pyright: reportAttributeAccessIssue=false, reportArgumentType=false

import random
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from kafka import KafkaProducer, TopicPartition, errors
from kafka.producer.producer_batch import ProducerBatch
from kafka.record.memory_records import MemoryRecordsBuilder

from ..client import Client
from ..consumer import CALL_SECONDS
from ..producer import (
    DELIVERY_SECONDS,
    LIBRARY_TIMEOUT_MS,
    SEND_BUFFER_BYTES,
    Column,
    Producer,
    binary,
)
from . import wire
from .python_network import explained, start, with_reason

_CONFIG = {
    "batch_size": 256 * 1024,
    # Azure Event Hubs hangs up on a request above 1,046,528 bytes. A larger message still goes, by itself.
    "max_request_size": 960_000,
    "max_block_ms": CALL_SECONDS * 1000,
    "request_timeout_ms": DELIVERY_SECONDS * 500,
    "delivery_timeout_ms": LIBRARY_TIMEOUT_MS,
    "allow_auto_create_topics": False,
    # Keeps the order even if idempotence is switched off.
    "max_in_flight_requests_per_connection": 1,
}


class PythonProducer(Producer):
    def __init__(self, client: Client) -> None:
        super().__init__(client.consumer)
        self._client = client
        self._sender: Any = None
        self._unconfirmed: deque[tuple[ProducerBatch, int]] = deque()
        self._buffered = 0
        self._described: set[str] = set()
        self._written: dict[tuple[str, int], int] = {}

    def send(self, topic: str, keys: Column, values: Column, partition: int | None = None) -> None:
        if len(keys) != len(values):
            raise ValueError("each key needs a value")
        if not len(keys):
            return
        key_column, value_column = binary(keys), binary(values)
        with self._guarded(f"take messages for {topic}"):
            self._sender = self._sender or self._start()
            if topic not in self._described:
                # A throttled connection carries no question about a topic either.
                self._confirm(leave=0)
                time.sleep(self._pause())
                self._described.add(topic)
            count = len(self._sender.partitions_for(topic))
            if partition is None and count > 1:
                places = wire.place(key_column, count, random.randrange(count))
            else:
                places = np.full(len(keys), partition or 0)
            size = self._sender.config["batch_size"]
            for place in np.flatnonzero(np.bincount(places)):
                for body, records in wire.encode(key_column, value_column, np.flatnonzero(places == place), size):
                    self._confirm(leave=SEND_BUFFER_BYTES)
                    self._enqueue(TopicPartition(topic, int(place)), body, records)

    def _enqueue(self, partition: TopicPartition, body: memoryview, count: int) -> None:
        records = MemoryRecordsBuilder(2, self._sender.config["compression_attrs"], len(body), offset=count)
        builder: Any = records._builder
        builder._buffer += body
        builder._num_records, builder._last_offset = count, count - 1
        builder._first_timestamp = builder._max_timestamp = time.time_ns() // 1_000_000
        batch, queue = ProducerBatch(partition, records), self._sender._accumulator
        with queue._tp_lock(partition):
            queue._incomplete.add(batch)
            queue._batches[partition].append(batch)
        self._unconfirmed.append((batch, len(body)))
        self._buffered += len(body)
        self._sender._sender.wakeup()

    def _start(self) -> Any:
        sender = start(self._client, KafkaProducer, _CONFIG)
        # Splitting a batch that is too large needs a future for each record.
        sender._sender._can_split = lambda *_: False
        # Its thread would spin for as long as a broker is throttling.
        network = sender._sender._client
        delay = network.connection_delay
        network.connection_delay = lambda node: max(delay(node), min(network.throttle_delay(node), 50))
        return sender

    def _pause(self) -> float:
        """The seconds for which a quota still keeps some broker from hearing us."""
        network = self._sender._sender._client
        seconds = max(map(network.throttle_delay, list(network._manager._conns)), default=0) / 1000
        self.patience.note_throttle(seconds)
        return seconds

    def _is_answered(self, batch: ProducerBatch) -> bool:
        answered = batch.produce_future.wait(0.1)
        self._pause()
        return answered

    def _confirm(self, leave: int) -> None:
        """Waits until at most `leave` bytes are unconfirmed."""
        while self._unconfirmed and (self._buffered > leave or self._unconfirmed[0][0].is_done):
            batch, size = self._unconfirmed.popleft()
            self._buffered -= size
            seconds = min(DELIVERY_SECONDS, self._sender.config["delivery_timeout_ms"] / 1000)
            if not self.patience.wait(partial(self._is_answered, batch), seconds):
                raise errors.KafkaTimeoutError("messages were not acknowledged in time")
            outcome: Any = batch.produce_future.value
            first_offset, _, error_of = outcome
            if error_of is not None:
                raise with_reason(error_of(0))
            self._written[tuple(batch.topic_partition)] = first_offset + batch.record_count

    def flush(self) -> dict[tuple[str, int], int]:
        topics = sorted({batch.topic_partition.topic for batch, _ in self._unconfirmed})
        with self._guarded(f"take messages for {', '.join(topics)}"):
            self._confirm(leave=0)
        written, self._written = self._written, {}
        return written

    @contextmanager
    def _guarded(self, doing: str) -> Iterator[None]:
        """After a failure nothing queued behind it may still go out, or a later message would overtake it."""
        with explained(self._client, doing):
            try:
                yield
            except errors.KafkaError:
                self._stop()
                raise

    def _stop(self) -> None:
        if self._sender is not None:
            self._sender._sender.force_close()
            with suppress(errors.KafkaError):
                self._sender.close(timeout=0)
            self._sender._closed = True
        self._sender, self._buffered, self._written, self._described = None, 0, {}, set()
        self._unconfirmed.clear()

    def close(self) -> None:
        self._stop()
        super().close()
