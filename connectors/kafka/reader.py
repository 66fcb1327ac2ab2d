"""Reads a process's share of a topic on a thread of its own, since a bytewax source must never block.

Partitions are dealt to a fixed number of lanes, partition p to lane p mod lanes. A lane is what bytewax assigns and
snapshots, so a partition that is added later has a home at once, and any number of workers can resume.

Beside messages, a lane yields surveys: what the broker said of its partitions a moment ago. A survey follows the
messages that it speaks of, so "caught up" is never heard before the last of them.
"""

import logging
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...schemas.errors import SpacefluidError
from ...schemas.records import Records
from ...schemas.settings import Settings
from ...schemas.times import SECOND
from .client import Client
from .consumer import Consumer
from .errors import BrokerUnavailable, OffsetOutOfRange

_SURVEY_EVERY = SECOND // 5
_POLL_SECONDS = 0.05
# Each batch costs a few hundred calls, and after each call a thread waits its turn for the GIL.
_POLL_MESSAGES = 80_000
_PENDING_ENDS = 50
_QUEUED_BYTES = 16 << 20
# A longer gap between the broker's answers is an outage, during which silence proves nothing.
_OUT_OF_TOUCH = 3 * SECOND

# The wall time, in microseconds since the epoch.
Clock = Callable[[], int]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fetched:
    records: Records
    next_offset: int
    at: int


@dataclass(frozen=True)
class Seen:
    next_offset: int
    end: int
    # Everything that the partition held at this wall time has been yielded.
    caught_up_at: int | None
    drained: bool


@dataclass(frozen=True)
class Survey:
    lane: int
    at: int
    partitions: list[int]
    in_touch_since: int
    seen: dict[int, Seen]


@dataclass
class _Partition:
    next_offset: int
    # Where --drain stops.
    target: int | None
    # Wall times, each with the end that the broker named then and that has not been reached yet.
    ends: deque[tuple[int, int]] = field(default_factory=deque)
    caught_up_at: int | None = None

    @property
    def drained(self) -> bool:
        return self.target is not None and self.next_offset >= self.target


