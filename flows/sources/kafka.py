"""A stream's source: one part for each lane of partitions, whose state is their positions.

Each signal has offsets of its own, as if it ran alone. Signals whose offsets are level at a start share a reader. One
that was added later reads on its own until a start finds it level with the others, and so holds none of them up.
"""

import logging
import threading
import time
from contextlib import closing
from functools import partial
from typing import Any, NotRequired, TypedDict

from ...connectors.kafka.client import Client
from ...connectors.kafka.continuity import Position
from ...connectors.kafka.decoder import MessageDecoder
from ...connectors.kafka.reader import Fetched, Reader, Survey
from ...schemas.errors import InputError
from ...schemas.settings import Settings
from ...schemas.times import from_iso
from ..cluster.context import ProcessContext
from ..names import numbered_part
from ..steps.decode import Cohort

# Lanes bound how many processes can share the reading, so a topic of few partitions is given room to grow.
_FEWEST_LANES = 8

_log = logging.getLogger(__name__)


def _wall_clock() -> int:
    return time.time_ns() // 1000


def first_source(client: Client, settings: Settings, resuming: bool) -> dict[str, Any]:
    """Where a first start begins. It is stored before anything is read, so that a crash cannot move it."""
    client.check()
    partitions, offsets, policy = client.persistently(lambda: _look_at_topic(client, settings, resuming))
    if not partitions and settings.drain:
        raise InputError(f"The topic {settings.topic} does not exist on {settings.brokers}; check --topic.")
    if not partitions:
        _log.warning("The topic %s does not exist yet; waiting for it.", settings.topic)
    if "compact" in policy:
        _log.warning(
            "The topic %s has cleanup.policy=%s, so Kafka may remove all but each key's newest reading before it is "
            "read, and that loss cannot be noticed. Set cleanup.policy=delete.",
            *(settings.topic, policy),
        )
    lanes = max(_FEWEST_LANES, len(partitions))
    return {"kind": "kafka", "topic": settings.topic, "from": settings.start, "lanes": lanes, "first_offsets": offsets}


def _look_at_topic(client: Client, settings: Settings, resuming: bool) -> tuple[list[int], dict[int, int], str]:
    """Its partitions, the offsets at which a first start begins, and its cleanup policy."""
    with closing(client.consumer(settings.topic)) as consumer:
        if not (partitions := consumer.partitions()):
            return [], {}, ""
        if resuming:
            offsets = {}
        elif settings.start in ("earliest", "latest"):
            side = 0 if settings.start == "earliest" else 1
            offsets = {partition: bounds[side] for partition, bounds in consumer.bounds(partitions).items()}
        else:
            offsets = consumer.offsets_at(partitions, from_iso(settings.start))
        return partitions, offsets, consumer.setting("cleanup.policy") or ""


class LaneState(TypedDict):
    offsets: dict[int, int]
    # Each partition's topic id and leader epoch.
    logs: NotRequired[dict[int, tuple[Any, ...]]]


class SourceState(TypedDict):
    # By the signals' keys.
    signals: dict[str, LaneState]


class KafkaSource:
    def __init__(self, process: ProcessContext, client: Client) -> None:
        self._process, self._client, self._members = process, client, process.members
        # A folder's manifest fixes the lanes and the first offsets for good.
        self._starts = [member.folder.manifest().source for member in self._members]
        self._lanes: int = self._starts[0]["lanes"]
        self._readers: dict[Cohort, Reader] = {}
        self._lock = threading.Lock()

    def close(self) -> None:
        for reader in self._readers.values():
            reader.close()

    def lanes(self) -> list[str]:
        return list(map(numbered_part, range(self._process.number, self._lanes, self._process.processes)))

    def lane(self, name: str, state: SourceState | None) -> "SharedLane":
        lane, keys, stored = int(name), [member.key for member in self._members], state["signals"] if state else {}
        places = [stored.get(key) or start for key, start in zip(keys, self._starts, strict=True)]
        cohorts = {tuple(number for number, other in enumerate(places) if other == place) for place in places}
        lanes = {
            cohort: Lane(self._reader(cohort), lane, stored.get(keys[cohort[0]]) or self._first(cohort[0], lane))
            for cohort in sorted(cohorts)
        }
        return SharedLane(lanes, keys, stored)

    def _first(self, signal: int, lane: int) -> LaneState:
        offsets = {int(partition): offset for partition, offset in self._starts[signal]["first_offsets"].items()}
        return {"offsets": {number: offset for number, offset in offsets.items() if number % self._lanes == lane}}

    def _reader(self, cohort: Cohort) -> Reader:
        with self._lock:
            if cohort not in self._readers:
                settings, keys = self._members[cohort[0]].stream, [self._members[number].key for number in cohort]
                # Decoding beside the worker uses a second core. The confluent client's reader is busy enough without
                # it, and a schema registry may keep a decoder waiting, which must not stop the reader's surveys.
                is_beside = len(cohort) == 1 and not settings.schema_registry and settings.client != "confluent"
                decode = MessageDecoder(settings).decode if is_beside else None
                paused = partial(self._process.control.paused, keys)
                self._readers[cohort] = Reader(self._client, settings, self._lanes, paused, _wall_clock, decode)
                self._readers[cohort].thread.start()
            return self._readers[cohort]


class SharedLane:
    def __init__(self, lanes: "dict[Cohort, Lane]", keys: list[str], stored: dict[str, LaneState]) -> None:
        self._lanes, self._keys, self._stored = lanes, keys, stored

    def take(self) -> list[tuple[Cohort, Fetched | Survey]]:
        return [(cohort, item) for cohort, lane in self._lanes.items() for item in lane.take()]

    def state(self) -> SourceState:
        """A signal that is left out of this run keeps its place."""
        running = {self._keys[number]: lane.state() for cohort, lane in self._lanes.items() for number in cohort}
        return {"signals": self._stored | running}


class Lane:
    def __init__(self, reader: Reader, lane: int, state: LaneState) -> None:
        self._reader, self._lane = reader, lane
        # A first start, and a snapshot of format 1, have offsets alone.
        logs = state.get("logs", {})
        self._positions = {number: Position(at, *logs.get(number, ())) for number, at in state["offsets"].items()}
        reader.adopt(lane, self._positions)

    def take(self) -> list[Fetched | Survey]:
        items = self._reader.take(self._lane)
        for item in items:
            if isinstance(item, Fetched):
                partition = item.records.partition
                self._positions[partition] = self._positions[partition]._replace(offset=item.next_offset)
            elif item.partitions:
                self._positions = {partition: seen.position for partition, seen in item.seen.items()}
        return items

    def state(self) -> LaneState:
        return {
            "offsets": {number: position.offset for number, position in self._positions.items()},
            "logs": {number: (position.topic_id, position.epoch) for number, position in self._positions.items()},
        }
