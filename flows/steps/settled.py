"""The `settled` engine: one step that elects each closed tick in a compiled pass, and keeps the held regions."""

import time
from collections.abc import Iterator

from ...connectors.store.fleets import Fleets
from ...sampler.strategies.election import Election
from ...schemas.settings import ReplaySettings
from .elected import elected
from .items import Closed, Elected
from .operators import State


class Settled:
    def __init__(self, settings: ReplaySettings, fleets: Fleets, state: State | None) -> None:
        self._settings, self._fleets = settings, fleets
        self._election: Election | None = None
        self._revision = 0
        if state:
            self._election_for(state["revision"]).restore(state["election"])

    def handle(self, items: list[Closed]) -> Iterator[Elected]:
        for group in items:
            election = self._election_for(group.revision)
            began = time.perf_counter()
            regions = [election.elect(tick.start, tick.values, tick.times) for tick in group.ticks]
            yield elected(self._fleets[group.revision].topology, group, regions, time.perf_counter() - began)

    def state(self) -> State:
        return {"revision": self._revision, "election": self._election_for(self._revision).state()}

    def _election_for(self, revision: int) -> Election:
        if self._election is None:
            self._election = Election(self._fleets[revision].topology, self._settings)
        elif revision != self._revision:
            self._election.move_to(self._fleets[revision].topology)
        self._revision = revision
        return self._election
