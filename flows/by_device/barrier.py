"""Starts the rounds for one group of closed ticks after another, and releases each once every device has settled."""

import time
from collections import defaultdict, deque
from collections.abc import Iterator
from math import nan

import numpy as np

from ...sampler.fleet.topology import Topology
from ...sampler.moving.linking import Linker
from ...sampler.rules.checks import given_strengths
from ...sampler.strategies.regions import Regions
from ...schemas.sampling import METRICS, METRICS_WITH_LENGTH
from ..engines.elected import Divided, elected
from ..items import Closed, Elected, Written
from ..plan import Plan
from ..steps.gather import GatherState, stored_groups
from .mail import ROLL_CALL, Answers, Begin, Home, Links, Outcome, Routes, Start, Wake


class Barrier:
    def __init__(self, plan: Plan, state: GatherState | None) -> None:
        self._settings, self._fleets = plan.settings, plan.fleet.elected
        self._groups = deque(stored_groups(state))
        self._began_at: float | None = None
        self._outcomes: list[Outcome] = []
        self._linker = Linker(plan.settings)
        # The topology whose links the devices have, and how many they have been sent.
        self._linked: Topology | None = None
        self._linkings = 0
        self._homes: dict[str, int] = {}
        self._unanswered = 0

    def handle(self, items: list[Closed | Answers | Written]) -> Iterator[Wake | Links | Begin | Elected]:
        """Any item makes groups from before a crash begin again."""
        for item in items:
            match item:
                case Closed():
                    self._groups.append(item)
                case Answers():
                    self._hear(item)
        if self._began_at is not None and len(self._outcomes) == len(self._groups[0].ticks[0].values):
            yield self._release(self._groups.popleft(), time.perf_counter() - self._began_at)
            self._began_at, self._outcomes = None, []
        if self._began_at is None and self._groups and not self._unanswered:
            yield from self._begin(self._groups[0])

    def state(self) -> GatherState:
        return {"groups": [(group.revision, [dict(vars(tick)) for tick in group.ticks]) for group in self._groups]}

    def _hear(self, item: Answers) -> None:
        for answer in item.answers:
            if isinstance(answer, Home):
                self._homes[answer.device_id] = answer.process
                self._unanswered -= 1
            else:
                self._outcomes.append(answer)

    def _begin(self, group: Closed) -> Iterator[Wake | Links | Begin]:
        # A group of a moving fleet has one tick.
        topology = self._linker.at(self._fleets[group.revision].topology, group.ticks[0])
        ids = topology.ids.to_pylist()
        # A device's inbox is kept on the device's own process, or each letter would be pickled once for each reader.
        if strangers := [device_id for device_id in ids if device_id not in self._homes]:
            self._unanswered = len(strangers)
            yield from (Wake(device_id, ROLL_CALL, []) for device_id in strangers)
            return
        self._began_at = time.perf_counter()
        homes = [self._homes[device_id] for device_id in ids]
        if topology is not self._linked:
            self._linked, self._linkings = topology, self._linkings + 1
            for device_id, routes in zip(ids, _routes(topology, homes, self._settings.metric), strict=True):
                yield Links(device_id, self._linkings, routes)
        values = np.column_stack([tick.values for tick in group.ticks]).tolist()
        given = given_strengths(topology, self._settings)
        strengths = [None] * len(ids) if given is None else given.tolist()
        starts: dict[int, list[tuple[str, Start]]] = defaultdict(list)
        for device, home in enumerate(homes):
            starts[home].append((ids[device], Start(device, values[device], strengths[device], self._linkings)))
        for district, devices in starts.items():
            yield Begin(district, list(starts), devices)

    def _release(self, group: Closed, seconds: float) -> Elected:
        by_device = np.array([outcome.ticks for outcome in sorted(self._outcomes, key=lambda outcome: outcome.device)])
        leaders, path_errors, last_rounds, broadcasts = by_device.transpose(2, 1, 0)
        period = self._settings.period or 0.0
        regions = [
            Regions.elected(tick.start, tick.values, tick.times, leader.astype(np.int32), path_error.copy(), period)
            for tick, leader, path_error in zip(group.ticks, leaders, path_errors, strict=True)
        ]
        rounds, messages = np.array([last_rounds.max(axis=1) + 1, broadcasts.sum(axis=1)], int).tolist()
        assert self._linked
        return elected(group, [self._linked] * len(regions), Divided(regions, rounds, messages), seconds)


def _routes(topology: Topology, homes: list[int], metric: str) -> Iterator[Routes]:
    starts, neighbours = topology.starts.tolist(), topology.neighbours.tolist()
    measured = topology.lengths if metric in METRICS_WITH_LENGTH or metric not in METRICS else None
    lengths = [nan] * len(neighbours) if measured is None else measured.tolist()
    districts = set(homes)
    for device in range(len(topology)):
        routes: Routes = {district: [] for district in districts}
        for link in range(starts[device], starts[device + 1]):
            routes[homes[neighbours[link]]].append((neighbours[link], lengths[link]))
        yield routes
