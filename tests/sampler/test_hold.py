import pytest
from support.arrays import HOUR, START, chain, run_tick

from spacefluid.sampler.strategies.election import Election
from spacefluid.schemas.sampling import ElectionSettings, TickSettings
from spacefluid.schemas.times import iso


class Settings(ElectionSettings, TickSettings):
    pass


def holding(topology, tolerance=5, **rule):
    return Election(topology, Settings(tolerance=tolerance, tick="1h", **rule))


def named(leader, hour):
    return f"{leader}@{iso(START + hour * HOUR)}"


def summary(samples):
    return [(row["region_id"], row["leader_id"], row["value"], row["size"]) for row in samples]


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
