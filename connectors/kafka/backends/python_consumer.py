"""The consumer on kafka-python, which hands over whole batches in place of records.

The library still finds leaders, fetches, reconnects and keeps the fetch position. Its position runs ahead of ours
by what waits in `_fetched`. Nothing more is taken from it while an unpaused partition has something waiting, so a
partition holds two fetches at most: one here, and one that the library has fetched ahead.
"""

# pyright bundles stubs for kafka-python 2, which lack what 3 has added.
# pyright: reportAttributeAccessIssue=false, reportArgumentType=false

from collections import defaultdict, deque
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition, errors
from kafka.admin import ConfigResource
from kafka.consumer.fetcher import Fetcher
from kafka.protocol.consumer import OffsetForLeaderEpochRequest, OffsetSpec

from ....schemas.errors import SpacefluidError
from ....schemas.records import Records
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
from . import wire
from .python_network import explained, start, start_admin

_CONFIG = {
    "isolation_level": "read_committed",
    "enable_auto_commit": False,
    "auto_offset_reset": "none",
    "allow_auto_create_topics": False,
    "max_partition_fetch_bytes": PARTITION_FETCH_BYTES,
    "fetch_max_bytes": FETCH_BYTES,
    # A resumed partition waits behind a parked fetch for this long at most.
    "fetch_max_wait_ms": 100,
    "retry_backoff_ms": 20,
    "request_timeout_ms": 3 * CALL_SECONDS * 1000,
}
# Compressed batches are opened only this far ahead.
_DECODE_BYTES = 4 * 1024 * 1024


class _Fetched(NamedTuple):
    # The library drops what lies before the position by this attribute.
    offset: int
    batch: Any


class _WholeBatches(Fetcher.PartitionRecords):
    def _unpack_records(self, tp: TopicPartition, records: Any, *_: Any) -> Iterator[_Fetched]:  # pyright: ignore[reportIncompatibleMethodOverride]
        try:
            yield from self._committed(tp, records)
        finally:
            # After an error too, or the library's next poll would spin for ever.
            self.drain()

    def _committed(self, tp: TopicPartition, records: Any) -> Iterator[_Fetched]:
        for batch in records:
            if batch.magic != 2:
                raise SpacefluidError(f"{tp.topic} holds messages older than Kafka 0.11; use --client confluent.")
            if self.check_crcs and not batch.validate_crc():
                raise errors.CorruptRecordError(f"the batch at offset {batch.base_offset} fails its checksum")
            self._consume_aborted_transactions_up_to(batch.last_offset)
            self.leader_epoch = batch.leader_epoch
            self.next_fetch_offset = max(self.next_fetch_offset, batch.next_offset)
            self.bytes_read += batch.size_in_bytes
            if batch.is_control_batch:
                # A marker of either kind ends the producer's transaction.
                self.aborted_producer_ids.discard(batch.producer_id)
            elif batch.records_count and not self._is_batch_aborted(batch):
                yield _Fetched(batch.last_offset, batch)


