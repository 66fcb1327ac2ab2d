"""The `rounds` engine: a shard's devices run the paper's protocol in lockstep, on arrays."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ...sampler.fleet.topology import Topology
from ...sampler.strategies.protocol_lockstep import Lockstep
from ...sampler.strategies.regions import Regions
from ...sampler.time.ticks import Tick
from ...schemas.settings import ReplaySettings
from .elected import Divided

# The ticks of a group do not depend on each other, and the kernel runs without Python's lock.
_THREADS = min(8, os.cpu_count() or 1)


class Rounds:
    """Each tick starts from a clean state and settles within one call, so there is nothing to recover."""

    def __init__(self, settings: ReplaySettings) -> None:
        self._settings = settings
        self._lockstep: Lockstep | None = None

    def divide(self, ticks: Sequence[Tick], topologies: Sequence[Topology]) -> Divided:
        with ThreadPoolExecutor(_THREADS, thread_name_prefix="spacefluid-rounds") as threads:
            running = [
                threads.submit(self._lockstep_on(topology).prepare(tick.values))
                for tick, topology in zip(ticks, topologies, strict=True)
            ]
        ends, period = [each.result() for each in running], self._settings.period or 0.0
        regions = [
            Regions.elected(tick.start, tick.values, tick.times, end.leader, end.path_error, period)
            for tick, end in zip(ticks, ends, strict=True)
        ]
        return Divided(regions, [end.rounds for end in ends], [end.messages for end in ends])

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, topology: Topology, state: dict[str, Any]) -> None:
        pass

    def _lockstep_on(self, topology: Topology) -> Lockstep:
        if self._lockstep is None or topology is not self._lockstep.topology:
            self._lockstep = Lockstep(topology, self._settings)
        return self._lockstep
