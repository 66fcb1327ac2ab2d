"""A stream's source: one part for each lane of partitions, whose state is their positions."""

import logging
import time
from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from typing import Any

from ...connectors.kafka.client import Client
from ...connectors.kafka.continuity import Position
from ...connectors.kafka.decoder import MessageDecoder
from ...connectors.kafka.reader import Fetched, Reader, Survey
from ...schemas.errors import InputError
from ...schemas.settings import Settings
from ...schemas.times import micros
from ..cluster.context import ProcessContext
from ..runtime.operators import State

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
            offsets = consumer.offsets_at(partitions, micros(datetime.fromisoformat(settings.start)))
        return partitions, offsets, consumer.setting("cleanup.policy") or ""


class KafkaSource:
    def __init__(
        self,
        process: ProcessContext,
        settings: Settings,
        client: Client,
        source: dict[str, Any],
        keys: Sequence[str] = ("",),
    ) -> None:
        """`source` is from the folder's manifest, which fixes the lanes and the first offsets for good.

        `keys` are those of the signals that it reads for.
        """
        self._process = process
        self._lanes: int = source["lanes"]
        self._first_offsets = {int(partition): offset for partition, offset in source["first_offsets"].items()}
        # Decoding beside the worker uses a second core. The confluent client's reader is busy enough without it, and a
        # schema registry may keep a decoder waiting, which must not stop the reader's surveys.
        is_beside = not (process.signals or settings.schema_registry) and settings.client != "confluent"
        decode = MessageDecoder(settings).decode if is_beside else None
        self.reader = Reader(client, settings, self._lanes, lambda: process.control.paused(keys), _wall_clock, decode)
        self.reader.thread.start()

    def close(self) -> None:
        self.reader.close()

    def lanes(self) -> list[str]:
        return [f"{lane:04d}" for lane in range(self._process.number, self._lanes, self._process.processes)]

    def lane(self, name: str, state: State | None) -> "Lane":
        lane = int(name)
        first = {
            partition: offset for partition, offset in self._first_offsets.items() if partition % self._lanes == lane
        }
        return Lane(self.reader, lane, state or {"offsets": first})


class Lane:
    def __init__(self, reader: Reader, lane: int, state: State) -> None:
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

    def state(self) -> State:
        return {
            "offsets": {number: position.offset for number, position in self._positions.items()},
            "logs": {number: (position.topic_id, position.epoch) for number, position in self._positions.items()},
        }
