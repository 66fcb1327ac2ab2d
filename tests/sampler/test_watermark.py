"""Times here are seconds: ticks of 10, no grace, idle after 30, and 600 allowed ahead."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spacefluid.sampler.time.quorum import NO_TIME
from spacefluid.sampler.time.watermark import Timing, Watermark

S = 1_000_000
NOW = 1_000_000
TIMING = Timing(10 * S, 0, 30 * S, 600 * S)


class Stream:
    def __init__(self, partitions=2, fleet=20):
        self.clock, self.partitions, self.fleet = Watermark(TIMING), list(range(partitions)), fleet
        self.now, self.in_touch_since = NOW, NOW
        self.survey([])

    def read(self, partition, devices, time):
        times = np.full(len(devices), time * S)
        self.clock.observe(partition, np.array(devices, np.int32), times, self.now * S, self.fleet)

    def survey(self, caught_up=None, after=0):
        """Returns the time before which ticks are closed."""
        self.now += after
        self.clock.listed(self.partitions, self.now * S)
        for partition in self.partitions if caught_up is None else caught_up:
            self.clock.caught_up(partition, self.now * S, self.in_touch_since * S)
        closed = self.clock.advance()
        return None if closed < NO_TIME // 2 else closed // S


@pytest.fixture
def stream():
    return Stream()


def test_the_slowest_partition_holds_and_is_named(stream):
    stream.read(0, [1, 2, 3], 505)
    stream.read(1, [4, 5, 6], 125)
    assert (stream.survey(after=1), stream.clock.holding()) == (120, 1)
    stream.read(1, [4, 5, 6], 505)
    assert (stream.survey(after=1), stream.clock.holding()) == (500, None)


def test_only_a_partition_that_is_read_to_its_end_goes_idle(stream):
    stream.read(0, [1, 2, 3], 505)
    assert stream.survey(after=29) is None
    assert stream.survey([0], after=1000) is None
    assert stream.survey() == 500


def test_an_outage_is_not_silence(stream):
    stream.read(0, [1, 2, 3], 505)
    stream.in_touch_since = NOW + 100
    assert stream.survey(after=101) is None
    assert stream.survey(after=30) == 500


def test_idleness_does_not_cover_readings_that_came_after_it_was_confirmed(stream):
    stream.read(0, [1, 2, 3], 105)
    stream.read(1, [4, 5, 6], 105)
    assert stream.survey(after=100) == 100
    stream.read(0, [1, 2, 3], 905)
    assert stream.survey() == 100
    stream.read(1, [4, 5, 6], 115)
    assert stream.survey(after=1) == 110


def test_nothing_closes_on_readings_newer_than_the_list_of_partitions():
    stream = Stream(partitions=1)
    stream.now += 1
    stream.read(0, [1, 2, 3], 905)
    assert stream.clock.advance() < NO_TIME // 2
    stream.partitions = [0, 1]
    assert stream.survey([0], after=1) is None


@pytest.mark.parametrize(("time", "closed"), [(NOW + 5, NOW + 10), (505, 500)], ids=["live", "backfill"])
def test_silence_closes_the_last_tick_of_a_live_stream_only(stream, time, closed):
    stream.read(0, [1, 2, 3], time)
    stream.survey(after=31)
    assert stream.survey(after=5000) == closed


def test_a_device_stamped_now_does_not_make_a_paused_backfill_live(stream):
    stream.read(0, [1, 2, 3], 505)
    for _ in range(100):
        stream.read(1, [9], stream.now)
        stream.survey(after=10)
    assert stream.survey(after=5000) == 500


def test_partitions_of_one_or_two_devices_do_not_wait_to_go_idle(stream):
    stream.read(0, [1, 2], 505)
    stream.read(1, [3], 505)
    assert stream.survey(after=1) == 500


@pytest.mark.parametrize("fleet", [20, 100])
@pytest.mark.parametrize("wrong", [lambda now: 505, lambda now: now - 90_000], ids=["stopped", "behind"])
def test_a_slow_clock_in_a_small_partition_does_not_hold_a_live_fleet(fleet, wrong):
    stream = Stream(fleet=fleet)
    for _ in range(10):
        stream.read(0, [1, 2, 3], stream.now)
        stream.read(1, [4], stream.now)
        stream.read(1, [5], wrong(stream.now))
        closed = stream.survey(after=10)
    assert closed == stream.now - 10


@pytest.mark.parametrize(("fleet", "held", "steps"), [(3, 3, 6), (100, 60, 70)])
def test_a_live_fleet_that_dwindles_to_one_device_goes_on(fleet, held, steps):
    stream = Stream(fleet=fleet)
    stream.read(0, range(fleet), NOW)
    closed = []
    for _ in range(steps):
        stream.read(0, [1], stream.now)
        closed.append(stream.survey(after=10))
    assert closed[held] in (None, NOW)
    assert closed[-1] == stream.now - 10


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), max_size=60), st.sampled_from([600, 604_800, NOW]))
def test_one_wrong_clock_makes_nothing_late_in_a_backfill(steps, ahead):
    """Partitions of 1, 2 and 4 honest devices are read in any order, each with the wrong device in it at times."""
    members, reached = [[1], [2, 3], [4, 5, 6, 7]], [0, 0, 0]
    stream, closed = Stream(partitions=3), None
    for partition, action in steps:
        if action == 0:
            stream.read(partition, [0], reached[partition] + ahead)
        elif action == 1:
            reached[partition] += 10
            assert closed is None or reached[partition] >= closed
            stream.read(partition, members[partition], reached[partition])
        else:
            restored = Watermark(TIMING)
            restored.restore(stream.clock.state())
            stream.clock = restored
        closed = stream.survey([], after=40)


def test_two_devices_go_on_although_the_third_died_before_the_service_caught_up():
    stream = Stream(partitions=1, fleet=3)
    stream.read(0, [1, 2, 3], NOW - 1800)
    for _ in range(6):
        stream.read(0, [1, 2], stream.now)
        closed = stream.survey(after=10)
    assert closed == stream.now - 10


def test_two_devices_go_on_in_a_backlog_and_one_does_not():
    for devices, expected in ([1, 2], 12_000), ([1], 0):
        stream = Stream(partitions=1, fleet=3)
        stream.read(0, [1, 2, 3], 0)
        for time in range(0, 12_001, 100):
            stream.read(0, devices * 200, time)
        assert stream.survey([], after=1) == expected


@pytest.mark.parametrize("jitter", [0, 9])
@pytest.mark.parametrize("batch", [3_000, 20_000])
def test_a_large_partition_that_is_behind_holds_although_no_device_overtakes_its_first(jitter, batch):
    stream, chance = Stream(fleet=50_000), np.random.default_rng(0)
    stream.read(1, range(45_000, 50_001), 905)
    for tick in range(0, 50, 10):
        times = (tick + chance.integers(0, jitter + 1, 45_000)) * S
        for devices in np.array_split(np.arange(45_000, dtype=np.int32), 45_000 // batch):
            stream.clock.observe(0, devices, times[devices], stream.now * S, stream.fleet)
            closed = stream.survey([1], after=1)
            # The tick counts once a tenth of the fleet has reached it.
            assert closed == tick if devices[-1] >= 5_000 else closed in (None, tick - 10)


def test_a_slow_upload_of_one_tick_is_not_idleness(stream):
    stream.read(1, [201, 202, 203], 905)
    for device in range(100):
        stream.read(0, [device], 105)
        assert stream.survey(after=1) == 100


@pytest.mark.parametrize("fleet", [4, 100])
@pytest.mark.parametrize("fast_one_first", [True, False])
def test_one_fast_clock_makes_nothing_late_in_a_live_fleet_that_is_delivered_late(fleet, fast_one_first):
    stream, closed = Stream(partitions=1, fleet=fleet), None
    for _ in range(30):
        time = stream.now - 240
        assert closed is None or time >= closed
        batches = [([0], time + 300), (list(range(1, fleet)), time)]
        for devices, stamp in batches if fast_one_first else batches[::-1]:
            stream.read(0, devices, stamp)
            stream.survey()
        for _ in range(6):
            closed = stream.survey(after=10)
    assert closed >= time


def test_silence_closes_a_last_tick_that_only_one_device_reached(stream):
    stream.read(0, [1, 2, 3], NOW)
    stream.now += 25
    stream.read(0, [1], stream.now)
    assert stream.survey(after=31) == NOW + 30
