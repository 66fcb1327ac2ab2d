"""The paper's two theorems, on small random fleets with many ties."""

from collections import defaultdict, deque
from itertools import combinations

import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import dijkstra

from spacefluid.lab.printed import PrintedProtocol
from spacefluid.sampler.fleet.topology import Topology
from spacefluid.sampler.strategies.election import Election
from spacefluid.sampler.strategies.protocol import Device, Rule
from spacefluid.schemas.sampling import ElectionSettings

SIZE = 12
ADDITIVE = ("diff", "distance", "mix", "classes")
seeds = st.integers(0, 2**32 - 1)
changes = st.lists(st.sampled_from(["readings", "links", "devices"]), min_size=1, max_size=4)


def rules(metrics=ADDITIVE):
    """Every link costs at least 1/16, so a stale candidacy dies within a few hundred rounds."""
    return st.builds(
        lambda metric, strength, tolerance: ElectionSettings(
            metric=metric,
            strength=strength,
            tolerance=tolerance,
            hold=False,
            epsilon=0.25,
            hop_cost=0.25,
            class_limits=(2, 4),
            class_penalty=2,
        ),
        st.sampled_from(metrics),
        st.sampled_from(["agreement", "value", "mean", "variance"]),
        st.sampled_from([1, 2, 3.3, 5, 9]),
    )


class World:
    """Devices that may come, go, move, read anew and be linked anew."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.live = np.ones(SIZE, bool)
        self.change("links")
        self.change("readings")

    def change(self, what):
        random = self.random
        if what == "readings":
            self.readings = random.uniform(0, 6, SIZE).round(random.choice([0, 1, 9]))
        elif what == "devices":
            self.live = random.random(SIZE) < 0.75
        else:
            self.places = random.uniform(0, 4, (SIZE, 2)).round(random.choice([0, 9]))
            pairs = np.array(list(combinations(range(SIZE), 2)))
            self.pairs = pairs[random.random(len(pairs)) < random.uniform(0.1, 0.5)]
            ids = [f"d{device:02}" for device in range(SIZE)]
            devices = pa.table({"device_id": ids, "x": self.places[:, 0], "y": self.places[:, 1]})
            self.topology = Topology.from_pairs(devices, *self.pairs.T)

    @property
    def values(self):
        return np.where(self.live, self.readings, np.nan)

    def fixed_point(self, rule):
        return Election(self.topology, rule).elect(0, self.values, np.zeros(SIZE, np.int64))

    def assert_at_fixed_point(self, rule, leader, path_error):
        expected = self.fixed_point(rule)
        assert leader[self.live].tolist() == expected.leader[self.live].tolist()
        assert path_error[self.live].tolist() == expected.path_error[self.live].tolist()


def settle_printed(printed, random):
    """In each spell some devices step many times, and each steps at least once."""
    speeds = random.integers(1, 6, SIZE)
    for _ in range(5000):
        order = None if random.random() < 0.2 else random.permutation(np.repeat(np.arange(SIZE), speeds))
        if not printed.run_round(order):
            return
    raise AssertionError("the printed protocol did not settle")


def settle_with_terms(world, rule):
    """After the exchange of values, mail arrives in any order that keeps each link's own."""
    topology, shared = world.topology, Rule(rule)
    devices = {int(index): Device(shared, int(index), world.readings[index], None) for index in world.live.nonzero()[0]}
    links = defaultdict(list)
    for owner, other, length in zip(topology.owners(), topology.neighbours, topology.lengths, strict=True):
        if owner in devices and other in devices:
            links[owner].append((int(other), float(length)))
    queues = defaultdict(deque)

    def broadcast(sender, message):
        for other, length in links[sender] if message is not None else []:
            queues[sender, other].append((sender, length, message))

    values = {index: device.step(0, []) for index, device in devices.items()}
    for index, device in devices.items():
        broadcast(index, device.step(1, [(other, length, values[other]) for other, length in links[index]]))
    for step in range(2, 100_000):
        if not queues:
            leader, path_error = np.full(SIZE, -1), np.full(SIZE, np.nan)
            for index, device in devices.items():
                leader[index], path_error[index] = device.leader, device.path_error
            return leader, path_error
        link = list(queues)[world.random.integers(len(queues))]
        mail = queues[link].popleft()
        if not queues[link]:
            del queues[link]
        broadcast(link[1], devices[link[1]].step(step, [mail]))
    raise AssertionError("the mail did not end")


