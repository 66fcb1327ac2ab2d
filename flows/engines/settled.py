"""The `settled` engine: one step that elects each closed tick in a compiled pass, and keeps the held regions."""

import time
from collections.abc import Iterator

from ...connectors.store.fleets import Fleets
from ...sampler.fleet.topology import Topology
from ...sampler.moving.linking import Linker
from ...sampler.strategies.election import Election
from ...schemas.settings import ReplaySettings
from ..items import Closed, Elected
from ..runtime.operators import State
from .elected import elected


class Settled:
    def __init__(self, settings: ReplaySettings, fleets: Fleets, state: State | None) -> None:
        self._settings, self._fleets, self._linker = settings, fleets, Linker(settings)
        self._election: Election | None = None
        self._revision = state["revision"] if state else 0
        if state:
            self._election_on(fleets[self._revision].topology).restore(state["election"])

    def handle(self, items: list[Closed]) -> Iterator[Elected]:
        for group in items:
            self._revision, fleet = group.revision, self._fleets[group.revision].topology
            began = time.perf_counter()
            topologies = [self._linker.at(fleet, tick) for tick in group.ticks]
            regions = [
                self._election_on(self._linker.for_election(topology, tick)).elect(tick.start, tick.values, tick.times)
                for tick, topology in zip(group.ticks, topologies, strict=True)
            ]
            yield elected(topologies, group, regions, time.perf_counter() - began)

    def state(self) -> State:
        assert self._election
        return {"revision": self._revision, "election": self._election.state()}

    def _election_on(self, topology: Topology) -> Election:
        if self._election is None:
            self._election = Election(topology, self._settings)
        elif topology is not self._election.topology:
            self._election.move_to(topology)
        return self._election
