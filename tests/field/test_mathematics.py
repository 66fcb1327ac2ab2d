"""The kernels against the textbook's dense forms."""

from dataclasses import replace

import numpy as np
import pytest
from support.field import X, Y, noisy, truth

from spacefluid.field.windows import windows_for
from spacefluid.sampler.field import lingering
from spacefluid.sampler.field.frames import Frames, Scale
from spacefluid.sampler.field.gaps import Gaps
from spacefluid.sampler.field.kriging import krige
from spacefluid.sampler.field.search import APART, NEIGHBOURS, grid_order, nearest_devices, nearest_others, search_order
from spacefluid.sampler.field.surface import learn_surface
from spacefluid.sampler.field.trials import TOO_FAR, TOO_LITTLE_HISTORY


def points(count, random, sides=1):
    """On a coarse lattice, so that many distances are equal."""
    return np.column_stack(
        [random.integers(0, 30, (count, 2)), np.zeros(count), random.integers(0, sides, count) * APART]
    )


def frames_of(values, places):
    ticks, devices = values.shape
    never, entries = np.zeros(values.shape, bool), np.tile(np.arange(devices), (ticks, 1))
    return Frames(np.arange(ticks), np.zeros(ticks), values, ~np.isnan(values), never, never, entries, places)


@pytest.mark.parametrize(("count", "sides"), [(0, 1), (1, 1), (17, 1), (40, 3), (900, 1), (900, 4)])
def test_the_search_finds_the_nearest_on_each_side(count, sides):
    random = np.random.default_rng(count)
    devices, places = points(count, random, sides), points(300, random, sides)
    for given in (places, places[search_order(places)]):
        for place, found in zip(given, nearest_devices(devices, given), strict=True):
            squares = ((devices - place) ** 2).sum(axis=1)
            nearest = np.argsort(squares, kind="stable")[:NEIGHBOURS]
            assert set(found[found >= 0]) == set(nearest[squares[nearest] < APART])
    assert not (nearest_others(devices)[0] == np.arange(count)[:, None]).any()


