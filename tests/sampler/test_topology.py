import itertools
import math

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.arrays import link_ids

from spacefluid.sampler.fleet import nearest
from spacefluid.sampler.fleet.topology import Topology, build_topology
from spacefluid.schemas.errors import InputError
from spacefluid.schemas.sampling import TopologySettings


def build(places, columns="x y", links=None, **settings):
    cells = dict(zip(columns.split(), zip(*places.values(), strict=True), strict=True))
    links = links and pa.table(dict(zip("ab", zip(*links, strict=True), strict=True)))
    return build_topology(pa.table({"device_id": list(places), **cells}), links, TopologySettings(**settings))


def expected_links(places, neighbours, max_range, connect):
    def length(a, b):
        return math.sqrt(sum((one - other) ** 2 for one, other in zip(places[a], places[b], strict=True)))

    links = set()
    for a in places:
        ranking = sorted((length(a, b), b) for b in places if b != a)[:neighbours]
        links |= {tuple(sorted((a, b))) for rank, (far, b) in enumerate(ranking) if not rank or far <= max_range}
    if connect:
        island = {device: {device} for device in places}
        pairs = sorted(itertools.combinations(sorted(places), 2), key=lambda pair: (length(*pair), pair))
        for a, b in [*links, *pairs]:
            if island[a] is not island[b]:
                links.add((a, b))
                joined = island[a] | island[b]
                island |= dict.fromkeys(joined, joined)
    return sorted(links)


@pytest.mark.parametrize("few_pairs", [0, 10**9], ids=["tree", "every pair"])
@given(
    size=st.integers(1, 60),
    side=st.sampled_from([1, 2, 6, 30]),
    seed=st.integers(0, 1000),
    neighbours=st.integers(1, 9),
    max_range=st.sampled_from([1e9, 0.5, 2]),
    connect=st.booleans(),
)
def test_links_follow_the_rule_with_ties_by_id(few_pairs, size, side, seed, neighbours, max_range, connect):
    places = {
        str(n): place for n, place in enumerate(np.random.default_rng(seed).integers(0, side, (size, 2)).tolist())
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nearest, "_FEW_PAIRS", few_pairs)
        topology = build(places, neighbours=neighbours, max_range=max_range, connect=connect)
    assert link_ids(topology) == expected_links(places, neighbours, max_range, connect)


def test_a_crowd_at_one_place_links_to_its_first_ids():
    topology = build({f"{n:05}": (45, 9) for n in range(50_000)}, "lat lon", neighbours=3)
    assert topology.neighbours[topology.starts[4] :].tolist() == [0, 1, 2] * 49_996


def test_neighbours_reach_across_the_date_line():
    topology = build({"a": (0, 179.9), "b": (0, -179.9), "c": (0, 179), "d": (0, 181)}, "lat lon", neighbours=1)
    assert link_ids(topology) == [("a", "b"), ("a", "c"), ("b", "d")]
    assert topology.lengths[0] == pytest.approx(22_239, abs=1)


def test_a_pole_is_one_place_at_any_longitude():
    topology = build({"a": (90, 170), "b": (90, -20), "c": (90, 5), "d": (89, 5)}, "lat lon", neighbours=1)
    assert link_ids(topology) == [("a", "b"), ("a", "c"), ("a", "d")]
    assert topology.lengths[:3].tolist() == [0, 0, pytest.approx(111_195, abs=1)]


def test_a_link_table_may_repeat_itself_and_needs_no_coordinates():
    links = pa.table({"a": [9, 10, 10, 2], "b": [10, 9, 9, 2]})
    topology = build_topology(pa.table({"device_id": [9, 10, 2]}), links, TopologySettings())
    assert topology.ids.to_pylist() == ["10", "2", "9"]
    assert (link_ids(topology), np.isnan(topology.lengths).tolist()) == ([("10", "9")], [True, True])
    again = Topology.from_pairs(topology.devices, *topology.pairs())
    assert (again.starts.tolist(), again.neighbours.tolist()) == ([0, 1, 1, 2], [2, 0])


def test_connect_adds_to_a_link_table():
    topology = build({"a": (0, 0), "b": (9, 0), "c": (7, 0)}, links=[("a", "b")], connect=True)
    assert link_ids(topology) == [("a", "b"), ("b", "c")]


def test_a_barrier_cuts_even_the_links_that_connect_adds():
    places = {"a": (0, 0, "IT"), "b": (1, 0, "IT"), "c": (5, 0, None), "d": (6, 0, "")}
    topology = build(places, "x y Country", neighbours=1, connect=True, barrier="country")
    assert link_ids(topology) == [("a", "b"), ("c", "d")]


@pytest.mark.parametrize(
    ("devices", "settings", "message"),
    [
        ({"device_id": []}, {}, "no devices"),
        ({"device_id": ["a", "b", "a"]}, {}, "lists 'a' more than once"),
        ({"device_id": ["a", None]}, {}, "Row 2 .* has no device_id"),
        ({"device_id": ["a", "b"]}, {}, "neither lat,lon nor x,y"),
        ({"device_id": ["a", "b"], "x": [0, None], "y": [0, 0]}, {}, "device 'b' has none"),
        ({"device_id": ["a"], "lat": [480.2], "lon": [0]}, {}, "lat is 480.2, but it must lie between -90 and 90"),
        ({"device_id": ["a"], "x": [1e308], "y": [0]}, {}, "x is 1e"),
        ({"device_id": ["a"], "x": ["east"], "y": [0]}, {}, "x must hold numbers"),
        ({"device_id": ["a"], "country": ["IT"]}, {"barrier": "contry"}, "did you mean 'country'"),
    ],
)
def test_a_wrong_device_table_is_explained(devices, settings, message):
    with pytest.raises(InputError, match=message):
        build_topology(pa.table(devices), None, TopologySettings(**settings))


def test_a_link_to_an_unknown_device_is_explained():
    with pytest.raises(InputError, match="Row 2 of the link table names 'z'"):
        build({"a": (0, 0), "b": (1, 0)}, links=[("a", "b"), ("a", "z")])
