"""The consumer on confluent-kafka."""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from operator import itemgetter
from typing import Any

import confluent_kafka as confluent
import numpy as np
import pyarrow as pa
from confluent_kafka import IsolationLevel, KafkaError, KafkaException, Message, TopicPartition
from confluent_kafka.admin import OffsetSpec  # pyright: ignore[reportPrivateImportUsage]

from ....schemas.records import Records
from ..client import Client
from ..consumer import CALL_SECONDS, FETCH_BYTES, PARTITION_FETCH_BYTES, Consumer, When
from ..errors import OffsetOutOfRange
from .confluent_network import Handle, is_passing, start_admin

_CONFIG = {
    "isolation.level": "read_committed",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",
    "enable.partition.eof": True,
    "check.crcs": True,
    "max.partition.fetch.bytes": PARTITION_FETCH_BYTES,
    "fetch.max.bytes": FETCH_BYTES,
    "queued.min.messages": 50_000,
    "queued.max.messages.kbytes": FETCH_BYTES // 1024,
    # The default leaves a full queue alone for a second, long after it has been emptied.
    "fetch.queue.backoff.ms": 5,
    "fetch.wait.max.ms": 100,
}

# Fewer than set off Python's garbage collector, which otherwise costs three times as much as all the rest.
_AT_ONCE = 400


class _Columns:
    def __init__(self) -> None:
        self.offsets: list[Any] = []
        self.notices: list[Message] = []
        self._partitions: list[Any] = []
        self._times: list[int] = []
        self._keys: list[Any] = []
        self._values: list[Any] = []

    def add(self, polled: list[Message]) -> bool:
        """Says whether there was anything."""
        messages = polled
        if any(map(Message.error, polled)):
            self.notices += [message for message in polled if message.error()]
            messages = [message for message in polled if not message.error()]
        self._partitions += map(Message.partition, messages)
        self.offsets += map(Message.offset, messages)
        self._times += map(itemgetter(1), map(Message.timestamp, messages))
        self._keys += map(Message.key, messages)
        self._values += map(Message.value, messages)
        return bool(polled)

    def by_partition(self, topic: str) -> list[Records]:
        if not self.offsets:
            return []
        numbers = self._partitions, self.offsets, self._times
        partitions, offsets, times = (np.fromiter(column, np.int64, len(column)) for column in numbers)
        keys, values = pa.array(self._keys, pa.binary()), pa.array(self._values, pa.binary())
        places = (
            (int(place), np.flatnonzero(partitions == place)) for place in np.flatnonzero(np.bincount(partitions))
        )
        return [
            Records(topic, place, offsets[rows], times[rows], keys.take(rows), values.take(rows))
            for place, rows in places
        ]


