import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import reference
from support.arrays import as_dict, chain, link_ids, run_tick, scattered, topology_of

from spacefluid.sampler.fleet import graph
from spacefluid.sampler.fleet.topology import build_topology
from spacefluid.sampler.strategies.election import Election
from spacefluid.schemas.sampling import ElectionSettings, TopologySettings


def checked_regions(topology, values, tolerance):
    """The number of regions, once the promise and the choice of leaders are checked."""
    election = Election(topology, ElectionSettings(tolerance=tolerance, fewest=True, strength="value"))
    assignments, samples = run_tick(election, 0, values)
    reference.assert_promise(link_ids(topology), values, assignments, samples, tolerance)
    by_region = {row["region_id"]: row for row in samples}
    for row in assignments:
        sample = by_region[row["region_id"]]
        assert sample["value"] == values[sample["leader_id"]]
        if max(sample["max"] - row["value"], row["value"] - sample["min"]) < tolerance:
            assert (-sample["value"], sample["leader_id"]) <= (-row["value"], row["device_id"])
    return len(samples)


@given(reference.fleets(most_devices=30, most_ticks=2), st.sampled_from([1, 2, 0.3, 1.5]))
def test_the_promise_holds_and_the_strongest_that_can_leads(fleet, tolerance):
    for values in fleet.ticks:
        checked_regions(topology_of(fleet), values, tolerance)


@pytest.mark.parametrize("renumbered_above", [0, 10**9])
@pytest.mark.parametrize("tolerance", [2, 4, 7, 12])
def test_a_noisy_field_needs_fewer_regions_than_the_election(tolerance, renumbered_above, monkeypatch):
    monkeypatch.setattr(graph, "_FITS_IN_CACHE", renumbered_above)
    topology, (values,) = scattered(2000, 1, seed=tolerance)
    elected = Election(topology, ElectionSettings(tolerance=tolerance, hold=False)).elect(0, values, np.zeros(2000))
    assert checked_regions(topology, as_dict(topology, values), tolerance) < 0.9 * len(elected)


def test_a_narrow_range_is_not_enough_without_a_member_in_the_middle():
    assert checked_regions(chain("ab"), {"a": 0, "b": 8}, 5) == 2
    assert checked_regions(chain("abc"), {"a": 0, "b": 8, "c": 4}, 5) == 1


def test_a_crowd_at_one_place_keeps_the_promise():
    devices = pa.table({"device_id": [f"d{n}" for n in range(3000)], "x": [0] * 3000, "y": [0] * 3000})
    topology = build_topology(devices, None, TopologySettings())
    checked_regions(topology, as_dict(topology, np.random.default_rng(0).normal(0, 10, 3000)), 5)