@settings(max_examples=200)
@given(seeds, rules(), changes)
def test_the_printed_protocol_stabilises_in_any_fair_order_after_any_change(seed, rule, changes):
    world, printed = World(seed), PrintedProtocol(SIZE)
    for change in changes:
        # The change may come before the last one has settled.
        printed.observe(world.topology, world.values, rule)
        for _ in range(world.random.integers(4)):
            printed.run_round()
        world.change(change)
        printed.observe(world.topology, world.values, rule)
        settle_printed(printed, world.random)
        world.assert_at_fixed_point(rule, printed.leader, printed.path_error)


@settings(max_examples=200)
@given(seeds, rules())
def test_the_printed_protocol_stabilises_from_arbitrary_state(seed, rule):
    world, printed = World(seed), PrintedProtocol(SIZE)
    # Leaders that do not exist, and real ones with strengths and errors that they never had.
    printed.leader[:] = world.random.integers(-3, SIZE + 3, SIZE)
    printed.strength[:] = world.random.choice([-1e9, 0, 3, 1e9, np.inf], SIZE)
    printed.path_error[:] = world.random.uniform(-1, 1.2 * rule.tolerance, SIZE)
    printed.observe(world.topology, world.values, rule)
    settle_printed(printed, world.random)
    world.assert_at_fixed_point(rule, printed.leader, printed.path_error)


def test_without_positive_costs_a_phantom_leader_stays_for_ever():
    devices = pa.table({"device_id": ["a", "b"], "x": [0.0, 0.0], "y": [0.0, 0.0]})
    rule = ElectionSettings(metric="distance", strength="value", tolerance=1)
    printed = PrintedProtocol(2)
    printed.leader[:], printed.strength[:], printed.path_error[:] = 99, 1e9, 0
    printed.observe(Topology.from_pairs(devices, [0], [1]), np.array([1.0, 2.0]), rule)
    assert printed.run_round() == 0
    assert printed.leader.tolist() == [99, 99]


@settings(max_examples=200)
@given(seeds, rules(("band", *ADDITIVE)), changes)
def test_the_protocol_with_terms_reaches_the_same_point_in_any_fair_order_after_any_change(seed, rule, changes):
    """Each change makes a new tick, which the rounds engine starts from a clean state."""
    world = World(seed)
    for change in changes:
        world.change(change)
        world.assert_at_fixed_point(rule, *settle_with_terms(world, rule))


@given(seeds, rules(("band", *ADDITIVE)), changes)
def test_a_running_election_without_hold_keeps_nothing_of_the_past(seed, rule, changes):
    world = World(seed)
    election = Election(world.topology, rule)
    for tick, change in enumerate(changes):
        world.change(change)
        election.move_to(world.topology)
        regions = election.elect(tick, world.values, np.zeros(SIZE, np.int64))
        world.assert_at_fixed_point(rule, regions.leader, regions.path_error)


def link_costs(world, rule):
    """The design's formulas, written out again. 0 means no link."""
    a, b = world.pairs.T
    length = np.sqrt(((world.places[a] - world.places[b]) ** 2).sum(axis=1))
    difference = np.maximum(0.25, np.abs(world.readings[a] - world.readings[b]))
    classes = (world.readings > 2).astype(int) + (world.readings > 4)
    costs = np.zeros((SIZE, SIZE))
    costs[a, b] = costs[b, a] = {
        "diff": difference,
        "distance": length + 0.25,
        "mix": difference * np.maximum(0.25, length),
        "classes": length + 0.25 + 2 * np.abs(classes[a] - classes[b]),
    }[rule.metric]
    return costs


def span(costs, members):
    """The paper's error distance: the greatest path error between two members, along paths among the members."""
    return dijkstra(costs[np.ix_(members, members)]).max()


@settings(max_examples=300)
@given(seeds, rules())
def test_regions_are_within_the_error_and_locally_optimal_with_k_one_half(seed, rule):
    world = World(seed)
    world.change("devices" if seed % 2 else "readings")
    leader, costs, eta = world.fixed_point(rule).leader, link_costs(world, rule), 2 * rule.tolerance
    for region in set(leader[world.live]):
        assert span(costs, leader == region) <= eta
    for first, second in {tuple(leader[pair]) for pair in world.pairs if world.live[pair].all()}:
        if first != second:
            assert 0.5 * eta <= span(costs, (leader == first) | (leader == second)) < np.inf


def test_no_k_above_one_half_holds():
    devices = pa.table({"device_id": ["a", "b"], "x": [0.0, 5.0], "y": [0.0, 0.0]})
    rule = ElectionSettings(metric="distance", strength="value", tolerance=5)
    topology = Topology.from_pairs(devices, [0], [1])
    regions = Election(topology, rule).elect(0, np.array([1.0, 2.0]), np.zeros(2, np.int64))
    assert len(regions) == 2
    assert topology.lengths.max() == 0.5 * (2 * rule.tolerance)
