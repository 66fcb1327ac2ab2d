"""Reads a topic one partition at a time, up to given offsets, for readers that must choose the order."""

import logging
import time
from collections import deque
from collections.abc import Iterator

from .consumer import Consumer
from .errors import OffsetOutOfRange

_POLL_MESSAGES = 20_000
_FAR = 5 * _POLL_MESSAGES
_QUIET_SECONDS = 2


class Cursor:
    """Starts at the oldest messages. After an error it goes on from where it was."""

    def __init__(self, consumer: Consumer, topic: str) -> None:
        self.topic = topic
        self._consumer = consumer
        self._polled: dict[int, deque[tuple[int, bytes | None, bytes | None]]] = {}

    def ends(self) -> dict[int, int]:
        """Of every partition that there is now; empty if there is no such topic."""
        partitions = self._consumer.partitions()
        if added := set(partitions) - self._polled.keys():
            self.move({partition: first for partition, (first, _) in self._consumer.bounds(added).items()})
        return self._consumer.ends(partitions)

    def move(self, offsets: dict[int, int]) -> None:
        self._consumer.assign(offsets)
        for partition in offsets:
            self._polled.setdefault(partition, deque()).clear()

    def rewind(self, distance: int | None = None) -> bool:
        """Moves to this many offsets before each end, or to the start. Says whether all that is kept lies ahead."""
        bounds = self._consumer.bounds(self._consumer.partitions())
        starts = {
            partition: first if distance is None else max(first, end - distance)
            for partition, (first, end) in bounds.items()
        }
        self.move(starts)
        return all(starts[partition] == first for partition, (first, _) in bounds.items())

    def skip_to(self, partition: int, offset: int) -> None:
        """Passes over some or all of what lies before the offset, if that is much."""
        if (partition in self._polled or partition in self.ends()) and offset - self.position(partition) > _FAR:
            self.move({partition: offset - _POLL_MESSAGES})

    def position(self, partition: int) -> int:
        polled = self._polled[partition]
        return polled[0][0] if polled else self._consumer.position(partition)

    def take(self, partition: int, end: int) -> Iterator[tuple[bytes | None, bytes | None]]:
        """Keys and values up to this offset, or to the partition's end if that comes first."""
        if partition not in self._polled and partition not in self.ends():
            return
        heard = time.monotonic()
        while self.position(partition) < end:
            polled = self._polled[partition]
            if not polled:
                self._poll()
            while polled and polled[0][0] < end:
                yield polled.popleft()[1:]
                heard = time.monotonic()
            # A poll is silent in an outage, whereas this raises.
            if time.monotonic() - heard > _QUIET_SECONDS:
                end, heard = min(end, self.ends().get(partition, 0)), time.monotonic()

    def _poll(self) -> None:
        self._consumer.pause({partition for partition, polled in self._polled.items() if len(polled) >= _POLL_MESSAGES})
        try:
            for records in self._consumer.poll(0.1, _POLL_MESSAGES):
                columns = records.offsets.tolist(), records.keys.to_pylist(), records.values.to_pylist()
                self._polled[records.partition].extend(zip(*columns, strict=True))
        except OffsetOutOfRange as error:
            logging.getLogger(__name__).warning("%s Going on from the oldest message.", error)
            self._consumer.assign({error.partition: self._consumer.bounds([error.partition])[error.partition][0]})

    def close(self) -> None:
        self._consumer.close()
