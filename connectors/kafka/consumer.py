"""What we need of a consumer. It belongs to one thread, and does not reach the network before its first call."""

import time
from abc import ABC, abstractmethod
from base64 import urlsafe_b64encode
from collections.abc import Callable, Collection
from typing import Literal, NamedTuple, TypeVar

from ...schemas.records import Records
from .errors import BrokerUnavailable

CALL_SECONDS = 5
# A fetch brings a larger batch whole, so these bound the prefetch but not a message's size.
PARTITION_FETCH_BYTES = 512 * 1024
FETCH_BYTES = 8 * 1024 * 1024

# A leader epoch counts a partition's changes of leader. Some services that speak Kafka's protocol have none.
NO_EPOCH = -1

When = Literal["earliest", "latest"] | int
_Answer = TypeVar("_Answer")


class Replicas(NamedTuple):
    has_leader: bool
    in_sync: int
    total: int


class Topic(NamedTuple):
    # As Kafka's tools print it. A topic that is made again gets another. None before Kafka 2.8, or with no such topic.
    id: str | None
    partitions: dict[int, Replicas]


class Offset(NamedTuple):
    offset: int
    epoch: int


def topic_id(uuid: bytes) -> str | None:
    return urlsafe_b64encode(uuid).decode().rstrip("=") if any(uuid) else None


def _patiently(ask: Callable[[], _Answer]) -> _Answer:
    """A new partition's leader, or a group's coordinator, turns requests away for a moment."""
    deadline = time.monotonic() + CALL_SECONDS / 2
    while True:
        try:
            return ask()
        except BrokerUnavailable:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


class Consumer(ABC):
    """Reads committed messages of one topic. It joins no group, and never creates, commits or resets by itself."""

    @abstractmethod
    def describe(self) -> Topic:
        """Fresh from a broker; without partitions if there is no such topic."""

    def partitions(self) -> list[int]:
        return sorted(self.describe().partitions)

    @abstractmethod
    def setting(self, name: str) -> str | None:
        """One of the topic's settings, or None if the cluster will not say."""

    def ends(self, partitions: Collection[int]) -> dict[int, int]:
        """The last stable offsets, asked on a connection that no fetch holds up."""
        return self._bare_offsets(partitions, "latest")

    def highs(self, partitions: Collection[int]) -> dict[int, Offset]:
        """The high watermarks, which lie past the ends while a transaction is open, with the leaders' epochs."""
        return _patiently(lambda: self._offsets(partitions, "latest", committed=False))

    def bounds(self, partitions: Collection[int]) -> dict[int, tuple[int, int]]:
        """The oldest offsets that retention has left, and the ends."""
        firsts, ends = self._bare_offsets(partitions, "earliest"), self.ends(partitions)
        return {partition: (firsts[partition], ends[partition]) for partition in firsts}

    def offsets_at(self, partitions: Collection[int], time_us: int) -> dict[int, int]:
        """The first offsets stamped at or after the time, or the end where nothing is that new."""
        # Ends first, so that a message which arrives in between is not passed over.
        ends = self.ends(partitions)
        found = self._bare_offsets(partitions, max(-(-int(time_us) // 1000), 0))
        return {partition: offset if offset >= 0 else ends[partition] for partition, offset in found.items()}

    def _bare_offsets(self, partitions: Collection[int], when: When) -> dict[int, int]:
        return {number: found.offset for number, found in _patiently(lambda: self._offsets(partitions, when)).items()}

    @abstractmethod
    def _offsets(self, partitions: Collection[int], when: When, committed: bool = True) -> dict[int, Offset]:
        """For a time in milliseconds, an offset is negative where nothing is that new."""

    @abstractmethod
    def divergence(self, partition: int, read_to: Offset) -> int:
        """How far the log is still the one that was read to this offset, under leaders up to this epoch.

        That is `read_to.offset`, unless the log ends before it or a later leader has written before it.
        """

    @abstractmethod
    def assign(self, offsets: dict[int, int]) -> None:
        """Adds these partitions, or moves them. The others go on as they were."""

    @abstractmethod
    def pause(self, partitions: set[int]) -> None:
        """Exactly these are paused from now on."""

    @abstractmethod
    def poll(self, timeout: float, limit: int) -> list[Records]:
        """At most `limit` messages, with one entry for each partition. An outage gives nothing, and no error."""

    @abstractmethod
    def position(self, partition: int) -> int:
        """The offset after all that polls have returned or passed over, such as aborted messages. Never blocks."""

    @abstractmethod
    def epoch(self, partition: int) -> int:
        """The epoch of the leader that wrote the last message which the last poll returned of this partition."""

    def commit(self, offsets: dict[int, int]) -> None:
        """Reports offsets to the consumer group."""
        if offsets:
            _patiently(lambda: self._commit(offsets))

    @abstractmethod
    def _commit(self, offsets: dict[int, int]) -> None: ...

    @abstractmethod
    def close(self) -> None: ...
