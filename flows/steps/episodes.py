"""The step that follows episodes. Without a limit it hands each group on untouched."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ...connectors.store.fleets import Fleet, Fleets
from ...sampler.episodes.tracker import Tracker
from ...sampler.fleet.topology import Topology
from ...sampler.rules.bound import Bound
from ...sampler.time.grid import TickGrid
from ...schemas.settings import ReplaySettings
from ..items import Elected
from ..runtime.operators import State


class Episodes:
    def __init__(self, settings: ReplaySettings, fleets: Fleets, state: State | None) -> None:
        self._tracker = Tracker(settings, Bound.of(settings), TickGrid.of(settings), state and state["tracker"])
        self._fleets = fleets
        self._topic: str | None = getattr(settings, "alerts_topic", None)
        self._last_topic: str | None = state["alerts_topic"] if state else None

    @property
    def is_idle(self) -> bool:
        return self._tracker.is_idle

    def handle(self, items: list[Elected]) -> Iterator[Elected]:
        for group in items:
            ticks = ((tick.tick, tick.values, at) for tick, at in zip(group.regions, group.topologies, strict=True))
            yield group if self.is_idle else self.followed(group, ticks, self._fleets[group.revision])

    def state(self) -> State:
        return {"tracker": self._tracker.state(), "alerts_topic": self._last_topic}

    def followed(self, group: Elected, ticks: Iterable[tuple[int, np.ndarray, Topology]], fleet: Fleet) -> Elected:
        if self._topic not in (None, self._last_topic):
            # So that no topic hears of the end of an episode without its beginning.
            self._tracker.restate_open()
        self._last_topic = self._topic
        followed = self._tracker.advance(ticks, fleet.roster, fleet.slots)
        rows = {"episodes": followed.episodes, "alerts": followed.events} if followed else {}
        rows = group.rows | {name: part for name, part in rows.items() if len(part)}
        return replace(group, rows=rows, episodes=self._tracker.counts.model_copy())
