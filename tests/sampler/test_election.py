import pickle
import random

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import reference
from support.arrays import as_array, chain, run_tick, scattered, topology_of

from spacefluid.sampler.fleet import graph
from spacefluid.sampler.fleet.topology import build_topology
from spacefluid.sampler.rules.checks import given_strengths
from spacefluid.sampler.strategies.election import Election
from spacefluid.sampler.strategies.protocol import Device, Rule
from spacefluid.sampler.strategies.rows import tabulate
from spacefluid.schemas.errors import InputError
from spacefluid.schemas.sampling import ElectionSettings, TopologySettings


def by_rounds(topology, values, rule):
    """The protocol in lockstep, with each inbox shuffled. Returns {device: (leader, path error)} by index."""
    shared, strengths = pickle.loads(pickle.dumps(Rule(rule))), given_strengths(topology, rule)
    devices = {
        index: Device(shared, index, value, None if strengths is None else float(strengths[index]))
        for index, value in enumerate(values.tolist())
        if value == value
    }
    mail, shuffler = {}, random.Random(0)
    for round in range(1000):
        delivered, mail = mail, {}
        for index in devices if round < 2 else delivered:
            inbox = delivered.get(index, [])
            shuffler.shuffle(inbox)
            if (message := devices[index].step(round, inbox)) is None:
                continue
            for link in range(topology.starts[index], topology.starts[index + 1]):
                if (other := int(topology.neighbours[link])) in devices:
                    mail.setdefault(other, []).append((index, float(topology.lengths[link]), message))
        if round and not mail:
            return {index: (device.leader, device.path_error) for index, device in devices.items()}
    raise AssertionError("the rounds did not settle")


def by_kernel(topology, values, rule):
    regions = Election(topology, rule).elect(0, values, np.zeros(len(values), np.int64))
    return {i: (regions.leader[i], regions.path_error[i]) for i in np.flatnonzero(regions.leader >= 0)}


def assert_engines_match_the_reference(fleet, rule):
    topology = topology_of(fleet)
    ids = topology.ids.to_pylist()
    for tick in fleet.ticks:
        expected = reference.elect(fleet, tick, rule)
        for engine in (by_kernel, by_rounds):
            found = engine(topology, as_array(topology, tick), ElectionSettings(**rule))
            assert {ids[device]: (ids[leader], error) for device, (leader, error) in found.items()} == expected


@pytest.mark.parametrize("strength", reference.STRENGTHS)
@pytest.mark.parametrize("metric", reference.METRICS)
def test_both_engines_match_the_reference(metric, strength):
    check = given(reference.fleets(), reference.rules([metric], [strength]))(assert_engines_match_the_reference)
    settings(max_examples=25)(check)()


@pytest.mark.parametrize(
    ("bound", "metrics"),
    [({"period": 6.0}, ("band", "diff", "mix")), ({"relative": 0.4}, ("band", "diff"))],
    ids=["period", "relative"],
)
@given(fleet=reference.fleets(), data=st.data())
def test_both_engines_match_the_reference_under_other_bounds(bound, metrics, fleet, data):
    assert_engines_match_the_reference(fleet, data.draw(reference.rules(metrics, ("agreement", "value"))) | bound)


@pytest.mark.parametrize(("given", "share"), [("25%", 0.25), (" 0.7 % ", 0.007), (0.25, 0.25), ("1e-2", 0.01)])
def test_a_relative_bound_is_a_percentage_or_a_fraction(given, share):
    assert ElectionSettings(tolerance=1, relative=given).relative == share


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        *(({"relative": wrong}, "such as 25% or 0.25") for wrong in (25, "100%", "0", "-5%", "nan", "%", "much", True)),
        ({"period": 360, "relative": "5%"}, "has no size"),
        ({"period": 360, "strength": "mean"}, "does not wrap"),
        ({"period": 360, "metric": "classes", "class_limits": "90"}, "no rising order"),
        ({"relative": "5%", "metric": "distance"}, "bounds no reading"),
        ({"period": 0}, "greater than 0"),
    ],
)
def test_a_bound_without_meaning_is_refused(rule, words):
    with pytest.raises(ValueError, match=words):
        ElectionSettings(tolerance=1, **rule)


