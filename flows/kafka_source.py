"""A stream's source: one part for each lane of partitions, whose state is their next offsets."""

from typing import Any

from ..connectors.kafka.client import Client
from ..connectors.kafka.reader import Fetched, Reader, Survey
from ..schemas.settings import Settings
from .member import Member
from .steps import State


class KafkaSource:
    def __init__(self, member: Member, settings: Settings, client: Client, source: dict[str, Any]) -> None:
        """`source` is from the folder's manifest, which fixes the lanes and the first offsets for good."""
        self._member = member
        self._lanes: int = source["lanes"]
        self._first_offsets = {int(partition): offset for partition, offset in source["first_offsets"].items()}
        self.reader = Reader(client, settings, self._lanes, lambda: member.signals.paused)

    def lanes(self) -> list[str]:
        return [f"{lane:04d}" for lane in range(self._member.number, self._lanes, self._member.processes)]

    def lane(self, name: str, state: State | None) -> "_Lane":
        lane = int(name)
        first = {
            partition: offset for partition, offset in self._first_offsets.items() if partition % self._lanes == lane
        }
        return _Lane(self.reader, lane, state["offsets"] if state else first)


class _Lane:
    def __init__(self, reader: Reader, lane: int, offsets: dict[int, int]) -> None:
        self._reader, self._lane, self._offsets = reader, lane, offsets
        reader.adopt(lane, offsets)

    def take(self) -> list[Fetched | Survey]:
        items = self._reader.take(self._lane)
        for item in items:
            if isinstance(item, Fetched):
                self._offsets[item.records.partition] = item.next_offset
            elif item.partitions:
                self._offsets = {partition: seen.next_offset for partition, seen in item.seen.items()}
        return items

    def state(self) -> State:
        return {"offsets": dict(self._offsets)}
