import pickle
from statistics import fmean
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spacefluid.sampler.time import ticks
from spacefluid.sampler.time.ticks import OpenTicks

READINGS = st.lists(st.tuples(st.integers(0, 3), st.integers(-30, 120), st.integers(0, 3).map(float)), min_size=1)


def columns(readings):
    devices, times, values = zip(*readings, strict=True)
    return np.array(devices, np.int32), np.array(times, np.int64), np.array(values)


def expected_ticks(readings, retain):
    for number in range(-3, max(time for _, time, _ in readings) // 10 + 1):
        standing = sorted(
            (time, value, device) for device, time, value in readings if number - retain <= time // 10 <= number
        )
        fresh = [device for device, time, _ in readings if time // 10 == number]
        if standing:
            latest = {device: (time, value) for time, value, device in standing}
            yield number * 10, latest, len(set(fresh)), len(fresh) - len(set(fresh))


def described(tick):
    live = np.flatnonzero(~np.isnan(tick.values))
    return (
        tick.start,
        {device: (tick.times[device], tick.values[device]) for device in live},
        tick.used,
        tick.superseded,
    )


@given(READINGS, st.integers(0, 3), st.integers(-3, 13))
def test_ticks_are_as_defined_wherever_the_stream_is_cut(readings, retain, cut):
    early, late = [r for r in readings if r[1] < cut * 10], [r for r in readings if r[1] >= cut * 10]
    first, second = OpenTicks(10, retain), OpenTicks(10, retain)
    for batch in filter(None, (early[::2], late[::2], early[1::2])):
        first.add(*columns(batch))
    closed = list(first.close(cut * 10, 4))
    assert not first.is_due(cut * 10)
    second.restore(pickle.loads(pickle.dumps(first.state())))
    if late[1::2]:
        second.add(*columns(late[1::2]))
    assert second.readings == len(late)
    while second.is_due(None):
        closed.append(next(second.close(None, 4)))
    assert list(map(described, closed)) == list(expected_ticks(readings, retain))


def test_a_chatty_device_does_not_fill_an_open_tick():
    open_ticks = OpenTicks(10**9, 0)
    for batch in range(20):
        times = np.arange(100_000) + batch * 100_000
        open_ticks.add(np.zeros(len(times), np.int32), times, times.astype(float))
    assert len(open_ticks.state()["open"][0][0][0]) <= ticks._THIN_ABOVE + 1
    [tick] = open_ticks.close(None, 1)
    assert (tick.values[0], tick.used, tick.superseded) == (1_999_999, 1, 1_999_999)


def aggregated(aggregate, batches, period=None):
    """Each batch comes after a restart. Gives each device's time and value."""
    state = OpenTicks(10, 0).state()
    for batch in batches:
        open_ticks = OpenTicks(10, 0, aggregate, period)
        open_ticks.restore(pickle.loads(pickle.dumps(state)))
        open_ticks.add(*columns(batch))
        state = open_ticks.state()
    [tick] = open_ticks.close(None, 4)
    assert tick.used + tick.superseded == sum(map(len, batches))
    return described(tick)[1]


DEFINITIONS = {
    "latest": max,
    "max": lambda own: max(own, key=lambda reading: reading[::-1]),
    "min": lambda own: max(own, key=lambda reading: (-reading[1], reading[0])),
    "mean": lambda own: (max(own)[0], pytest.approx(fmean(value for _, value in own), abs=1e-9)),
}
IN_ONE_TICK = st.lists(
    st.tuples(st.integers(0, 3), st.integers(0, 9), st.sampled_from([0.1, -0.0, 0.0, 7.0]) | st.floats(-1e3, 1e3)),
    min_size=1,
)


@pytest.mark.parametrize(("aggregate", "period"), [*((name, None) for name in DEFINITIONS), ("mean", 360)])
@settings(max_examples=40)
@given(readings=IN_ONE_TICK, chance=st.randoms(use_true_random=False))
def test_an_aggregate_is_as_defined_whatever_the_order_repeats_and_restarts(aggregate, period, readings, chance):
    calm = aggregated(aggregate, [readings], period)
    if period is None:
        own = {device: {(time, value) for of, time, value in readings if of == device} for device, *_ in readings}
        assert calm == {device: DEFINITIONS[aggregate](distinct) for device, distinct in own.items()}
    mixed = readings + readings[::2]
    chance.shuffle(mixed)
    with patch.object(ticks._OpenTick.__init__, "__defaults__", (0, 0, 2)):
        troubled = aggregated(aggregate, [mixed[first : first + 3] for first in range(0, len(mixed), 3)], period)
    assert repr(troubled) == repr(calm)


@pytest.mark.parametrize(
    ("values", "period", "mean"),
    [
        ([0.1, 0.1, 0.1], None, 0.1),
        ([1.5e308, 1.7e308], None, pytest.approx(1.6e308)),
        ([350, 20], 360, pytest.approx(5)),
        ([-10, 700], 360, pytest.approx(345)),
        ([23, 23], 24, 23),
    ],
)
def test_a_mean_keeps_equal_values_and_huge_ones_and_goes_round_a_circle(values, period, mean):
    readings = [(0, time, float(value)) for time, value in enumerate(values)]
    assert aggregated("mean", [readings], period) == {0: (len(values) - 1, mean)}
