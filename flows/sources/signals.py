"""One topic for several signals, read and decoded once.

Each signal has offsets of its own, as if it ran alone. Signals whose offsets are level at a start share a reader. One
that was added later reads on its own until a start finds it level with the others, and so holds none of them up.
"""

import threading
from collections.abc import Callable, Iterator
from typing import Any

from ...connectors.kafka.client import Client
from ...connectors.kafka.decoder import MessageDecoder
from ...connectors.kafka.reader import Fetched, Survey
from ..cluster.context import ProcessContext
from ..runtime.failures import guarded
from ..runtime.operators import State
from ..steps.admit import Arrival
from .kafka import KafkaSource, Lane

# Places in the list of a process's members.
Cohort = tuple[int, ...]


class SharedSource:
    def __init__(self, process: ProcessContext, client: Client) -> None:
        self._process, self._client, self._members = process, client, process.members
        self._starts = [member.folder.manifest().source for member in self._members]
        self._sources: dict[Cohort, KafkaSource] = {}
        self._lock = threading.Lock()

    def lanes(self) -> list[str]:
        process = self._process
        return [f"{lane:04d}" for lane in range(process.number, self._starts[0]["lanes"], process.processes)]

    def lane(self, name: str, state: State | None) -> "SharedLane":
        stored: dict[str, State] = state["signals"] if state else {}
        places = [stored.get(member.key) or start for member, start in zip(self._members, self._starts, strict=True)]
        cohorts = {tuple(number for number, other in enumerate(places) if other == place) for place in places}
        keys = [member.key for member in self._members]
        lanes = {cohort: self._source(cohort).lane(name, stored.get(keys[cohort[0]])) for cohort in sorted(cohorts)}
        return SharedLane(lanes, keys, stored)

    def close(self) -> None:
        for source in self._sources.values():
            source.close()

    def _source(self, cohort: Cohort) -> KafkaSource:
        with self._lock:
            if cohort not in self._sources:
                members = [self._members[number] for number in cohort]
                keys, start = [member.key for member in members], self._starts[cohort[0]]
                self._sources[cohort] = KafkaSource(self._process, members[0].stream, self._client, start, keys)
            return self._sources[cohort]


class SharedLane:
    def __init__(self, lanes: dict[Cohort, Lane], keys: list[str], stored: dict[str, State]) -> None:
        self._lanes, self._keys, self._stored = lanes, keys, stored

    def take(self) -> list[tuple[Cohort, Fetched | Survey]]:
        return [(cohort, item) for cohort, lane in self._lanes.items() for item in lane.take()]

    def state(self) -> State:
        """A signal that is left out of this run keeps its place."""
        running = {self._keys[number]: lane.state() for cohort, lane in self._lanes.items() for number in cohort}
        return {"signals": self._stored | running}


class SharedDecoding(threading.local):
    """Gives each item together with the place of the member that it is for. Each worker has decoders of its own."""

    def __init__(self, process: ProcessContext) -> None:
        self._settings = [member.settings for member in process.members]
        self._decoders: dict[Cohort, Callable[..., Any]] = {}

    @guarded
    def __call__(self, items: list[tuple[Cohort, Fetched | Survey]]) -> list[tuple[int, Arrival | Survey]]:
        return [pair for cohort, item in items for pair in zip(cohort, self._for_each(cohort, item), strict=True)]

    def _for_each(self, cohort: Cohort, item: Fetched | Survey) -> Iterator[Arrival | Survey]:
        if isinstance(item, Survey):
            return iter([item] * len(cohort))
        if cohort not in self._decoders:
            self._decoders[cohort] = MessageDecoder(*(self._settings[number] for number in cohort)).decode_all
        return (Arrival.of(item, decoded) for decoded in self._decoders[cohort](item.records))
