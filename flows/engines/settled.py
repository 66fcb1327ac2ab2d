"""The `settled` engine: it elects each closed tick in a compiled pass, and keeps the held regions."""

from collections.abc import Sequence
from typing import Any

from ...sampler.fleet.topology import Topology
from ...sampler.strategies.election import Election
from ...sampler.time.ticks import Tick
from ...schemas.settings import ReplaySettings
from .elected import Divided


class Settled:
    def __init__(self, settings: ReplaySettings) -> None:
        self._settings = settings
        self._election: Election | None = None

    def divide(self, ticks: Sequence[Tick], topologies: Sequence[Topology]) -> Divided:
        regions = [
            self._election_on(topology).elect(tick.start, tick.values, tick.times)
            for tick, topology in zip(ticks, topologies, strict=True)
        ]
        return Divided(regions, [None] * len(ticks), [None] * len(ticks))

    def state(self) -> dict[str, Any]:
        assert self._election
        return self._election.state()

    def restore(self, topology: Topology, state: dict[str, Any]) -> None:
        self._election_on(topology).restore(state)

    def _election_on(self, topology: Topology) -> Election:
        if self._election is None:
            self._election = Election(topology, self._settings)
        elif topology is not self._election.topology:
            self._election.move_to(topology)
        return self._election
