"""The consumer on confluent-kafka."""

import struct
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from operator import itemgetter
from typing import Any

import confluent_kafka as confluent
import numpy as np
import pyarrow as pa
from confluent_kafka import IsolationLevel, KafkaError, KafkaException, Message, TopicCollection, TopicPartition
from confluent_kafka.admin import ConfigResource, OffsetSpec  # pyright: ignore[reportPrivateImportUsage]

from ....schemas.records import Header, Records
from ..client import Client
from ..consumer import (
    CALL_SECONDS,
    FETCH_BYTES,
    NO_EPOCH,
    PARTITION_FETCH_BYTES,
    Consumer,
    Offset,
    Replicas,
    Topic,
    When,
    topic_id,
)
from ..errors import BrokerUnavailable, OffsetOutOfRange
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
# For a look at one message. A fetch still brings a whole batch.
_PROBING = {
    "isolation.level": "read_uncommitted",
    "max.partition.fetch.bytes": 1024,
    "queued.min.messages": 1,
    "fetch.wait.max.ms": 5,
}
_KEPT_HEADERS = frozenset(Header)
_OUT_OF_RANGE = KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION

# Fewer than set off Python's garbage collector, which otherwise costs three times as much as all the rest.
_AT_ONCE = 400


def _or_no_epoch(epoch: int | None) -> int:
    return NO_EPOCH if epoch is None else epoch


