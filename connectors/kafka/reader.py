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

from ...sampler.readings.batches import Decoded
from ...schemas.errors import SpacefluidError
from ...schemas.records import Records
from ...schemas.settings import Settings
from ...schemas.times import SECOND
from .client import Client
from .consumer import NO_EPOCH, Consumer, Offset, Topic
from .continuity import Loss, Position, explain_losses, find_loss
from .errors import BrokerUnavailable, OffsetOutOfRange
from .replication import Replication

_SURVEY_EVERY = SECOND // 5
_POLL_SECONDS = 0.05
# Each batch costs a few hundred calls, and after each call a thread waits its turn for the GIL.
_POLL_MESSAGES = 80_000
_PENDING_ENDS = 50
_QUEUED_BYTES = 16 << 20
# A longer gap between the broker's answers is an outage, during which silence proves nothing.
_OUT_OF_TOUCH = 3 * SECOND
# How long a broker may lag behind what the cluster has decided.
_OUT_OF_DATE = 30 * SECOND

# The wall time, in microseconds since the epoch.
Clock = Callable[[], int]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fetched:
    records: Records
    next_offset: int
    at: int
    # Where the reader's own thread has decoded them.
    decoded: Decoded | None = None


@dataclass(frozen=True)
class Seen:
    position: Position
    end: int
    # Everything that the partition held at this wall time has been yielded.
    caught_up_at: int | None
    # Since this wall time the broker has answered and the partition has taken writes.
    in_touch_since: int
    blocked: bool
    drained: bool


@dataclass(frozen=True)
class Survey:
    lane: int
    at: int
    partitions: list[int]
    seen: dict[int, Seen]
    # Those accepted since the lane's last survey.
    losses: list[Loss]


@dataclass
class _Partition:
    position: Position
    # Nothing is fetched until the position has been checked against the log.
    checked: bool = False
    # Where --drain stops.
    target: int | None = None
    # Wall times, each with the end that the broker named then and that has not been reached yet.
    ends: deque[tuple[int, int]] = field(default_factory=deque)
    caught_up_at: int | None = None
    blocked_at: int = 0

    @property
    def drained(self) -> bool:
        return self.target is not None and self.position.offset >= self.target

    def advance(self, offset: int) -> None:
        offset = offset if self.target is None else min(offset, self.target)
        self.position = self.position._replace(offset=max(self.position.offset, offset))


