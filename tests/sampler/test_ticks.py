import pickle

import numpy as np
from hypothesis import given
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
