"""What --offsets does beyond the contract in test_strategies.py."""

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.ndimage import gaussian_filter1d
from support.arrays import HOUR, START, chain, run_tick, scattered

from spacefluid.sampler.fleet.topology import Topology
from spacefluid.sampler.rules.bound import Bound
from spacefluid.sampler.strategies.election import Election
from spacefluid.sampler.strategies.rows import tabulate
from spacefluid.sampler.tally import Tally
from spacefluid.schemas.sampling import ElectionSettings, TickSettings
from spacefluid.schemas.settings import ReplaySettings

LEVELS = {"a": 0, "b": 100, "c": 200, "d": 300, "e": 400}


class Settings(ElectionSettings, TickSettings):
    pass


def electing(topology, tolerance=1):
    return Election(topology, Settings(tolerance=tolerance, tick="1h", offsets=True))


def places(assignments):
    return {row["device_id"]: (row["region_id"], row["device_offset"]) for row in assignments}


def share_of_a_deadband(topology, ticks):
    election, times = electing(topology), np.full(len(topology), START)
    regions = [election.elect(START + hour * HOUR, values, times) for hour, values in enumerate(ticks)]
    changes = Tally().advance(regions, tabulate(topology, regions)[1], Bound(1), topology.ids)
    return changes.updates / np.count_nonzero(changes.sent)


def test_devices_at_different_levels_follow_one_sample_and_keep_their_offsets():
    election = electing(chain(LEVELS))
    first, (sample,) = run_tick(election, 0, LEVELS)
    assert (sample["leader_id"], [row["device_offset"] for row in first]) == ("c", [-200, -100, 0, 100, 200])
    later, (sample,) = run_tick(election, 1, {device: level + 37 for device, level in LEVELS.items()})
    assert (places(later), sample["value"]) == (places(first), 237)


def test_one_device_that_jumps_costs_one_offset():
    election = electing(chain(LEVELS))
    first, (before,) = run_tick(election, 0, LEVELS)
    later, (after,) = run_tick(election, 1, LEVELS | {"c": 250})
    assert [device for device, place in places(later).items() if place != places(first)[device]] == ["c"]
    assert (after["value"], after["sampled_at"]) == (before["value"], before["sampled_at"])


def test_regions_and_offsets_outlast_a_silence_a_gap_and_an_edit():
    election = electing(chain(LEVELS))
    first = places(run_tick(election, 0, LEVELS)[0])
    run_tick(election, 1, {device: LEVELS[device] for device in "abcd"})
    election.move_to(chain("0abcde"))
    later = places(run_tick(election, 50, LEVELS | {"0": 7})[0])
    assert later.pop("0")[0] == first["a"][0]
    assert later == first


def test_a_lone_device_has_no_offset():
    election = electing(chain("a"))
    for hour, (value, expected) in enumerate([(5, 5), (5.5, 5), (9, 9), (9e36, 9e36), (9e36, 9e36), (2, 2)]):
        (row,), (sample,) = run_tick(election, hour, {"a": value})
        assert (row["device_offset"], sample["value"], sample["region_id"]) == (0, expected, "a@2023-11-14T23:00:00Z")


def test_a_device_moves_to_the_region_that_it_moves_with():
    ids = [f"{number:02}" for number in range(48)]
    election, random = electing(chain(ids)), np.random.default_rng(0)
    for hour in range(60):
        west, east = random.normal(0, 5, 2) * (hour > 0)
        assignments, _ = run_tick(election, hour, {device: west if device < "20" else east for device in ids})
    assert [len({row["region_id"] for row in side}) for side in (assignments[:20], assignments[20:])] == [1, 1]


def test_members_that_return_together_do_not_make_a_giant_region():
    ids = [f"{number:03}" for number in range(200)]
    topology = Topology.from_pairs(chain(ids).devices, np.zeros(199), np.arange(1, 200))
    election = electing(topology)
    for hour in range(10):
        run_tick(election, hour, dict.fromkeys(["000", *ids[20 * hour : 20 * hour + 20]], 1.0))
    assert max(row["size"] for row in run_tick(election, 10, dict.fromkeys(ids, 1.0))[1]) == 64


@pytest.mark.parametrize(("tolerance", "grid"), [(10, 1), (8, 1), (0.3, 0.03125)])
def test_offsets_lie_on_a_coarse_grid(tolerance, grid):
    topology, ticks = scattered(100, 10)
    election = electing(topology, tolerance)
    offsets = np.array([election.elect(t, row * 1.37, np.zeros(100, int)).offsets for t, row in enumerate(ticks)])
    assert np.array_equal(np.isnan(offsets), np.isnan(ticks))
    assert np.gcd.reduce((steps := offsets[~np.isnan(ticks)] / grid).astype(int)) == 1
    assert (steps == steps.round()).all()


@pytest.mark.parametrize(("kind", "most"), [("together", 0.15), ("noise", 0.6), ("smooth", 0.9), ("walks", 1.1)])
def test_updates_beside_a_deadband_on_fleets_of_different_kinds(kind, most):
    """Independent walks cannot be foretold, so there the best is to lose little."""
    noise = np.random.default_rng(0).normal(size=(400, 100))
    ticks = {
        "together": noise / 5 + 50 * noise[0] + 10 * np.sin(np.arange(400) / 8)[:, None],
        "noise": noise / 2,
        "smooth": 30 * gaussian_filter1d(noise, 20, axis=0),
        "walks": 0.3 * noise.cumsum(axis=0),
    }[kind]
    assert share_of_a_deadband(scattered(100, 1)[0], ticks) < most


@pytest.mark.parametrize(
    ("other", "named"),
    [
        ({"fewest": True}, "--fewest, which"),
        ({"hold": False}, "--no-hold, which"),
        ({"metric": "diff"}, "--metric diff:"),
        ({"strength": "value"}, "--strength:"),
        ({"engine": "rounds"}, "--engine rounds, which"),
    ],
)
def test_a_combination_without_meaning_is_refused_with_the_reason(other, named):
    with pytest.raises(ValidationError, match=f"--offsets cannot go with {named}"):
        ReplaySettings(out="out", tick="1h", tolerance=1, offsets=True, **other)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("low", "high", "rule"),
    [(0, 1000, {}), (0.1, 30.3, {}), (15, 15.3, {}), (0, 360, {"period": 360}), (-180, 180, {"period": 360})],
)
def test_estimates_stay_inside_the_valid_range(low, high, rule):
    chance, fleet = np.random.default_rng(5), chain([f"d{number:02d}" for number in range(30)])
    walks = (
        min(low, 0) + chance.uniform(0, 25, 30) + chance.normal(0, 4, (80, 1)).cumsum(0) + chance.normal(0, 2, (80, 30))
    )
    ticks = (walks - low) % 360 + low if rule else walks.clip(low, high)

    def estimates(valid):
        settings = ReplaySettings(out="out", tolerance=10, tick="1h", offsets=True, valid=valid, **rule)
        election, times = Election(fleet, settings), np.full(30, START)
        regions = [election.elect(START + hour * HOUR, values, times) for hour, values in enumerate(ticks)]
        assignments, samples = tabulate(fleet, regions)
        rows = assignments.join(samples, ["tick", "region_id"], right_suffix="_sampled")
        assert rows["path_error"].to_numpy().max() < 10
        return rows["value_sampled"].to_numpy() + rows["device_offset"].to_numpy()

    free, kept = estimates(None), estimates(f"{low}:{high}")
    assert ((free < low) | (free > high)).any() or high - low < 1
    assert ((kept >= low) & (kept <= high)).all()
