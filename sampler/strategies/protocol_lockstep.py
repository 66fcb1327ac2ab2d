"""The protocol among all devices of one topology, in synchronous rounds."""

from typing import NamedTuple

import numpy as np

from ...schemas.sampling import ElectionSettings
from ..fleet.topology import Topology
from ..rules.checks import check_rule, given_strengths
from .protocol import Device, Mail, Rule


class Settlement(NamedTuple):
    """How a tick came out. A device that is not live has the leader -1."""

    leader: np.ndarray
    path_error: np.ndarray
    rounds: int
    messages: int


class Lockstep:
    def __init__(self, topology: Topology, settings: ElectionSettings) -> None:
        check_rule(topology, settings)
        self.topology, self._rule = topology, Rule(settings)
        given = given_strengths(topology, settings)
        self._given = [None] * len(topology) if given is None else given.tolist()

    def settle(self, values: np.ndarray) -> Settlement:
        topology = self.topology
        starts, neighbours, lengths = topology.starts.tolist(), topology.neighbours.tolist(), topology.lengths.tolist()
        live = np.flatnonzero(values == values).tolist()
        devices = {index: Device(self._rule, index, values[index], self._given[index]) for index in live}
        mail: dict[int, list[Mail]] = {}
        round_ = last = messages = 0
        while mail or round_ < 2:
            delivered, mail = mail, {}
            for index in devices if round_ < 2 else delivered:
                if (message := devices[index].step(round_, delivered.get(index, []))) is None:
                    continue
                last, messages = round_, messages + 1
                for link in range(starts[index], starts[index + 1]):
                    if neighbours[link] in devices:
                        mail.setdefault(neighbours[link], []).append((index, lengths[link], message))
            round_ += 1
        leader, path_error = np.full(len(values), -1, np.int32), np.full(len(values), np.nan)
        for index, device in devices.items():
            leader[index], path_error[index] = device.leader, device.path_error
        return Settlement(leader, path_error, last + 1, messages)
