"""What we need of a Kafka producer, as one interface over two client libraries."""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa

from .consumer import Consumer

DELIVERY_SECONDS = 20
# The libraries give a message up by its age, even while a quota lets others through. `Patience` decides instead.
LIBRARY_TIMEOUT_MS = 7 * 86_400_000
SEND_BUFFER_BYTES = 16 * 1024 * 1024
LARGEST_MESSAGE_BYTES = 64 * 1024 * 1024

_SECONDS_BETWEEN_WARNINGS = 60
_SECONDS_BETWEEN_THROTTLES = 5

Column = Sequence[bytes | None] | pa.Array


class Patience:
    """Gives up on a broker that is silent, but not during the pause that a quota imposes."""

    def __init__(self) -> None:
        self._paused_until = self._warned_at = -math.inf

    @property
    def throttled(self) -> bool:
        return time.monotonic() < self._paused_until + _SECONDS_BETWEEN_THROTTLES

    def note_throttle(self, seconds: float) -> None:
        if seconds > 0:
            now = time.monotonic()
            self._paused_until = max(self._paused_until, now + seconds)
            if now - self._warned_at > _SECONDS_BETWEEN_WARNINGS:
                self._warned_at = now
                logging.getLogger(__name__).warning("A Kafka quota throttles this client; sending at its pace.")

    def wait(self, advanced: Callable[[], bool], seconds: float = DELIVERY_SECONDS) -> bool:
        """`advanced` blocks for a moment, and says whether Kafka has answered. False if it never does."""
        began = time.monotonic()
        while not advanced():
            if time.monotonic() > max(began, self._paused_until) + seconds:
                return False
        return True


class Producer(ABC):
    """Waits out a quota however long it takes, and never creates a topic.

    After an error, what was not flushed may or may not have arrived, and the producer can be used again.
    """

    def __init__(self, open_consumer: Callable[[str], Consumer]) -> None:
        self.patience = Patience()
        self._open_consumer = open_consumer
        self._consumers: dict[str, Consumer] = {}
        self._counts: dict[str, int] = {}

    @abstractmethod
    def send(self, topic: str, keys: Column, values: Column, partition: int | None = None) -> None:
        """Keeps each key's order, and places keys as the Java client does. Waits while the buffer is full."""

    @abstractmethod
    def flush(self) -> dict[tuple[str, int], int]:
        """The next offset of each partition written since the last flush. Raises unless all was delivered."""

    def partition_count(self, topic: str) -> int:
        """As it was at the first call."""
        if not self._counts.get(topic):
            self._counts[topic] = len(self.consumer(topic).partitions())
        return self._counts[topic]

    def consumer(self, topic: str) -> Consumer:
        """For looking at a topic that this producer writes. It is closed with the producer."""
        if topic not in self._consumers:
            self._consumers[topic] = self._open_consumer(topic)
        return self._consumers[topic]

    def close(self) -> None:
        """Drops what was not flushed, and all that it has learnt. It connects again if it is used."""
        self._counts.clear()
        while self._consumers:
            self._consumers.popitem()[1].close()


def binary(column: Column) -> pa.Array:
    given: Any = column
    whole = given.combine_chunks() if isinstance(given, pa.ChunkedArray) else given
    return whole.cast(pa.large_binary()) if isinstance(whole, pa.Array) else pa.array(whole, pa.large_binary())
