"""The `rounds` engine for one tile: its devices run their rounds inside one step, apart from all other tiles."""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from ...connectors.store.fleets import Fleets
from ...sampler.fleet.topology import Topology
from ...sampler.moving.linking import Linker
from ...sampler.strategies.protocol_lockstep import Lockstep
from ...sampler.strategies.regions import Regions
from ...schemas.settings import ReplaySettings
from ..items import Closed, Elected
from ..runtime.operators import State
from .elected import elected

# The ticks of a group do not depend on each other, and the kernel runs without Python's lock.
_THREADS = min(8, os.cpu_count() or 1)


class TileRounds:
    """Each tick starts from a clean state and settles within one call, so there is nothing to recover."""

    def __init__(self, settings: ReplaySettings, fleets: Fleets, state: State | None) -> None:
        self._settings, self._fleets, self._linker = settings, fleets, Linker(settings)
        self._lockstep: Lockstep | None = None

    def handle(self, items: list[Closed]) -> Iterator[Elected]:
        for group in items:
            fleet, period = self._fleets[group.revision].topology, self._settings.period or 0.0
            began = time.perf_counter()
            topologies = [self._linker.at(fleet, tick) for tick in group.ticks]
            with ThreadPoolExecutor(_THREADS, thread_name_prefix="spacefluid-rounds") as threads:
                running = [
                    threads.submit(self._lockstep_on(self._linker.for_election(topology, tick)).prepare(tick.values))
                    for tick, topology in zip(group.ticks, topologies, strict=True)
                ]
            ends = [each.result() for each in running]
            regions = [
                Regions.elected(tick.start, tick.values, tick.times, end.leader, end.path_error, period)
                for tick, end in zip(group.ticks, ends, strict=True)
            ]
            rounds, messages = [end.rounds for end in ends], [end.messages for end in ends]
            yield elected(topologies, group, regions, time.perf_counter() - began, rounds, messages)

    def state(self) -> State:
        return {}

    def _lockstep_on(self, topology: Topology) -> Lockstep:
        if self._lockstep is None or topology is not self._lockstep.topology:
            self._lockstep = Lockstep(topology, self._settings)
        return self._lockstep