class Reader:
    def __init__(
        self, client: Client, settings: Settings, lanes: int, paused: Callable[[], frozenset[int]], clock: Clock
    ) -> None:
        self._consumer = client.consumer(settings.topic)
        self._settings, self._lanes, self._paused, self._clock = settings, lanes, paused, clock
        self._starts: dict[int, dict[int, int]] = {}
        self._queues: dict[int, deque[Fetched | Survey]] = {}
        self._partitions: dict[int, _Partition] = {}
        # Partitions of the stored state that have been looked for in the topic.
        self._checked: set[int] = set()
        self._bytes_in = 0
        self._bytes_out: dict[int, int] = dict.fromkeys(range(lanes), 0)
        self._taken = threading.Event()
        self._surveyed_at = 0
        self._in_touch_since: int | None = 0 if settings.keep_open else None
        self._failure: Exception | None = None
        self._closed = threading.Event()
        self._unreachable = False
        self.thread = threading.Thread(target=self._run, name="spacefluid-reader", daemon=True)

    def adopt(self, lane: int, offsets: dict[int, int]) -> None:
        """Begin to read a lane's partitions from these offsets, and any others of the lane from 0."""
        self._queues[lane] = deque()
        self._starts = self._starts | {lane: dict(offsets)}

    def take(self, lane: int) -> list[Fetched | Survey]:
        if self._failure:
            raise self._failure
        queue = self._queues[lane]
        items = [queue.popleft() for _ in range(len(queue))]
        if items:
            self._bytes_out[lane] += sum(_size(item.records) for item in items if isinstance(item, Fetched))
            self._taken.set()
        return items

    def close(self) -> None:
        self._closed.set()
        self.thread.join(1)

    def step(self) -> float:
        """One round of the thread's work. Returns how many seconds to rest, unless messages are taken meanwhile."""
        try:
            if self._clock() - self._surveyed_at >= _SURVEY_EVERY and self._starts:
                self._survey(self._consumer)
                if self._unreachable:
                    _log.info("The broker answers again.")
                self._unreachable = False
            self._taken.clear()
            if self._bytes_in - sum(self._bytes_out.values()) > _QUEUED_BYTES or not self._partitions:
                return _POLL_SECONDS
            self._fetch(self._consumer)
        except BrokerUnavailable as error:
            if not self._unreachable:
                _log.warning("%s Ticks stay open while we keep trying.", error)
            self._unreachable, self._in_touch_since = True, None
            self._taken.clear()
            return 0.5
        return 0

    def _run(self) -> None:
        try:
            while not self._closed.is_set():
                self._taken.wait(self.step())
            self._consumer.close()
        except Exception as error:
            self._failure = error

    def _fetch(self, consumer: Consumer) -> None:
        paused = self._paused()
        consumer.pause({number for number, here in self._partitions.items() if here.drained or number in paused})
        try:
            polled = consumer.poll(_POLL_SECONDS, _POLL_MESSAGES)
        except OffsetOutOfRange as error:
            self._seek(consumer, [error.partition])
            return
        at = self._clock()
        for records in polled:
            here = self._partitions[records.partition]
            if here.target is not None and len(records) and records.offsets[-1] >= here.target:
                records = records[: int(np.searchsorted(records.offsets, here.target))]
                here.next_offset = here.target
            if len(records):
                here.next_offset = max(here.next_offset, int(records.offsets[-1]) + 1)
                self._bytes_in += _size(records)
                self._queues[records.partition % self._lanes].append(Fetched(records, here.next_offset, at))

    def _survey(self, consumer: Consumer) -> None:
        at, starts = self._clock(), self._starts
        listed = consumer.partitions()
        if not listed and self._partitions:
            raise BrokerUnavailable(f"The broker no longer lists the topic {self._settings.topic}.")
        if listed and (
            vanished := {number for offsets in starts.values() for number in offsets} - self._checked - set(listed)
        ):
            self._report_loss(f"{self._settings.topic} no longer has a partition {min(vanished)}: it was made anew.")
        if listed:
            self._checked |= {number for offsets in starts.values() for number in offsets}
        if added := [number for number in listed if number % self._lanes in starts and number not in self._partitions]:
            ends = consumer.ends(added)
            for number in added:
                offset = starts[number % self._lanes].get(number, 0)
                self._partitions[number] = _Partition(offset, ends[number] if self._settings.drain else None)
            try:
                self._seek(consumer, added)
            except BrokerUnavailable:
                self._partitions = {number: here for number, here in self._partitions.items() if number not in added}
                raise
        # High watermarks: what waits behind an open transaction is a backlog, though it cannot be read yet.
        ends = {number: high.offset for number, high in consumer.highs(list(self._partitions)).items()}
        if self._in_touch_since is None or self._clock() - at > _OUT_OF_TOUCH:
            self._in_touch_since = self._clock()
        self._surveyed_at = at
        for lane in starts:
            numbers = [number for number in self._partitions if number % self._lanes == lane]
            # Lane 0 speaks even with no partition, so that a topic that is still missing is heard of.
            if numbers or starts[lane] or lane == 0:
                seen = {number: self._seen(consumer, number, at, ends[number]) for number in numbers}
                self._queues[lane].append(Survey(lane, at, listed, self._in_touch_since, seen))

    def _seen(self, consumer: Consumer, number: int, at: int, end: int) -> Seen:
        here = self._partitions[number]
        # The position also passes transaction markers and aborted messages, which are never yielded.
        position = consumer.position(number)
        here.next_offset = max(here.next_offset, position if here.target is None else min(position, here.target))
        if here.ends and (here.ends[-1][1] == end or len(here.ends) >= _PENDING_ENDS):
            here.ends.pop()
        here.ends.append((at, end))
        while here.ends and here.ends[0][1] <= here.next_offset:
            here.caught_up_at = here.ends.popleft()[0]
        return Seen(here.next_offset, end, here.caught_up_at, here.drained)

    def _seek(self, consumer: Consumer, numbers: list[int]) -> None:
        """Go to each partition's next offset, after checking that Kafka still has it."""
        topic, bounds = self._settings.topic, consumer.bounds(numbers)
        wanted = {number: self._partitions[number].next_offset for number in numbers}
        gone = {number: first - wanted[number] for number, (first, _) in bounds.items() if first > wanted[number]}
        problems = [
            f"Partition {number} of {topic} ends at offset {end:,}, but this folder has read it to {wanted[number]:,}: "
            "the topic was made anew or cut short."
            for number, (_, end) in bounds.items()
            if end < wanted[number]
        ]
        if gone:
            where = ", ".join(f"{count:,} in partition {number}" for number, count in sorted(gone.items()))
            problems = [
                f"Kafka has deleted {sum(gone.values()):,} messages of {topic} before they were read ({where})."
            ]
        for problem in problems:
            self._report_loss(problem)
        for number, (first, end) in bounds.items():
            if not first <= wanted[number] <= end:
                self._partitions[number].next_offset = wanted[number] = first
        consumer.assign(wanted)

    def _report_loss(self, problem: str) -> None:
        if not self._settings.accept_loss:
            raise SpacefluidError(f"{problem} To go on from the oldest message that is left, give --accept-loss.")
        _log.warning("%s Going on from the oldest message that is left.", problem)


def _size(records: Records) -> int:
    return records.values.nbytes + records.keys.nbytes + 16 * len(records)