def first_of_later_epoch(first_from: Callable[[int], Offset | None], first: int, end: int, epoch: int) -> int:
    """The first offset before `end` that holds a message of a later epoch, or else `end`.

    `first_from` gives the first message at or after an offset, if any. Compaction and transactions leave gaps. Epochs
    only rise along a log, and the answer is mostly near the end, so the search goes back in growing steps, then halves.
    """
    low, high, step, answer = first, end, 1, end
    while low < high:
        offset = max(high - step, (low + high) // 2)
        found = first_from(offset)
        if found is not None and found.epoch <= epoch:
            low = found.offset + 1
        else:
            high, step, answer = offset, 2 * step, answer if found is None else min(answer, found.offset)
    return answer


class _Columns:
    def __init__(self) -> None:
        self.offsets: list[Any] = []
        self.notices: list[Message] = []
        self.last: dict[Any, Message] = {}
        self._partitions: list[Any] = []
        self._times: list[int] = []
        self._keys: list[Any] = []
        self._values: list[Any] = []
        self._headers: dict[str, dict[int, Any]] = defaultdict(dict)

    def add(self, polled: list[Message]) -> bool:
        """Says whether there was anything."""
        messages = polled
        if any(map(Message.error, polled)):
            self.notices += [message for message in polled if message.error()]
            messages = [message for message in polled if not message.error()]
        headers: list[Any] = list(map(Message.headers, messages))
        if any(headers):
            for row, pairs in enumerate(headers, len(self.offsets)):
                for name, value in pairs or ():
                    if name in _KEPT_HEADERS:
                        self._headers[name][row] = value
        partitions = list(map(Message.partition, messages))
        self._partitions += partitions
        self.last.update(zip(partitions, messages, strict=True))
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

        def headers(rows: np.ndarray) -> dict[str, pa.Array]:
            return {name: pa.array(map(one.get, rows.tolist()), pa.binary()) for name, one in self._headers.items()}

        return [
            Records(topic, place, offsets[rows], times[rows], keys.take(rows), values.take(rows), headers(rows))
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
        self._prober: Handle | None = None
        self._answers: list[Any] = []
        self._epochs: dict[int, int] = {}
        self._positions: dict[int, int] = {}
        self._assigned: set[int] = set()
        self._paused: set[int] = set()
        self._failed: dict[int, KafkaError] = {}

    @contextmanager
    def _asking(self, doing: str) -> Iterator[Any]:
        """An outage drops the connections with all they have learnt, so the next call finds the cluster afresh."""
        self._admin = self._admin or start_admin(self._client)
        try:
            with self._admin.asking(doing) as admin:
                admin.poll(0)
                yield admin
        except BrokerUnavailable:
            self._admin = None
            raise

    def describe(self) -> Topic:
        with self._asking(f"describe {self._topic}") as admin:
            answer = admin.describe_topics(TopicCollection([self._topic]), request_timeout=CALL_SECONDS)[self._topic]
            if (error := answer.exception()) and error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                return Topic(None, {})
            topic = answer.result()
        self._client.remember(
            (node.id, node.host, node.port) for here in topic.partitions for node in here.isr if node.host
        )
        uuid = struct.pack(
            ">qq", topic.topic_id.get_most_significant_bits(), topic.topic_id.get_least_significant_bits()
        )
        partitions = {
            here.id: Replicas(here.leader is not None and here.leader.id >= 0, len(here.isr), len(here.replicas))
            for here in topic.partitions
        }
        return Topic(topic_id(uuid), partitions)

    def setting(self, name: str) -> str | None:
        with self._asking(f"describe {self._topic}") as admin:
            wanted = ConfigResource("topic", self._topic)
            (answer,) = admin.describe_configs([wanted], request_timeout=CALL_SECONDS).values()
            if (error := answer.exception()) and not is_passing(error.args[0]):
                return None
            return getattr(answer.result().get(name), "value", None)

    def _offsets(self, partitions: Collection[int], when: When, committed: bool = True) -> dict[int, Offset]:
        if not partitions:
            return {}
        with self._asking(f"list the offsets of {self._topic}") as admin:
            spec = OffsetSpec.for_timestamp(when) if isinstance(when, int) else getattr(OffsetSpec, when)()
            wanted = {TopicPartition(self._topic, int(partition)): spec for partition in partitions}
            isolation = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
            answers = admin.list_offsets(wanted, isolation_level=isolation, request_timeout=CALL_SECONDS)
            found = {name.partition: answer.result() for name, answer in answers.items()}
            # For a partition whose leader did not answer, librdkafka can report success and no offset.
            if not isinstance(when, int) and any(here.offset < 0 for here in found.values()):
                raise KafkaException(KafkaError(KafkaError.LEADER_NOT_AVAILABLE))
        return {partition: Offset(here.offset, _or_no_epoch(here.leader_epoch)) for partition, here in found.items()}

    def divergence(self, partition: int, read_to: Offset) -> int:
        """librdkafka has no call for this, so the messages themselves are asked."""
        first = self._bare_offsets([partition], "earliest")[partition]
        end = min(read_to.offset, self.highs([partition])[partition].offset)
        return first_of_later_epoch(partial(self._first_from, partition), first, end, read_to.epoch)

    def _first_from(self, partition: int, offset: int) -> Offset | None:
        self._prober = self._prober or self._start(_CONFIG | _PROBING)
        deadline = time.monotonic() + CALL_SECONDS
        with self._prober.asking(f"let us read {self._topic}") as prober:
            prober.assign(self._named({partition: offset}))
            try:
                while time.monotonic() < deadline:
                    if (message := prober.poll(0.1)) is None:
                        continue
                    if not (error := message.error()):
                        return Offset(message.offset(), _or_no_epoch(message.leader_epoch()))
                    if error.code() == KafkaError._PARTITION_EOF:
                        return None
                    if not is_passing(error) and error.code() not in _OUT_OF_RANGE:
                        raise KafkaException(error)
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            finally:
                prober.unassign()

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

    def epoch(self, partition: int) -> int:
        return self._epochs[partition]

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
            self._epochs[records.partition] = _or_no_epoch(columns.last[records.partition].leader_epoch())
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
        if error.code() in _OUT_OF_RANGE:
            raise OffsetOutOfRange(self._topic, partition)
        raise self._client.refused(f"let us read {self._topic}", error.str())

    def _unassign(self, partitions: Collection[int]) -> None:
        if self._fetcher and (leaving := self._assigned.intersection(partitions)):
            self._fetcher.native.incremental_unassign(self._named(dict.fromkeys(leaving, 0)))
            self._assigned -= leaving

    def _named(self, offsets: dict[int, int]) -> list[TopicPartition]:
        return [TopicPartition(self._topic, int(partition), int(offset)) for partition, offset in offsets.items()]

    def close(self) -> None:
        for reading in filter(None, (self._fetcher, self._prober)):
            reading.native.close()
        self._admin = self._fetcher = self._prober = self._committer = None
        self._assigned.clear()