@given(
    reference.fleets(values=reference.EXTREME_VALUES), reference.rules(reference.METRICS[:5], reference.STRENGTHS[:5])
)
@pytest.mark.filterwarnings("error")
def test_both_engines_match_the_reference_on_extreme_values(fleet, rule):
    assert_engines_match_the_reference(fleet, rule)
    assert_engines_match_the_reference(fleet, rule | {"tolerance": 1.6e308})


@pytest.mark.parametrize(("metric", "strength"), list(zip(reference.METRICS, reference.STRENGTHS, strict=True)))
def test_the_engines_agree_on_long_paths(metric, strength):
    topology, (values,) = scattered(500, 1)
    topology = build_topology(topology.devices.append_column("grade", [[1] * 500]), None, TopologySettings())
    rule = ElectionSettings(tolerance=9, metric=metric, strength=strength, class_limits=(0,), hold=False)
    assert by_rounds(topology, values, rule) == by_kernel(topology, values, rule)


@pytest.mark.parametrize(
    "rule", [{}, {"hold": False}, {"metric": "mix", "strength": "variance"}, {"strength": reference.CUSTOM_STRENGTH}]
)
def test_renumbering_a_large_fleet_changes_no_row(rule, monkeypatch):
    topology, ticks = scattered(2000, 6)

    def tables():
        election = Election(topology, ElectionSettings(tolerance=6, **rule))
        return tabulate(topology, [election.elect(t, values, np.arange(2000) + t) for t, values in enumerate(ticks)])

    plain = tables()
    monkeypatch.setattr(graph, "_FITS_IN_CACHE", 0)
    assert (graph.Graph(topology).index != np.arange(2000)).any()
    assert tables() == plain


def test_a_constant_signal_is_one_region_and_a_difference_of_the_tolerance_is_two():
    election = Election(chain("abcd"), ElectionSettings(tolerance=5, strength="value", hold=False))
    assert [row["leader_id"] for row in run_tick(election, 0, dict.fromkeys("abcd", 1))[0]] == list("aaaa")
    assert [row["leader_id"] for row in run_tick(election, 1, {"a": 6, "b": 1, "c": 1, "d": 1})[0]] == list("abbb")


def test_a_device_that_is_not_live_relays_nothing():
    election = Election(chain("abc"), ElectionSettings(tolerance=5, metric="distance"))
    assert [row["leader_id"] for row in run_tick(election, 0, {"a": 1, "c": 1})[0]] == ["a", "c"]


def linked_pair(**columns):
    links = pa.table({"a": ["a"], "b": ["b"]})
    return build_topology(pa.table({"device_id": ["a", "b"], **columns}), links, TopologySettings())


@pytest.mark.parametrize("cells", [["9", "10"], [" no", "Yes"], ["FALSE", "0.5"], [False, True], [-2, -1]])
def test_a_strength_column_holds_numbers_or_booleans(cells):
    election = Election(linked_pair(Mains=cells), ElectionSettings(tolerance=5, strength="mains"))
    assert [row["leader_id"] for row in run_tick(election, 0, {"a": 1, "b": 1})[1]] == ["b"]


@pytest.mark.parametrize(
    ("columns", "rule", "message"),
    [
        ({"mains": ["1", "high"]}, {"strength": "mains"}, "the mains of device 'b' is 'high'"),
        ({"mains": [None, 1]}, {"strength": "mains"}, "the mains of device 'a' is empty"),
        ({"mains": ["1", "nan"]}, {"strength": "mains"}, "device 'b' is 'nan'"),
        ({"mains": [1, 1]}, {"strength": "main"}, "did you mean 'mains'"),
        ({}, {"metric": "distance"}, "--metric distance needs coordinates"),
        ({"x": [0, None], "y": [0, 1]}, {"metric": "mix"}, "device 'b' has none"),
    ],
)
def test_a_rule_that_cannot_work_is_refused_at_once(columns, rule, message):
    with pytest.raises(InputError, match=message):
        Election(linked_pair(**columns), ElectionSettings(tolerance=5, **rule))


@pytest.mark.parametrize("values", [[1.0], [1.0, np.inf]])
def test_kernels_never_see_a_malformed_tick(values):
    with pytest.raises(ValueError, match="each of 2 devices"):
        Election(linked_pair(), ElectionSettings(tolerance=5)).elect(0, np.array(values), np.zeros(2, np.int64))