class Reader:
    def __init__(
        self,
        client: Client,
        settings: Settings,
        lanes: int,
        paused: Callable[[], frozenset[int]],
        clock: Clock,
        decode: Callable[[Records], Decoded] | None = None,
    ) -> None:
        self._decode = decode
        self._client, self._consumer = client, client.consumer(settings.topic)
        self._settings, self._lanes, self._paused, self._clock = settings, lanes, paused, clock
        self._starts: dict[int, dict[int, Position]] = {}
        self._queues: dict[int, deque[Fetched | Survey]] = {}
        self._partitions: dict[int, _Partition] = {}
        self._taken_up: set[int] = set()
        self._former_ids: set[str] = set()
        self._doubted_since: int | None = None
        self._losses: list[Loss] = []
        self._replication = Replication(settings.topic)
        self._bytes_in = 0
        self._bytes_out: dict[int, int] = dict.fromkeys(range(lanes), 0)
        self._taken = threading.Event()
        self._surveyed_at = 0
        self._in_touch_since: int | None = 0 if settings.keep_open else None
        self._failure: Exception | None = None
        self._closed = threading.Event()
        self._unreachable = False
        self.thread = threading.Thread(target=self._run, name="spacefluid-reader", daemon=True)

    def adopt(self, lane: int, positions: dict[int, Position]) -> None:
        """Begin to read a lane's partitions from these positions, and any others of the lane from 0."""
        self._queues[lane] = deque()
        self._starts = self._starts | {lane: dict(positions)}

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
                self._survey()
                if self._unreachable:
                    _log.info("The broker answers again.")
                self._unreachable = False
            self._taken.clear()
            if self._bytes_in - sum(self._bytes_out.values()) > _QUEUED_BYTES or not self._partitions:
                return _POLL_SECONDS
            self._fetch()
        except OffsetOutOfRange as error:
            # The next survey finds out why.
            self._partitions[error.partition].checked = False
            return _POLL_SECONDS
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

    def _fetch(self) -> None:
        consumer, paused = self._consumer, self._paused()
        consumer.pause(
            {
                number
                for number, here in self._partitions.items()
                if here.drained or not here.checked or number in paused
            }
        )
        polled = consumer.poll(_POLL_SECONDS, _POLL_MESSAGES)
        at = self._clock()
        for records in polled:
            here = self._partitions[records.partition]
            if NO_EPOCH < here.position.epoch < consumer.epoch(records.partition):
                # A new leader wrote these. They are fetched again once its log is known to go on from ours.
                here.checked = False
            elif len(records):
                here.advance(int(records.offsets[-1]) + 1)
                if len(records := records[: int(np.searchsorted(records.offsets, here.position.offset))]):
                    fetched = Fetched(records, here.position.offset, at, self._decode and self._decode(records))
                    self._bytes_in += _size(records)
                    self._queues[records.partition % self._lanes].append(fetched)

    def _survey(self) -> None:
        at, starts, topic = self._clock(), self._starts, self._consumer.describe()
        if topic.partitions:
            self._take_up(topic, starts, at)
        elif self._partitions:
            raise BrokerUnavailable(f"The broker no longer lists the topic {self._settings.topic}.")
        replicas = {number: topic.partitions[number] for number in self._partitions}
        if leaderless := [number for number, here in replicas.items() if not here.has_leader]:
            raise BrokerUnavailable(f"Partition {leaderless[0]} of {self._settings.topic} has no leader.")
        blocked = self._replication.blocked(self._consumer, replicas, at)
        # High watermarks: what waits behind an open transaction is a backlog, though it cannot be read yet.
        highs = self._consumer.highs(list(replicas)) if replicas else {}
        self._check(topic, highs, at)
        if self._in_touch_since is None or self._clock() - at > _OUT_OF_TOUCH:
            self._in_touch_since = self._clock()
        self._surveyed_at, self._doubted_since = at, None
        for lane in starts:
            numbers = [number for number in self._partitions if number % self._lanes == lane]
            losses = [loss for loss in self._losses if loss.partition % self._lanes == lane]
            # Lane 0 speaks even with no partition, so that a topic that is still missing is heard of.
            if numbers or losses or starts[lane] or lane == 0:
                seen = {n: self._seen(n, at, highs[n].offset, n in blocked, self._in_touch_since) for n in numbers}
                self._queues[lane].append(Survey(lane, at, sorted(topic.partitions), seen, losses))
        self._losses = []

    def _seen(self, number: int, at: int, end: int, blocked: bool, in_touch_since: int) -> Seen:
        here = self._partitions[number]
        # The position also passes transaction markers and aborted messages, which are never yielded.
        here.advance(self._consumer.position(number))
        if blocked:
            here.blocked_at = at
        else:
            if here.ends and (here.ends[-1][1] == end or len(here.ends) >= _PENDING_ENDS):
                here.ends.pop()
            here.ends.append((at, end))
        while here.ends and here.ends[0][1] <= here.position.offset:
            here.caught_up_at = here.ends.popleft()[0]
        return Seen(here.position, end, here.caught_up_at, max(in_touch_since, here.blocked_at), blocked, here.drained)

    def _take_up(self, topic: Topic, starts: dict[int, dict[int, Position]], at: int) -> None:
        """Follow the topic's partitions, from their beginnings if it is not the topic that was read."""
        for lane in starts.keys() - self._taken_up:
            self._partitions |= {number: _Partition(position) for number, position in starts[lane].items()}
        self._taken_up = set(starts)
        if topic.id in self._former_ids:
            self._doubt(at)
        ids = {number: here.position.topic_id for number, here in self._partitions.items()}
        if old := {number for number, known in ids.items() if known and topic.id and known != topic.id}:
            self._start_anew(topic, old)
            self._former_ids |= {ids[number] or "" for number in old}
        elif vanished := ids.keys() - topic.partitions.keys():
            # Only a topic that was made anew has fewer partitions, but a broker may not know the newest yet.
            if any(ids[number] or self._partitions[number].checked for number in vanished):
                self._doubt(at)
                self._start_anew(topic, set(ids))
            else:
                self._start_anew(topic, {number for number, here in self._partitions.items() if not here.checked})
        for number in topic.partitions:
            if number % self._lanes in starts:
                self._partitions.setdefault(number, _Partition(Position(0, topic.id)))

    def _start_anew(self, topic: Topic, old: set[int]) -> None:
        bounds = self._consumer_afresh().bounds(old & topic.partitions.keys())
        firsts = {number: first for number, (first, _) in bounds.items()}
        self._accept([Loss("recreated", n, self._partitions[n].position.offset, firsts.get(n)) for n in sorted(old)])
        self._partitions = {number: here for number, here in self._partitions.items() if number not in old}
        self._partitions |= {number: _Partition(Position(first, topic.id)) for number, first in firsts.items()}

    def _consumer_afresh(self) -> Consumer:
        """What a library has learnt of an old topic would make it distrust a new one's lower epochs."""
        self._consumer.close()
        self._consumer = self._client.consumer(self._settings.topic)
        for here in self._partitions.values():
            here.checked = False
        return self._consumer

    def _check(self, topic: Topic, highs: dict[int, Offset], at: int) -> None:
        """Check the positions that are new, or whose partitions have another leader, and read on from them."""
        positions = {
            number: here.position
            for number, here in sorted(self._partitions.items())
            if not here.checked
            or highs[number].epoch != here.position.epoch
            or highs[number].offset < here.position.offset
        }
        if not positions:
            return
        if any(highs[number].epoch < position.epoch for number, position in positions.items()):
            self._doubt(at)
        bounds = self._consumer.bounds(list(positions))
        found = (find_loss(self._consumer, n, position, bounds[n][0], highs[n]) for n, position in positions.items())
        resumed = {loss.partition: loss.resumed_at or 0 for loss in self._accept(list(filter(None, found)))}
        for number, position in positions.items():
            here, high = self._partitions[number], highs[number]
            here.position = Position(resumed.get(number, position.offset), topic.id or position.topic_id, high.epoch)
            here.checked = True
            here.ends.clear()
            if self._settings.drain:
                first_look = here.target is None or number in resumed
                here.target = bounds[number][1] if first_look else min(here.target or 0, high.offset)
        self._consumer.assign({number: self._partitions[number].position.offset for number in positions})

    def _doubt(self, at: int) -> None:
        """A broker that lags behind the cluster seems to go back in time. It is believed only if that lasts."""
        self._doubted_since = self._doubted_since or at
        if at - self._doubted_since < _OUT_OF_DATE:
            raise BrokerUnavailable(f"A broker reports an older state of {self._settings.topic} than was read before.")

    def _accept(self, losses: list[Loss]) -> list[Loss]:
        if losses:
            problem, place = explain_losses(self._settings.topic, losses)
            if not self._settings.accept_loss:
                raise SpacefluidError(f"{problem} To go on from {place}, give --accept-loss.")
            _log.warning("%s Going on from %s.", problem, place)
            self._losses += losses
        return losses


def _size(records: Records) -> int:
    return records.values.nbytes + records.keys.nbytes + 16 * len(records)