class ConfluentConsumer(Consumer):
    def __init__(self, client: Client, topic: str, group: str | None) -> None:
        self._client = client
        self._topic = topic
        self._group = group or "spacefluid"
        self._admin: Handle | None = None
        self._fetcher: Handle | None = None
        self._committer: Handle | None = None
        self._answers: list[Any] = []
        self._positions: dict[int, int] = {}
        self._assigned: set[int] = set()
        self._paused: set[int] = set()
        self._failed: dict[int, KafkaError] = {}

    @contextmanager
    def _asking(self, doing: str) -> Iterator[Any]:
        self._admin = self._admin or start_admin(self._client)
        with self._admin.asking(doing) as admin:
            admin.poll(0)
            yield admin

    def partitions(self) -> list[int]:
        with self._asking(f"describe {self._topic}") as admin:
            topic = admin.list_topics(self._topic, timeout=CALL_SECONDS).topics[self._topic]
            if topic.error and topic.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise KafkaException(topic.error)
        return sorted(topic.partitions)

    def _offsets(self, partitions: Collection[int], when: When, committed: bool = True) -> dict[int, int]:
        if not partitions:
            return {}
        with self._asking(f"list the offsets of {self._topic}") as admin:
            spec = OffsetSpec.for_timestamp(when) if isinstance(when, int) else getattr(OffsetSpec, when)()
            wanted = {TopicPartition(self._topic, int(partition)): spec for partition in partitions}
            isolation = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
            found = admin.list_offsets(wanted, isolation_level=isolation, request_timeout=CALL_SECONDS)
            return {name.partition: answer.result().offset for name, answer in found.items()}

    def _commit(self, offsets: dict[int, int]) -> None:
        # Not through the admin client, which aborts the process if the coordinator restarts amid a request
        # (https://github.com/confluentinc/librdkafka/issues/4605).
        if self._committer is None:
            self._answers = answers = []
            self._committer = self._start({"enable.auto.commit": False, "on_commit": lambda *got: answers.append(got)})
        handle, deadline = self._committer, time.monotonic() + CALL_SECONDS
        with handle.asking(f"store the offsets of group {self._group}") as committer:
            # A synchronous commit, like close(), would wait for as long as the outage lasts.
            committer.commit(offsets=self._named(offsets), asynchronous=True)
            while not self._answers:
                if time.monotonic() > deadline:
                    self._committer = None
                    raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
                committer.poll(0.01)
            failure, partitions = self._answers.pop()
            for error in filter(None, (failure, *(partition.error for partition in partitions))):
                raise KafkaException(error)

    def _start(self, config: dict[str, Any]) -> Handle:
        return Handle(self._client, confluent.Consumer, config | {"group.id": self._group})

    def assign(self, offsets: dict[int, int]) -> None:
        self._unassign(offsets.keys())
        for partition, offset in offsets.items():
            self._positions[int(partition)] = int(offset)
            self._failed.pop(partition, None)

    def pause(self, partitions: set[int]) -> None:
        # Pausing in librdkafka drops the prefetch too, but resumes from an offset of its own.
        self._paused = set(partitions)

    def position(self, partition: int) -> int:
        return self._positions[partition]

    def poll(self, timeout: float, limit: int) -> list[Records]:
        for partition, error in self._failed.items():
            self._raise(partition, error)
        self._fetcher = self._fetcher or self._start(_CONFIG)
        with self._fetcher.asking(f"let us read {self._topic}") as fetcher:
            self._unassign(self._paused)
            if added := self._positions.keys() - self._paused - self._assigned:
                fetcher.incremental_assign(self._named({partition: self._positions[partition] for partition in added}))
                self._assigned |= added
            columns = _Columns()
            while (left := limit - len(columns.offsets)) and columns.add(fetcher.consume(min(left, _AT_ONCE), 0)):
                pass
            # consume() would wait until it has all that it was asked for.
            if not columns.offsets and not columns.notices and (first := fetcher.poll(timeout)) is not None:
                columns.add([first])
        polled = columns.by_partition(self._topic)
        for records in polled:
            self._positions[records.partition] = int(records.offsets[-1]) + 1
        for notice in columns.notices:
            self._heed(notice)
        for passed in fetcher.position(self._named(dict.fromkeys(self._assigned, 0))):
            self._positions[passed.partition] = max(self._positions[passed.partition], passed.offset)
        return polled

    def _heed(self, notice: Any) -> None:
        """An error is raised by the next poll, so that the messages beside it are not lost."""
        partition, error = notice.partition(), notice.error()
        if error.code() == KafkaError._PARTITION_EOF:
            self._positions[partition] = max(self._positions[partition], notice.offset())
        elif not is_passing(error):
            self._failed[partition] = error

    def _raise(self, partition: int, error: KafkaError) -> None:
        if error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION):
            raise OffsetOutOfRange(self._topic, partition)
        raise self._client.refused(f"let us read {self._topic}", error.str())

    def _unassign(self, partitions: Collection[int]) -> None:
        if self._fetcher and (leaving := self._assigned.intersection(partitions)):
            self._fetcher.native.incremental_unassign(self._named(dict.fromkeys(leaving, 0)))
            self._assigned -= leaving

    def _named(self, offsets: dict[int, int]) -> list[TopicPartition]:
        return [TopicPartition(self._topic, int(partition), int(offset)) for partition, offset in offsets.items()]

    def close(self) -> None:
        if self._fetcher:
            self._fetcher.native.close()
        self._admin = self._fetcher = self._committer = None
        self._assigned.clear()
