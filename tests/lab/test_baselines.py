import numpy as np
import pytest

from spacefluid.lab.tuning.baselines import GridAverage, Outcome, deadband, rounded
from spacefluid.sampler.fleet.places import Places
from spacefluid.sampler.rules.bound import Bound

NAN = np.nan


def test_a_deadband_sends_at_the_threshold_and_remembers_across_a_silence():
    values = np.array([[10, NAN], [14, 0], [15, NAN], [11, 3]])
    outcome = deadband(values, Bound(5))
    assert (outcome.sent, outcome.worst) == (3, 4)
    assert outcome.rmse == pytest.approx(np.sqrt((16 + 16 + 9) / 6))


def test_a_deadband_of_nothing_sends_each_change():
    assert deadband(np.array([[1.0], [1.0], [2.0]]), Bound(0)) == Outcome(2, 0, 0)


def test_a_grid_sends_the_mean_of_each_cell_with_a_live_device():
    places = Places(np.array([0.0, 1, 99, 100]), np.zeros(4), on_earth=False)
    grid = GridAverage(places, np.array([[0, 2, 10, 16], [NAN, NAN, 4, NAN]]))
    assert grid.with_samples(3) == Outcome(3, pytest.approx(np.sqrt((1 + 1 + 9 + 9) / 5)), 3)
    assert grid.with_samples(2).worst == 9
    assert grid.with_samples(5) == Outcome(5, 0, 0)


def test_a_grid_gets_no_fewer_samples_than_we_do_and_few_more_even_with_a_stray_device():
    random = np.random.default_rng(0)
    lon, lat = np.r_[random.uniform(12, 13, 500), -70], np.r_[random.uniform(59, 60, 500), -30]
    grid = GridAverage(Places(lon, lat, on_earth=True), random.random((1, 501)))
    for samples in (50, 120, 400):
        assert samples <= grid.with_samples(samples).sent <= 1.2 * samples


def test_devices_in_one_place_cannot_be_told_apart():
    grid = GridAverage(Places(np.zeros(2), np.zeros(2), on_earth=False), np.array([[1.0, 3.0]]))
    assert grid.with_samples(2) == Outcome(1, 1, 1)


def test_a_wild_error_does_not_overflow():
    assert Outcome.of(1, np.array([1e200, -1e200])).rmse == 1e200


def test_rounding_is_as_coarse_as_the_tolerance_allows():
    values = np.array([[-4.9, 5.1, 14.9, 1.7e308, np.nan]])
    np.testing.assert_equal(rounded(values, Bound(5)), [[0, 10, 10, 1.7e308, np.nan]])


def test_the_alternatives_get_the_same_bound_as_regions():
    assert deadband(np.array([[355.0], [10.0], [25.0]]), Bound(30, period=360)) == Outcome(
        2, pytest.approx(75**0.5), 15
    )
    assert deadband(np.array([[100.0], [130.0], [80.0]]), Bound(1, relative=0.25)).sent == 2
    np.testing.assert_equal(rounded(np.array([[3.4, 100]]), Bound(1, relative=0.25)), [[4, 96]])
    together = Places(np.zeros(2), np.zeros(2), on_earth=False)
    assert GridAverage(together, np.array([[350.0, 10.0]]), 360).with_samples(1).worst == pytest.approx(10)
