"""Follows episodes in the whole fleet, from the scenes that its shards show."""

from typing import Any, TypedDict

import numpy as np
import pyarrow as pa

from ..sampler.episodes.tracker import Tracker
from ..sampler.fleet.topology import Topology
from ..sampler.rules.bound import Bound
from ..schemas.episodes import EpisodeCounts
from .items import Rows, Scene
from .plan import Plan


class EpisodesState(TypedDict):
    tracker: dict[str, Any]
    alerts_topic: str | None


class Episodes:
    def __init__(self, plan: Plan, alerts_topic: str | None, state: EpisodesState | None) -> None:
        self._tracker = Tracker(plan.settings, Bound.of(plan.settings), plan.grid, state and state["tracker"])
        self._fleets = plan.fleet.elected.directory
        self._topic, self._last_topic = alerts_topic, state and state["alerts_topic"]

    def state(self) -> EpisodesState:
        return {"tracker": self._tracker.state(), "alerts_topic": self._last_topic}

    def follow(self, revision: int, scenes: list[Scene]) -> tuple[Rows, EpisodeCounts | None]:
        """The rows of `episodes` and of the alerts."""
        if self._tracker.is_idle or not scenes:
            return {}, None
        if self._topic not in (None, self._last_topic):
            # So that no topic hears of the end of an episode without its beginning.
            self._tracker.restate_open()
        self._last_topic, scene = self._topic, _joined(scenes) if scenes[1:] else scenes[0]
        followed = self._tracker.advance(scene.ticks, self._fleets[revision].roster, scene.slots)
        rows = {"episodes": followed.episodes, "alerts": followed.events} if followed else {}
        return {name: part for name, part in rows.items() if len(part)}, self._tracker.counts.model_copy()


def _joined(scenes: list[Scene]) -> Scene:
    """Only a fixed fleet has several, and so the links hold for the whole group."""
    parts = [scene.ticks[0][2] for scene in scenes]
    order = np.argsort(rows := np.concatenate([scene.rows for scene in scenes]))
    inner = [scene.rows[np.array(part.pairs())] for scene, part in zip(scenes, parts, strict=True)]
    links = np.concatenate([*inner, *(scene.border for scene in scenes)], axis=1)
    a, b = np.searchsorted(rows[order], links[:, np.isin(links[1], rows)])
    topology = Topology.from_pairs(pa.concat_tables(part.devices for part in parts).take(order), a, b)
    ticks = [
        (shares[0][0], np.concatenate([values for _, values, _ in shares]).take(order), topology)
        for shares in zip(*(scene.ticks for scene in scenes), strict=True)
    ]
    return Scene(np.concatenate([scene.slots for scene in scenes]).take(order), ticks, rows[order], links[:, :0])