@pytest.mark.parametrize("sides", [1, 2])
def test_only_places_out_of_reach_are_passed_over(sides):
    random, (rows, columns) = np.random.default_rng(sides), np.divmod(np.arange(70 * 150), 150)
    devices, order = points(60, random, sides), grid_order(rows, columns)
    places = np.column_stack([columns, rows, 0 * rows, rows // 40 * APART])[order].astype(float)
    everywhere, found = (np.sort(nearest_devices(devices, places, reach=reach)) for reach in (np.inf, 12))
    within = np.linalg.norm(places[:, None] - devices, axis=2).min(axis=1) <= 12
    assert (found[within] == everywhere[within]).all() and within.sum() > 500
    assert (found[~within] == -1).all(axis=1).mean() > 0.8


def test_the_order_of_a_grid_goes_from_each_cell_to_one_beside_it():
    rows, columns = np.divmod(np.arange(128 * 128), 128)
    order = grid_order(rows, columns)
    assert (np.abs(np.diff(rows[order])) + np.abs(np.diff(columns[order])) == 1).all()


@pytest.mark.parametrize("count", [1, 5, 200])
def test_kriging_equals_a_fresh_solution_at_each_place(count):
    random = np.random.default_rng(0)
    devices, places = points(count, random), points(400, random) + np.array([0.3, 0.1, 0, 0])
    places, values, nuggets = places[search_order(places)], random.normal(50, 9, count), random.uniform(1e-3, 1, count)
    found = nearest_devices(devices, places)
    kriged = krige(devices, values, nuggets, places, found, 40.0)
    for place, row, value, variance in zip(places, found, kriged.value, kriged.variance, strict=True):
        row = row[row >= 0]
        distances = np.linalg.norm(devices[row, None] - np.vstack([devices[row], place]), axis=2)
        covariances = np.vstack([(1 + distances / 40 / 64) ** -64, np.ones(len(row) + 1)])
        system = np.column_stack([covariances[:, :-1], [*np.ones(len(row)), 0]]) + np.diag([*nuggets[row], 0])
        weights = np.linalg.solve(system, covariances[:, -1])
        assert (value, variance) == pytest.approx((weights[:-1] @ values[row], 1 - weights @ covariances[:, -1]))


def test_a_gap_gets_the_conditional_mean_and_variance(monkeypatch):
    monkeypatch.setattr(lingering, "_fit", lambda *_: (np.array([0.8]), np.array([5.0])))
    steps, series = np.array([0, 1, 2, 3, 7, 8, 9, 10]), np.array([np.nan, 1, 2, np.nan, np.nan, -1, 0.5, np.nan])
    covariances, gap = 0.8 * np.exp(-np.abs(steps - steps[:, None]) / 5) + 0.2 * np.eye(8), np.isnan(series)
    weights = np.linalg.solve(covariances[~gap][:, ~gap], covariances[~gap][:, gap])
    expected, left = lingering.bridge(series[None], steps)
    assert expected[0, gap] == pytest.approx(series[~gap] @ weights)
    assert left[0, gap] == pytest.approx(1 - (weights * covariances[~gap][:, gap]).sum(axis=0))


@pytest.mark.parametrize(
    ("scale", "value", "half", "expected"),
    [
        (Scale(0, 0, 100), -3, 5, (0, 0, 5)),
        (Scale(0, 0, 100), 98, 5, (98, 93, 100)),
        (Scale(360), -5, 20, (355, 335, 15)),
        (Scale(360), 10, 200, (10, 0, 360)),
        (Scale(360, -180, 180), 190, 20, (-170, 170, -150)),
    ],
)
def test_intervals_keep_to_the_scale(scale, value, half, expected):
    assert np.concatenate(scale.interval(np.array([value]), np.array([half]))) == pytest.approx(expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("together", [False, True])
def test_a_fleet_that_never_varies(together):
    values, places = np.full((40, 6), 7.0), points(6, np.random.default_rng(0)) * (not together)
    values[10:14, 0] = np.nan
    frames = frames_of(values, places)
    filled, surface = Gaps(frames, Scale()).fill(np.array([0]), slice(10, 14), 0.9), learn_surface(frames, Scale())
    for answers in (filled, surface.at(surface.witnesses(frames, 11), places, surface.errors.factors(0.9)[0])):
        assert np.allclose(answers.value, 7)
        assert np.allclose(answers.half, 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("devices", [1, 6])
def test_with_no_live_neighbour_only_the_ticks_near_a_reading_are_filled(devices):
    random = np.random.default_rng(0)
    whole = np.cumsum(random.normal(size=(200, 1)), axis=0) + random.normal(0, 0.1, (200, devices))
    values = whole.copy()
    values[100:112] = np.nan
    answers = Gaps(frames_of(values, points(devices, random)), Scale()).fill(np.array([0]), slice(100, 112), 0.9)
    assert answers.reason[0].tolist() == [0] * 4 + [TOO_FAR] * 4 + [0] * 4
    assert np.nanmax(np.abs(answers.value[0] - whole[100:112, 0])) < 5


def test_a_level_that_the_trial_cannot_vouch_for_gets_no_interval():
    random = np.random.default_rng(0)
    values = random.normal(size=(30, 4))
    values[5, 0] = np.nan
    gaps = Gaps(frames_of(values, points(4, random)), Scale())
    reasons = [gaps.fill(np.array([0]), slice(5, 6), level).reason.item() for level in (0.9, 0.9999)]
    assert reasons == [0, TOO_LITTLE_HISTORY]


@pytest.mark.parametrize("ticks", [1, 95, 96, 97, 168, 169, 500])
def test_each_tick_has_one_window_whatever_is_asked(ticks):
    def answered(first, stop):
        found = windows_for(slice(first, stop), ticks, 10**6)
        return [(tick, whole) for whole, rows in found for tick in range(ticks)[whole][rows]]

    everything = answered(0, ticks)
    assert [tick for tick, _ in everything] == list(range(ticks))
    for tick, whole in everything:
        assert answered(tick, tick + 1) == [(tick, whole)]
        assert whole.start <= max(tick - 12, 0)
        assert whole.stop >= min(tick + 13, ticks)
        assert whole.stop - whole.start == min(ticks, 96)


def test_a_noisy_device_is_trusted_less():
    values, places = noisy(truth()), np.column_stack([X, Y, 0 * X, 0 * X])
    values[:, 12] += np.random.default_rng(1).normal(0, 5, len(values))
    frames = frames_of(values, places)
    surface = learn_surface(frames, Scale())

    def error(surface):
        found = [surface.at(surface.witnesses(frames, row), places[12:13], 1).value for row in range(len(values))]
        return np.abs(found - truth()[:, 12:13]).mean()

    assert surface.noise[12] > 10 * np.median(surface.noise)
    assert error(surface) < 0.5 * error(replace(surface, noise=np.ones(len(places))))
