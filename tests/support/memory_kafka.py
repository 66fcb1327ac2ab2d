"""One topic of a Kafka cluster in memory, behind the product's own client interface, and a clock that a test turns."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from spacefluid.connectors.kafka.client import Client
from spacefluid.connectors.kafka.consumer import NO_EPOCH, Consumer, Offset, Replicas, Topic
from spacefluid.connectors.kafka.errors import BrokerUnavailable, OffsetOutOfRange
from spacefluid.schemas.broker import ClientSettings
from spacefluid.schemas.records import Records


@dataclass
class Clock:
    seconds: float

    def __call__(self):
        return round(self.seconds * 1_000_000)


@dataclass
class Log:
    """A partition. Each entry is a leader's epoch and a value, or None for a marker, which takes an offset unseen."""

    entries: list = field(default_factory=list)
    first: int = 0
    epoch: int = 0
    # The offset at which each epoch began.
    starts: dict = field(default_factory=lambda: {0: 0})
    has_leader: bool = True
    in_sync: int = 3

    def append(self, values):
        self.entries += [(self.epoch, value) for value in values]

    def elect(self, keeping=None):
        """A new leader. One that was not in sync has only the first `keeping` offsets."""
        self.entries = self.entries[:keeping]
        self.epoch += 1
        self.starts = {epoch: at for epoch, at in self.starts.items() if at < len(self.entries)}
        self.starts[self.epoch] = len(self.entries)


class MemoryKafka(Client):
    """With `modern` off it has neither topic ids nor leader epochs, like some services that speak Kafka's protocol."""

    def __init__(self, partitions, modern=True):
        super().__init__("memory:9092", ClientSettings())
        self.modern, self.down = modern, False
        self.config = {"cleanup.policy": "delete", "min.insync.replicas": "2"}
        # The most that one poll brings of a partition, and the partitions from which it brings nothing for now.
        self.batch, self.slow = 10**9, set()
        self._ids = (f"id-{number}" for number in itertools.count())
        self.recreate(partitions)

    def recreate(self, partitions):
        self.id, self.logs = next(self._ids), [Log() for _ in range(partitions)]

    def check(self):
        if self.down:
            raise self.unreachable("connection refused")

    def consumer(self, topic, group=None):
        return MemoryConsumer(self, topic)

    def producer(self):
        raise AssertionError("tests append to the logs themselves")

    def _create_topic(self, name, partitions, config):
        self.recreate(partitions or 1)


class MemoryConsumer(Consumer):
    """Unlike the real libraries it notices no truncation by itself, so that the reader gets no help."""

    def __init__(self, kafka, topic):
        self._kafka, self._topic = kafka, topic
        self._positions, self._epochs, self._paused = {}, {}, set()

    def describe(self):
        self._kafka.check()
        partitions = {at: Replicas(log.has_leader, log.in_sync, 3) for at, log in enumerate(self._kafka.logs)}
        return Topic(self._kafka.id if self._kafka.modern and partitions else None, partitions)

    def setting(self, name):
        return self._kafka.config.get(name)

    def _offsets(self, partitions, when, committed=True):
        self._kafka.check()
        if any(number >= len(self._kafka.logs) for number in partitions):
            raise BrokerUnavailable("no such partition")
        logs = {number: self._kafka.logs[number] for number in partitions}
        return {
            number: Offset({"earliest": log.first, "latest": len(log.entries)}[when], self._shown(log.epoch))
            for number, log in logs.items()
        }

    def _shown(self, epoch):
        return epoch if self._kafka.modern else NO_EPOCH

    def divergence(self, partition, read_to):
        later = [at for epoch, at in self._kafka.logs[partition].starts.items() if epoch > read_to.epoch]
        return min([read_to.offset, *later])

    def assign(self, offsets):
        self._positions |= offsets

    def pause(self, partitions):
        self._paused = set(partitions)

    def position(self, partition):
        return self._positions[partition]

    def epoch(self, partition):
        return self._epochs[partition]

    def poll(self, timeout, limit):
        kafka = self._kafka
        ready = self._ready()
        for number in ready:
            if not kafka.logs[number].first <= self._positions[number] <= len(kafka.logs[number].entries):
                raise OffsetOutOfRange(self._topic, number)
        polled = [self._fetch(number, min(kafka.batch, limit // len(ready))) for number in ready]
        return [records for records in polled if len(records)]

    def _ready(self):
        there = {number for number, log in enumerate(self._kafka.logs) if log.has_leader and not self._kafka.down}
        return sorted((there & self._positions.keys()) - self._paused - self._kafka.slow)

    def _fetch(self, number, most):
        start = self._positions[number]
        entries = self._kafka.logs[number].entries[start : start + most]
        self._positions[number] += len(entries)
        found = {start + place: entry for place, entry in enumerate(entries) if entry[1] is not None}
        if found:
            self._epochs[number] = self._shown(found[max(found)][0])
        keys, values = pa.nulls(len(found), pa.binary()), pa.array([value for _, value in found.values()], pa.binary())
        return Records(self._topic, number, np.array(list(found), np.int64), np.full(len(found), -1), keys, values)

    def _commit(self, offsets):
        self._kafka.check()

    def close(self):
        self._positions.clear()
