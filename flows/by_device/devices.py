"""The two steps of the `rounds` engine that are keyed by device: the device itself, and its rows of the link table."""

from collections.abc import Iterable
from math import isnan, nan
from typing import Any

from bytewax.operators import StatefulBatchLogic

from ...sampler.strategies.protocol import Device, Rule
from ..runtime.failures import guarded
from .mail import ROLL_CALL, Home, Joined, Links, Outcome, Reply, Start, Wake

_NOT_LIVE: tuple[int, float, int, int] = (-1, nan, 0, 0)


class DeviceStep(StatefulBatchLogic[Wake, Reply | Outcome | Home, None]):
    """One device, in every tick of the group in which it is live."""

    def __init__(self, rule: Rule, process: int) -> None:
        self._rule, self._process = rule, process
        self._begin(Start(-1, [], None, 0))

    @guarded
    def on_batch(self, values: list[Wake]) -> tuple[Iterable[Reply | Outcome | Home], bool]:
        return [self._reply(wake) if wake.round >= 0 else self._answer(wake) for wake in values], self.RETAIN

    def snapshot(self) -> None:
        return None

    def _begin(self, start: Start) -> None:
        self._start = start
        self._ticks = {
            tick: Device(self._rule, start.device, value, start.strength)
            for tick, value in enumerate(start.values)
            if not isnan(value)
        }
        self._last_round = [0] * len(start.values)
        self._broadcasts = [0] * len(start.values)

    def _reply(self, wake: Wake) -> Reply:
        if wake.start:
            self._begin(wake.start)
        round_ = wake.round
        inboxes: list[list[tuple[int, float, Any]]] = [[] for _ in self._last_round]
        for sender, length, broadcasts in wake.letters:
            for tick, message in broadcasts:
                inboxes[tick].append((sender, length, message))
        said = []
        for tick, device in self._ticks.items():
            if (inboxes[tick] or round_ < 2) and (message := device.step(round_, inboxes[tick])) is not None:
                said.append((tick, message))
                self._last_round[tick] = round_
                self._broadcasts[tick] += 1
        return Reply(self._start.device, self._start.revision, round_, said)

    def _answer(self, wake: Wake) -> Outcome | Home:
        if wake.round == ROLL_CALL:
            return Home(wake.device_id, self._process)
        ticks = [_NOT_LIVE] * len(self._start.values)
        for tick, device in self._ticks.items():
            ticks[tick] = device.leader, device.path_error, self._last_round[tick], self._broadcasts[tick]
        self._ticks = {}
        return Outcome(self._start.device, ticks)


class LinkJoin(StatefulBatchLogic[Links | Reply | Outcome | Home, Joined, None]):
    """Joins a device's replies with its links. A reply waits if the links of its revision are still on their way."""

    def __init__(self) -> None:
        self._links: Links | None = None
        self._waiting: list[Reply] = []

    def on_batch(self, values: list[Links | Reply | Outcome | Home]) -> tuple[Iterable[Joined], bool]:
        joined: list[Joined] = []
        for item in values:
            if isinstance(item, Reply):
                self._waiting.append(item)
            elif isinstance(item, Links):
                self._links = item
            else:
                joined.append(item)
        links = self._links
        if self._waiting and links and links.revision == self._waiting[0].revision:
            joined += [(reply, links.routes) for reply in self._waiting]
            self._waiting = []
        return joined, self.RETAIN

    def snapshot(self) -> None:
        return None
