"""Carries mail from one round to the next. Each process has one district, which serves the devices on it.

Every district tells every other how many devices it woke, and every batch of replies is counted to all of them. So each
district knows by itself when a round is over: when it has heard from all, and as many have replied as were woken. When
a round wakes nobody, the election has settled.
"""

import threading
from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import Any

from bytewax.inputs import DynamicSource, StatelessSourcePartition
from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition

from ...schemas.settings import MOST_PROCESSES
from ..cluster.context import ProcessContext
from ..names import numbered_part
from ..runtime.failures import guarded
from ..runtime.operators import SourcePart, State
from .mail import FINAL, Answers, Begin, Home, Joined, Letter, Mail, Outcome, Reply, Routes, Wake, Woken

Post = Begin | Mail | Woken | Answers


def bundle_mail(joined: list[tuple[str, Joined]]) -> list[Mail | Answers]:
    answers: list[Outcome | Home] = []
    by_round: dict[int, list[tuple[Reply, Routes]]] = defaultdict(list)
    for _, item in joined:
        if isinstance(item, Outcome | Home):
            answers.append(item)
        else:
            by_round[item[0].round].append(item)
    bundles: list[Mail | Answers] = [Answers(0, answers)] if answers else []
    for round_, replies in by_round.items():
        speaking = [(reply, routes) for reply, routes in replies if reply.broadcasts]
        for district in replies[0][1]:
            letters = [
                (reply.device, routes[district], reply.broadcasts) for reply, routes in speaking if routes[district]
            ]
            bundles.append(Mail(district, round_, len(replies), letters))
    return bundles


@dataclass
class _Round:
    districts_heard: int = 0
    replies_owed: int = 0
    anyone_woken: bool = False
    inboxes: dict[int, list[Letter]] = field(default_factory=lambda: defaultdict(list))


class District(StatefulSinkPartition[Post, None]):
    """Both ends of the loop: a sink for mail, and a source of wakes."""

    def __init__(self) -> None:
        self._out: deque[Wake | Woken | Answers] = deque()
        self._taking = threading.Lock()
        self._rounds: dict[int, _Round] = defaultdict(_Round)
        self._round: int | None = None
        self._districts: list[int] = []
        self._ids: dict[int, str] = {}

    @guarded
    def write_batch(self, values: list[Post]) -> None:
        for item in values:
            if isinstance(item, Mail):
                self._sort(item)
            elif isinstance(item, Woken):
                tally = self._rounds[item.round]
                tally.districts_heard += 1
                tally.replies_owed += item.devices
                tally.anyone_woken |= item.devices > 0
            elif isinstance(item, Begin):
                self._districts = item.districts
                self._ids = {start.device: device_id for device_id, start in item.devices}
                self._wake(0, [Wake(device_id, 0, [], start) for device_id, start in item.devices])
            else:
                self._out.append(item)
        self._end_round()

    def snapshot(self) -> None:
        return None

    def take(self) -> list[Wake | Woken | Answers]:
        with self._taking:
            return [self._out.popleft() for _ in range(len(self._out))]

    def state(self) -> State:
        return {}

    def _sort(self, mail: Mail) -> None:
        tally = self._rounds[mail.round]
        tally.replies_owed -= mail.replies
        inboxes = tally.inboxes
        for sender, recipients, broadcasts in mail.letters:
            for recipient, length in recipients:
                inboxes[recipient].append((sender, length, broadcasts))

    def _wake(self, round_: int, wakes: list[Wake]) -> None:
        self._round = round_
        self._out.extend([*wakes, *(Woken(district, round_, len(wakes)) for district in self._districts)])

    def _end_round(self) -> None:
        if self._round is None:
            return
        tally = self._rounds[self._round]
        if tally.districts_heard < len(self._districts) or tally.replies_owed:
            return
        del self._rounds[self._round]
        if tally.anyone_woken:
            following = self._round + 1
            # Round 1 is where a device first stands for election, also one that has no neighbour to hear from.
            devices = self._ids if following == 1 else tally.inboxes
            self._wake(following, [Wake(self._ids[device], following, tally.inboxes[device]) for device in devices])
        else:
            self._round = None
            self._out.extend([Wake(device_id, FINAL, []) for device_id in self._ids.values()])


class DistrictSource(DynamicSource[Wake | Woken | Answers]):
    def __init__(self, process: ProcessContext, district: District) -> None:
        self._process, self._district = process, district

    def build(self, step_id: str, worker_index: int, worker_count: int) -> StatelessSourcePartition[Any]:
        return SourcePart(self._process.control.is_stopping, self._district)


class DistrictSink(FixedPartitionedSink[Post, None]):
    """Lists the same parts in a cluster of any size, since bytewax cannot resume once a part has vanished."""

    def __init__(self, process: ProcessContext, district: District) -> None:
        self._process, self._district = process, district

    def list_parts(self) -> list[str]:
        return [
            numbered_part(number) for number in range(self._process.number, MOST_PROCESSES, self._process.processes)
        ]

    def part_fn(self, item_key: str) -> int:
        return int(item_key)

    def build_part(self, step_id: str, for_part: str, resume_state: None) -> District:
        return self._district
