"""--same-time, --counter and the aggregates by time, against plain Python and through a stop at every reading."""

import pickle
import random
from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest

from spacefluid.sampler import sample
from spacefluid.sampler.time import ticks as gathering
from spacefluid.sampler.time.grid import TickGrid
from spacefluid.sampler.time.ticks import OpenTicks
from spacefluid.schemas.sampling import TickSettings
from spacefluid.schemas.times import SECOND

HOUR = 3600 * SECOND
# The evening before a day of 25 hours in Los Angeles.
START = 1_730_505_600 * SECOND


def expected(rows, settings):
    """Each device's value in each tick in which it has a reading."""
    grid, pick = TickGrid.of(settings), {"first": lambda v: v[0], "last": lambda v: v[-1], "greatest": max}
    series, found = defaultdict(lambda: defaultdict(list)), {}
    for device, time, value in rows:
        series[device][time].append(value)
    for device, by_time in series.items():
        own = [(time, pick[settings.same_time](values)) for time, values in sorted(by_time.items())]
        if settings.counter:
            own = [(time, now - was if now >= was else now) for (_, was), (time, now) in pairwise(own)]
        for start in {grid.start(time) for time, _ in own}:
            values = [value for time, value in own if grid.start(time) == start]
            recent = [(time, value) for time, value in own if time >= grid.after(start, -1 - settings.retain)]
            hours = ([value for time, value in recent if time <= hour] for hour in range(start, grid.end(start), HOUR))
            stood = [before[-1] for before in hours if before]
            choices = {"latest": values[-1], "sum": sum(values), "max": max(values), "min": min(values)}
            choices |= {"mean": np.mean(values), "time-mean": np.mean(stood)}
            found[start, device] = choices[settings.aggregate]
    return found


@pytest.mark.parametrize("aggregate", ["latest", "mean", "time-mean", "sum", "max", "min"])
@pytest.mark.parametrize("same_time", ["greatest", "first", "last"])
@pytest.mark.parametrize("counter", [False, True])
def test_values_are_those_of_plain_python(aggregate, same_time, counter, monkeypatch):
    monkeypatch.setattr(gathering, "_THIN_ABOVE", 3)
    flags = {"aggregate": aggregate, "same_time": same_time, "counter": counter}
    settings = TickSettings(tick="1d", day_zone="America/Los_Angeles", retain=0, **flags)
    chance, hours = random.Random(1), [*range(0, 70, 5), *range(130, 150, 3)]
    rows = [(chance.randrange(3), START + chance.choice(hours) * HOUR, chance.randrange(50)) for _ in range(90)]
    ticks, found = OpenTicks.of(settings), {}

    def resumed(ticks):
        (again := OpenTicks.of(settings)).restore(pickle.loads(pickle.dumps(ticks.state())))
        return again

    for low in range(0, len(rows), 9):
        devices, times, values = zip(*rows[low : low + 9], strict=True)
        ticks.add(np.array(devices, np.int32), np.array(times), np.array(values, float))
        ticks = resumed(ticks)
    while tick := next(ticks.close(None, 3), None):
        found |= {(tick.start, device): value for device, value in enumerate(tick.values) if not np.isnan(value)}
        ticks = resumed(ticks)
    assert found == pytest.approx(expected(rows, settings))


def values_of(times, values, **settings):
    readings = {"device_id": ["a"] * len(times), "time": [f"2024-03-01T{time}Z" for time in times], "value": values}
    devices = {"device_id": ["a"], "x": [0], "y": [0]}
    return sample(readings, devices, **{"tick": "1h", "tolerance": 1} | settings).assignments["value"].to_pylist()


def test_a_rise_has_no_more_digits_than_its_totals():
    assert values_of(["06:00", "07:00", "08:00"], [1500.1, 1502.3, 0.4], counter=True) == [2.2, 0.4]


def test_after_a_mean_by_time_the_last_reading_is_retained():
    found = values_of(["06:00", "06:45", "08:30"], [0, 100, 20], aggregate="time-mean")
    assert found == [25, 100, 60]


def test_times_that_end_periods_weight_a_value_by_the_time_before_it():
    assert values_of(["06:45", "07:00"], [0, 100], aggregate="time-mean", time_marks="end") == [25]


def test_a_mean_by_time_goes_round_the_circle():
    assert values_of(["06:00", "06:30"], [350, 30], aggregate="time-mean", period=360) == [pytest.approx(10)]


@pytest.mark.parametrize("settings", [{}, {"aggregate": "sum"}, {"aggregate": "time-mean"}, {"same_time": "greatest"}])
def test_a_lost_correction_gets_a_warning_unless_the_flag_is_given(settings, said):
    assert values_of(["06:00", "06:00"], [870, 11], **settings) == [870]
    assert ("--same-time last" in said.text) == ("same_time" not in settings)


def test_a_repeat_of_one_value_gets_no_warning(said):
    assert values_of(["06:00", "06:00"], [3, 3], aggregate="sum") == [3]
    assert not said.text
