import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import reference
from support.arrays import HOUR, START, as_dict, chain, link_ids, run_tick, scattered, topology_of

from spacefluid.sampler.strategies.election import Election
from spacefluid.schemas.sampling import ElectionSettings, TickSettings
from spacefluid.schemas.times import iso, micros


class Settings(ElectionSettings, TickSettings):
    pass


def holding(topology, tolerance=5, **rule):
    return Election(topology, Settings(tolerance=tolerance, tick="1h", **rule))


def named(leader, hour):
    return f"{leader}@{iso(START + hour * HOUR)}"


def summary(samples):
    return [(row["region_id"], row["leader_id"], row["value"], row["size"]) for row in samples]


def assert_history_keeps_the_promise(history, tolerance, **rule):
    """`history` lists (topology, hour, values). A twin that restarts before every tick must give the same rows."""
    election, reported, alive, last_hour = holding(history[0][0], tolerance, **rule), {}, set(), None
    for topology, hour, values in history:
        twin = holding(election.topology, tolerance, **rule)
        twin.restore(pickle.loads(pickle.dumps(election.state())))
        if topology is not election.topology:
            election.move_to(topology)
            twin.move_to(topology)
        assignments, samples = run_tick(election, hour, values)
        assert run_tick(twin, hour, values) == (assignments, samples)
        reference.assert_promise(link_ids(topology), values, assignments, samples, tolerance)
        reported |= {(device, START + hour * HOUR + HOUR // 60): value for device, value in values.items()}
        for row in samples:
            assert reported[row["leader_id"], micros(row["sampled_at"])] == row["value"]
            lives_on = row["region_id"] in alive and last_hour == hour - 1
            assert lives_on or row["region_id"] == named(row["leader_id"], hour)
        alive, last_hour = {row["region_id"] for row in samples}, hour


def history_of(fleets):
    ticks = [(topology, tick) for fleet in fleets for topology in [topology_of(fleet)] for tick in fleet.ticks]
    return [(topology, hour + hour // 7, tick) for hour, (topology, tick) in enumerate(ticks)]


@given(st.lists(reference.fleets(most_ticks=4), min_size=1, max_size=3), reference.rules(["band"]))
def test_the_promise_holds_through_changes_gaps_and_restarts(fleets, rule):
    assert_history_keeps_the_promise(history_of(fleets), rule["tolerance"], strength=rule["strength"])


@given(reference.fleets(values=reference.EXTREME_VALUES), st.sampled_from([5e-324, 2, 1e308, 1.79e308]))
@pytest.mark.filterwarnings("error")
def test_the_promise_holds_for_extreme_values(fleet, tolerance):
    assert_history_keeps_the_promise(history_of([fleet]), tolerance)


def test_the_promise_holds_on_a_drifting_field():
    topology, ticks = scattered(600, 25)
    assert_history_keeps_the_promise([(topology, t, as_dict(topology, tick)) for t, tick in enumerate(ticks)], 7)


def test_a_sample_and_its_time_stand_while_they_fit():
    election = holding(chain("abc"))
    (first,) = run_tick(election, 0, {"a": 9, "b": 10, "c": 11})[1]
    (later,) = run_tick(election, 1, {"a": 14, "b": 13, "c": 12})[1]
    assert summary([first]) == summary([later]) == [(named("b", 0), "b", 10, 3)]
    assert later["sampled_at"] == first["sampled_at"]


def test_a_region_keeps_its_name_under_a_new_sample_and_a_new_leader():
    election = holding(chain("abc"))
    run_tick(election, 0, {"a": 9, "b": 10, "c": 11})
    assert summary(run_tick(election, 1, {"a": 30, "b": 34, "c": 32})[1]) == [(named("b", 0), "c", 32, 3)]


def test_a_chosen_strength_picks_the_next_leader():
    election = holding(chain("abc"), strength="value")
    run_tick(election, 0, {"a": 11, "b": 10, "c": 9})
    assert summary(run_tick(election, 1, {"a": 30, "b": 34, "c": 32})[1]) == [(named("a", 0), "b", 34, 3)]


@pytest.mark.parametrize("between", [[], [{"c": 50}]])
def test_a_region_does_not_survive_a_tick_without_its_devices(between):
    election = holding(chain("abc"))
    run_tick(election, 0, {"a": 1, "b": 1})
    for values in between:
        run_tick(election, 1, values)
    assert summary(run_tick(election, 2, {"a": 1, "b": 1})[1]) == [(named("a", 2), "a", 1, 2)]


def test_a_region_keeps_its_name_when_its_founder_leaves_the_fleet_and_returns():
    election = holding(chain("bcd"), strength="value")
    run_tick(election, 0, {"b": 3, "c": 2, "d": 1})
    for hour, ids in enumerate(["acd", "cd", "bcd"], 1):
        election.move_to(chain(ids))
        values = dict.fromkeys(ids, 1) | {"c": 2}
        assert summary(run_tick(election, hour, values)[1]) == [(named("b", 0), "c", 2, len(ids))]


def test_the_state_is_a_copy():
    election = holding(chain("ab"))
    run_tick(election, 0, {"a": 1, "b": 1})
    for field in election.state()["held"].values():
        if isinstance(field, np.ndarray):
            field[:] = 0
    assert summary(run_tick(election, 1, {"a": 2, "b": 2})[1]) == [(named("a", 0), "a", 1, 2)]