class PythonConsumer(Consumer):
    def __init__(self, client: Client, topic: str, group: str | None) -> None:
        self._client = client
        self._topic = topic
        self._group = group
        self._admin: Any = None
        self._fetcher: Any = None
        self._positions: dict[int, int] = {}
        self._moved: set[int] = set()
        self._paused: set[int] = set()
        self._fetched: defaultdict[int, deque[_Fetched]] = defaultdict(deque)
        self._decoded: dict[int, Records] = {}
        # Of the batches that were decoded last: each one's last offset, and its leader's epoch.
        self._epochs: dict[int, list[Offset]] = {}

    def describe(self) -> Topic:
        with self._asking(f"describe {self._topic}") as admin:
            topic = self._metadata(admin)
        partitions = {
            here["partition_index"]: Replicas(
                here["leader_id"] >= 0, len(here["isr_nodes"]), len(here["replica_nodes"])
            )
            for here in topic["partitions"]
        }
        return Topic(topic_id(UUID(str(topic["topic_id"])).bytes) if topic.get("topic_id") else None, partitions)

    def _metadata(self, admin: Any) -> dict[str, Any]:
        (topic,) = admin.describe_topics([self._topic])
        error = errors.for_code(topic["error_code"])
        if error not in (errors.NoError, errors.UnknownTopicOrPartitionError):
            raise error()
        return topic

    def setting(self, name: str) -> str | None:
        with self._asking(f"describe {self._topic}") as admin, suppress(errors.IncompatibleBrokerVersion):
            found = admin.describe_configs([ConfigResource("topic", self._topic, [name])], config_filter="all")
            # The library drops a refusal, and leaves the setting out.
            return found["topic"][self._topic].get(name, {}).get("value")

    def _offsets(self, partitions: Collection[int], when: When, committed: bool = True) -> dict[int, Offset]:
        spec = when if isinstance(when, int) else OffsetSpec[when.upper()]
        wanted = {self._named(partition): spec for partition in partitions}
        with self._asking(f"list the offsets of {self._topic}") as admin:
            isolation = "read_committed" if committed else "read_uncommitted"
            found = admin.list_partition_offsets(wanted, isolation, CALL_SECONDS * 1000)
        return {
            name.partition: Offset(answer.offset, NO_EPOCH if answer.leader_epoch is None else answer.leader_epoch)
            for name, answer in found.items()
        }

    def divergence(self, partition: int, read_to: Offset) -> int:
        wanted = OffsetForLeaderEpochRequest.OffsetForLeaderTopic.OffsetForLeaderPartition(
            partition=partition, current_leader_epoch=NO_EPOCH, leader_epoch=read_to.epoch
        )
        request = OffsetForLeaderEpochRequest(replica_id=-1, topics=[(self._topic, [wanted])])
        with self._asking(f"let us read {self._topic}") as admin:
            leaders = {here["partition_index"]: here["leader_id"] for here in self._metadata(admin)["partitions"]}
            (answer,) = (
                admin._manager.run(admin._manager.send, request, leaders.get(partition, -1)).topics[0].partitions
            )
            if answer.error_code or answer.end_offset < 0:
                raise errors.for_code(answer.error_code or errors.UnknownLeaderEpochError.errno)()
        return min(answer.end_offset, read_to.offset)

    def _commit(self, offsets: dict[int, int]) -> None:
        given = {self._named(partition): OffsetAndMetadata(int(at), "", -1) for partition, at in offsets.items()}
        with self._asking(f"store the offsets of group {self._group}") as admin:
            for error in admin.alter_group_offsets(self._group, given).values():
                if error is not errors.NoError:
                    raise error()

    @contextmanager
    def _asking(self, doing: str) -> Iterator[Any]:
        """A failure drops the connection with all it has learnt, so the next call finds the cluster afresh."""
        with explained(self._client, doing):
            self._admin = self._admin or start_admin(self._client)
            try:
                yield self._admin
            except errors.KafkaError:
                self._admin.close()
                self._admin = None
                raise

    def assign(self, offsets: dict[int, int]) -> None:
        for partition, offset in offsets.items():
            self._positions[int(partition)] = int(offset)
            self._moved.add(int(partition))
            self._fetched.pop(partition, None)
            self._decoded.pop(partition, None)

    def pause(self, partitions: set[int]) -> None:
        self._paused = set(partitions)

    def position(self, partition: int) -> int:
        return self._positions[partition]

    def epoch(self, partition: int) -> int:
        last = self._positions[partition] - 1
        return next(
            (epoch for offset, epoch in self._epochs[partition] if offset >= last), self._epochs[partition][-1].epoch
        )

    def poll(self, timeout: float, limit: int) -> list[Records]:
        if not self._waiting():
            self._fetch(timeout)
        polled: list[Records] = []
        waiting = self._waiting()
        for place, partition in enumerate(waiting):
            share = -(-limit // (len(waiting) - place))
            if share and len(records := self._take(partition, share)):
                polled.append(records)
                limit -= len(records)
        for partition in self._positions.keys() - self._moved:
            if not self._holds(partition):
                self._positions[partition] = self._fetcher._subscription.assignment[self._named(partition)].position[0]
        return polled

    def _holds(self, partition: int) -> bool:
        return partition in self._decoded or bool(self._fetched[partition])

    def _waiting(self) -> list[int]:
        return [partition for partition in self._positions if partition not in self._paused and self._holds(partition)]

    def _fetch(self, timeout: float) -> None:
        try:
            with explained(self._client, f"let us read {self._topic}"):
                self._steer()
                try:
                    fetched = self._fetcher.poll(timeout * 1000, max_records=2**31)
                except errors.OffsetOutOfRangeError as error:
                    raise OffsetOutOfRange(self._topic, next(iter(error.args[0])).partition) from None
                except errors.LogTruncationError as error:
                    raise OffsetOutOfRange(self._topic, next(iter(error.divergent_offsets)).partition) from None
        except BrokerUnavailable:
            return
        for name, batches in fetched.items():
            self._fetched[name.partition].extend(batches)

    def _steer(self) -> None:
        if self._fetcher is None:
            self._fetcher = start(self._client, KafkaConsumer, _CONFIG)
            self._fetcher._fetcher.PartitionRecords = _WholeBatches
        if self._moved:
            self._fetcher.assign([self._named(partition) for partition in self._positions])
            while self._moved:
                partition = self._moved.pop()
                self._fetcher.seek(self._named(partition), self._positions[partition])
            # A move often follows a change of leader, of which a frozen one would not tell us.
            self._fetcher._client._manager.cluster.request_update()
        for partition in self._positions:
            (self._fetcher.pause if partition in self._paused else self._fetcher.resume)(self._named(partition))

    def _take(self, partition: int, limit: int) -> Records:
        records = self._decoded.pop(partition) if partition in self._decoded else self._decode(partition)
        if len(records) > limit:
            self._decoded[partition] = records[limit:]
            records = records[:limit]
        if len(records):
            self._positions[partition] = int(records.offsets[-1]) + 1
        return records

    def _decode(self, partition: int) -> Records:
        fetched, position = self._fetched[partition], self._positions[partition]
        batches: list[wire.Batch] = []
        size, self._epochs[partition] = 0, []
        try:
            while fetched and size < _DECODE_BYTES:
                batch = fetched.popleft().batch
                self._epochs[partition].append(Offset(batch.last_offset, batch.leader_epoch))
                batch._maybe_uncompress()
                appended = batch.timestamp_type == batch.LOG_APPEND_TIME
                timestamp = batch.max_timestamp if appended else batch.first_timestamp
                body = memoryview(batch._buffer)[batch._pos :]
                batches.append(wire.Batch(body, batch.records_count, batch.base_offset, timestamp, appended))
                size += len(body)
            records = Records(self._topic, partition, *wire.decode(batches))
        except Exception as error:  # Each codec has errors of its own.
            self.assign({partition: position})
            raise SpacefluidError(
                f"Partition {partition} of {self._topic} cannot be read after offset {position}: {error}."
            ) from None
        # A fetch starts with the whole batch that holds the position.
        return records[int(np.searchsorted(records.offsets, position)) :]

    def _named(self, partition: int) -> TopicPartition:
        return TopicPartition(self._topic, int(partition))

    def close(self) -> None:
        for opened in (self._admin, self._fetcher):
            if opened is not None:
                opened.close()
        self._admin = self._fetcher = None
        self.assign(dict(self._positions))
