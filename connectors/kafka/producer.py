"""What we need of a Kafka producer, as one interface over two client libraries."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import pyarrow as pa

from .consumer import Consumer

DELIVERY_SECONDS = 20
SEND_BUFFER_BYTES = 16 * 1024 * 1024
LARGEST_MESSAGE_BYTES = 64 * 1024 * 1024

Column = Sequence[bytes | None] | pa.Array


class Producer(ABC):
    """After an error, what was not flushed may or may not have arrived, and the producer can be used again."""

    def __init__(self, open_consumer: Callable[[str], Consumer]) -> None:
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
        """Drops what was not flushed."""
        while self._consumers:
            self._consumers.popitem()[1].close()


def binary(column: Column) -> pa.Array:
    whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    return whole.cast(pa.large_binary()) if isinstance(whole, pa.Array) else pa.array(whole, pa.large_binary())
