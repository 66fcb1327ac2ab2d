"""The step that follows episodes. Without a limit it hands each group on untouched."""

from collections.abc import Iterator
from dataclasses import replace

from ...connectors.store.fleets import Fleets
from ...sampler.episodes.tracker import Tracker
from ...sampler.rules.bound import Bound
from ...schemas.settings import ReplaySettings
from ...schemas.times import micros
from .items import Elected
from .operators import State


class Episodes:
    def __init__(self, settings: ReplaySettings, fleets: Fleets, state: State | None) -> None:
        self._tracker = Tracker(settings, Bound.of(settings), micros(settings.tick), state and state["tracker"])
        self._fleets = fleets
        self._topic: str | None = getattr(settings, "alerts_topic", None)
        self._last_topic: str | None = state["alerts_topic"] if state else None

    def handle(self, items: list[Elected]) -> Iterator[Elected]:
        for group in items:
            yield group if self._tracker.is_idle else self._followed(group)

    def state(self) -> State:
        return {"tracker": self._tracker.state(), "alerts_topic": self._last_topic}

    def _followed(self, group: Elected) -> Elected:
        if self._topic not in (None, self._last_topic):
            # So that no topic hears of the end of an episode without its beginning.
            self._tracker.restate_open()
        fleet, self._last_topic = self._fleets[group.revision], self._topic
        ticks = ((tick.tick, tick.values, links) for tick, links in zip(group.regions, group.topologies, strict=True))
        followed = self._tracker.advance(ticks, fleet.roster, fleet.slots)
        rows = {"episodes": followed.episodes, "alerts": followed.events} if followed else {}
        rows = group.rows | {name: part for name, part in rows.items() if len(part)}
        return replace(group, rows=rows, episodes=self._tracker.counts.model_copy())
