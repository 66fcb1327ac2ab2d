"""The `dynamic` signal round by round, under the protocol as printed and under the one that `rounds` runs.

The printed protocol carries its candidacies across each change of signal. The `rounds` engine starts each tick
clean, so for it each change is a new tick. Both run in lockstep, and both are held against the settled election.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..sampler.fleet.topology import Topology
from ..sampler.strategies.election import Election
from ..sampler.strategies.protocol import Device, Mail, Rule
from ..schemas.errors import SpacefluidError
from ..schemas.sampling import ElectionSettings
from .experiments import METRICS, paper_rule, paper_topology
from .printed import PrintedProtocol
from .rows import Row
from .scenarios import PAPER_DEVICES, PHASE_LENGTH, Arena

# The paper's count: 6 bytes of strength, 16 of leader and 4 of path error, and 8 more where positions are sent.
PAPER_BYTES = 26
POSITION_BYTES = 8
# On the same terms, ours adds a 2-byte term and the leader's value, and opens each tick with a bare value.
_VALUE_BYTES = 4
CANDIDACY_BYTES = PAPER_BYTES + 2 + _VALUE_BYTES
MOST_ROUNDS = 50_000


@dataclass(frozen=True)
class Settling:
    # A row per metric, protocol and round: regions, and the share of devices that follow their final leader.
    rounds: list[Row]
    # A row per metric, signal and protocol: rounds until settled, and messages and bytes per device until then.
    costs: list[Row]


def run_settling(seed: int = 0) -> Settling:
    arena = Arena(PAPER_DEVICES, seed, "uniform")
    topology, settling = paper_topology(arena), Settling([], [])
    for metric in METRICS:
        settings, printed = paper_rule(metric, "value"), PrintedProtocol(len(topology))
        election = Election(topology, settings)
        position = 0 if metric == "diff" else POSITION_BYTES
        for phase, (signal, values) in enumerate(arena.signals.items()):
            final = election.elect(phase, values, np.zeros(len(values), np.int64)).leader
            printed.observe(topology, values, settings)
            fresh = PrintedProtocol(len(topology))
            fresh.observe(topology, values, settings)
            key = {"metric": metric, "signal": signal}
            settling.costs.append(key | {"protocol": "printed, clean start"} | _printed_cost(fresh, position))
            runs = {
                "printed": (_printed_cost(printed, position), _run_phase(printed)),
                "terms": _run_terms(topology, values, settings, final, position),
            }
            for protocol, (cost, leaders) in runs.items():
                key["protocol"] = protocol
                settling.costs.append(key | cost)
                for step in range(PHASE_LENGTH):
                    leader = leaders[min(step, len(leaders) - 1)]
                    seen = {"regions": len(np.unique(leader)), "right": float(np.mean(leader == final))}
                    settling.rounds.append(key | {"round": phase * PHASE_LENGTH + step} | seen)
    return settling


def rounds_with_terms(
    topology: Topology, values: NDArray[np.float64], settings: ElectionSettings
) -> Iterator[tuple[NDArray[np.int64], int]]:
    """One tick in which all devices are live. For each round: everyone's leader, and how many spoke."""
    rule = Rule(settings)
    devices = [Device(rule, index, value, None) for index, value in enumerate(values.tolist())]
    starts, neighbours = topology.starts.tolist(), topology.neighbours.tolist()
    lengths = topology.lengths.tolist()
    mail: dict[int, list[Mail]] = {}
    step = 0
    while step < 2 or mail:
        inboxes = mail if step >= 2 else {index: mail.get(index, []) for index in range(len(devices))}
        mail, spoke = defaultdict(list), 0
        for index, inbox in inboxes.items():
            if (message := devices[index].step(step, inbox)) is not None:
                spoke += 1
                for link in range(starts[index], starts[index + 1]):
                    mail[neighbours[link]].append((index, lengths[link], message))
        if spoke:
            yield np.array([device.leader for device in devices]), spoke
        step += 1


def _printed_cost(printed: PrintedProtocol, position: int) -> Row:
    """Every device speaks in every round. `changes` is what it would say if it spoke only on change."""
    cost: Row = dict.fromkeys(("rounds", "messages", "bytes", "changes"))
    if ahead := printed.time_to_settle(MOST_ROUNDS):
        rounds, changes = ahead
        cost |= {"rounds": rounds, "messages": rounds, "bytes": rounds * (PAPER_BYTES + position)}
        cost["changes"] = changes / len(printed.leader)
    return cost


def _run_phase(printed: PrintedProtocol) -> list[NDArray[np.int64]]:
    leaders = []
    for _ in range(PHASE_LENGTH):
        printed.run_round()
        leaders.append(printed.leader.copy())
    return leaders


def _run_terms(
    topology: Topology,
    values: NDArray[np.float64],
    settings: ElectionSettings,
    final: NDArray[np.int32],
    position: int,
) -> tuple[Row, list[NDArray[np.int64]]]:
    leaders, spoke = zip(*rounds_with_terms(topology, values, settings), strict=True)
    if not np.array_equal(leaders[-1], final):
        raise SpacefluidError(f"With --metric {settings.metric}, the two engines disagree. This is a bug.")
    changes = sum(spoke[1:]) / len(values)
    size = _VALUE_BYTES + position + changes * CANDIDACY_BYTES
    return {"rounds": len(leaders), "messages": 1 + changes, "bytes": size, "changes": changes}, list(leaders)
