"""The contract that every strategy keeps."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import reference
from support.arrays import HOUR, START, as_dict, chain, link_ids, run_tick, scattered, topology_of

from spacefluid.sampler.fleet import graph
from spacefluid.sampler.strategies.election import STRATEGIES, Election
from spacefluid.sampler.strategies.rows import tabulate
from spacefluid.schemas.sampling import ElectionSettings, TickSettings
from spacefluid.schemas.times import iso, micros

FLAGS = {"election": {"hold": False}, "hold": {}, "fewest": {"fewest": True}, "offsets": {"offsets": True}}

pytestmark = [pytest.mark.parametrize("name", STRATEGIES), pytest.mark.filterwarnings("error")]


class Settings(ElectionSettings, TickSettings):
    pass


def electing(name, topology, tolerance=5, **rule):
    settings = Settings(tolerance=tolerance, tick="1h", **FLAGS[name], **rule)
    assert settings.strategy == name
    return Election(topology, settings)


def assert_history_keeps_the_promise(name, history, tolerances, **rule):
    """`history` lists (topology, hour, values). A twin that restarts before every tick must give the same rows.

    Both are restored with the next of the tolerances before every third tick.
    """
    election, reported, alive, last_hour = electing(name, history[0][0], tolerances[0], **rule), {}, set(), None
    for step, (topology, hour, values) in enumerate(history):
        tolerance, state = tolerances[step // 3 % len(tolerances)], pickle.dumps(election.state())
        twin = electing(name, election.topology, tolerance, **rule)
        twin.restore(pickle.loads(state))
        if step % 3 == 0 and len(set(tolerances)) > 1:
            election = electing(name, election.topology, tolerance, **rule)
            election.restore(pickle.loads(state))
        if topology is not election.topology:
            election.move_to(topology)
            twin.move_to(topology)
        assignments, samples = run_tick(election, hour, values)
        assert run_tick(twin, hour, values) == (assignments, samples)
        reference.assert_promise(link_ids(topology), values, assignments, samples, tolerance, **rule)
        reported |= {(device, START + hour * HOUR + HOUR // 60): value for device, value in values.items()}
        for row in samples:
            assert reported[row["leader_id"], micros(row["sampled_at"])] == row["value"]
            lives_on = row["region_id"] in alive and (last_hour == hour - 1 or name == "offsets")
            assert lives_on or row["region_id"] in (row["leader_id"], f"{row['leader_id']}@{iso(START + hour * HOUR)}")
        alive, last_hour = {row["region_id"] for row in samples}, hour


def history_of(fleets):
    ticks = [(topology, tick) for fleet in fleets for topology in [topology_of(fleet)] for tick in fleet.ticks]
    return [(topology, hour + hour // 7, tick) for hour, (topology, tick) in enumerate(ticks)]


@given(
    fleets=st.lists(reference.fleets(most_ticks=4), min_size=1, max_size=3),
    tolerances=st.lists(st.sampled_from([2.0, 3.0, 0.3, 1.0, 5.0, 100.0]), min_size=1, max_size=2),
    strength=st.sampled_from(reference.STRENGTHS),
)
def test_the_promise_holds_through_changes_gaps_and_restarts(name, fleets, tolerances, strength):
    rule = {} if name == "offsets" else {"strength": strength}
    assert_history_keeps_the_promise(name, history_of(fleets), tolerances, **rule)


@given(fleet=reference.fleets(values=reference.EXTREME_VALUES), tolerance=st.sampled_from([5e-324, 2, 1e308, 1.79e308]))
def test_the_promise_holds_for_extreme_values(name, fleet, tolerance):
    assert_history_keeps_the_promise(name, history_of([fleet]), [tolerance])


@pytest.mark.parametrize("renumbered_above", [0, 10**9])
def test_the_promise_holds_on_a_drifting_field(name, renumbered_above, monkeypatch):
    monkeypatch.setattr(graph, "_FITS_IN_CACHE", renumbered_above)
    topology, ticks = scattered(300, 25)
    history = [(topology, hour, as_dict(topology, values)) for hour, values in enumerate(ticks)]
    assert_history_keeps_the_promise(name, history, [7])


@pytest.mark.parametrize("bound", [{"period": 360}, {"period": 6.3}, {"relative": 0.25}, {"relative": 0.95}], ids=str)
def test_the_promise_holds_under_a_period_or_a_relative_bound(name, bound):
    """Tenths make ties that round, and the same angle is spelled in several ways."""
    (topology, ticks), random = scattered(120, 12, seed=3), np.random.default_rng(0)
    ticks = (
        3 * ticks
        + random.integers(0, 3, ticks.shape) / 10
        + random.integers(-1, 2, ticks.shape) * bound.get("period", 0)
    )
    history = [(topology, hour, as_dict(topology, values)) for hour, values in enumerate(ticks)]
    scale = bound.get("period", 100) / 360
    assert_history_keeps_the_promise(name, history, [30 * scale, 6 * scale, 120 * scale, 200 * scale], **bound)


@given(
    fleets=st.lists(reference.fleets() | reference.fleets(values=reference.EXTREME_VALUES), min_size=1, max_size=2),
    tolerance=st.sampled_from([5e-324, 0.3, 1, 2, 1e308]),
    bound=st.sampled_from([{"period": 6}, {"period": 2.1}, {"period": 5e-324}, {"relative": 0.5}, {"relative": 0.999}]),
)
def test_those_bounds_hold_through_edits_and_for_extreme_values(name, fleets, tolerance, bound):
    assert_history_keeps_the_promise(name, history_of(fleets), [tolerance], **bound)


def test_a_region_spans_north(name):
    election = electing(name, chain("abcd"), 30, period=360)
    for hour, turn in enumerate([0, 100, 0]):
        directions = {device: (value + turn) % 360 for device, value in zip("abcd", (350, 0, 20, 358), strict=True)}
        (sample,) = run_tick(election, hour, directions)[1]
        assert (sample["min"], sample["max"]) == (directions["a"], directions["c"])
        assert (sample["mean"], sample["std"]) == pytest.approx((2 + turn, np.std([-10, 0, 20, -2])))


def test_turning_the_compass_changes_no_count(name):
    topology, ticks = scattered(300, 10, seed=4)
    counts = []
    for north in 0, 180:
        election = electing(name, topology, 20, period=360)
        elected = [election.elect(t * HOUR, (3 * row + north) % 360, np.zeros(300, int)) for t, row in enumerate(ticks)]
        counts.append([len(regions) for regions in elected])
    assert counts[0] == counts[1]


def test_a_relative_bound_is_a_share_of_the_devices_own_value(name):
    election = electing(name, chain("abc"), 1, relative="25%")
    (first,) = run_tick(election, 0, {"a": 100, "b": 110, "c": 120})[1]
    assert first["size"] == 3
    # 110 is within 25% of 140, though 140 is not within 25% of 110.
    assert run_tick(election, 1, {"a": 100, "b": 110, "c": 140})[1][0]["size"] == 3


def test_a_tolerance_that_changes_holds_from_the_very_next_tick(name):
    topology, ticks = scattered(200, 18, seed=1)
    history = [(topology, hour, as_dict(topology, values + 0.1)) for hour, values in enumerate(ticks)]
    assert_history_keeps_the_promise(name, history, [30, 2, 1e-13, 9, 0.3, 1e300])


def test_the_promise_holds_among_fill_values_that_dwarf_the_readings(name):
    topology, ticks = scattered(100, 20, seed=2)
    random = np.random.default_rng(0)
    fills = random.choice([9.97e36, -3.4e38, 1e17, 7 * 2.0**40, 7 * 2.0**40 - 1], ticks.shape)
    ticks = np.where(np.repeat(random.random((5, 100)) < 0.3, 4, axis=0), fills, ticks / 10)
    assert_history_keeps_the_promise(name, [(topology, t, as_dict(topology, row)) for t, row in enumerate(ticks)], [7])


def arrays_in(state):
    if isinstance(state, dict):
        return [array for part in state.values() for array in arrays_in(part)]
    return [state] if isinstance(state, np.ndarray) else []


def test_later_ticks_leave_a_result_as_it_was(name):
    topology, ticks = scattered(50, 6)
    election, twin, times = electing(name, topology), electing(name, topology), np.zeros(50, np.int64)
    kept = [election.elect(hour * HOUR, values, times) for hour, values in enumerate(ticks)]
    for hour, values in enumerate(ticks):
        assert tabulate(topology, [kept[hour]]) == tabulate(topology, [twin.elect(hour * HOUR, values, times)])


def test_neither_the_state_nor_the_result_shares_the_callers_arrays(name):
    election, twin = electing(name, chain("ab")), electing(name, chain("ab"))
    values, times = np.array([1.0, 2.0]), np.array([START + 1, START + 2])
    regions = election.elect(START, values, times)
    twin.elect(START, values, times)
    for array in values, times, *arrays_in(election.state()):
        array[:] = 0
    assert (regions.values.tolist(), regions.times.tolist()) == ([1, 2], [START + 1, START + 2])
    assert run_tick(election, 1, {"a": 2, "b": 2}) == run_tick(twin, 1, {"a": 2, "b": 2})
