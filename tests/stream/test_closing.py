"""When ticks close, from the reader to the open ticks. The fleet of 194 has a quorum of 20."""

import random

import pytest
from support.stream import LONG_AGO, NOW, Stream

FLEET = 194
live_or_not = pytest.mark.parametrize("start", [NOW, LONG_AGO], ids=["live", "backfill"])


def report(stream, start, ticks, devices=None, **options):
    """Each device reports once in each tick, as the wall clock goes."""
    for _ in range(ticks):
        stream.send(stream.devices if devices is None else devices, stream.now - NOW + start, **options)
        stream.run(10, step=2)


def test_a_tick_holds_each_device_s_latest_reading_and_closes_after_its_grace():
    stream = Stream()
    for second, value in (4, 7), (1, 6), (19, 8):
        stream.send(stream.devices, LONG_AGO + second, value=value)
    assert not stream.run().ticks
    stream.send(stream.devices, LONG_AGO + 20)
    (tick,) = stream.run().ticks
    assert (tick.start, set(tick.values), tick.used, tick.superseded) == (LONG_AGO * 10**6, {7}, 24, 24)


@live_or_not
@pytest.mark.parametrize("delay", [25, 55, 3600])
def test_a_late_reading_names_the_grace_that_keeps_it(start, delay):
    def late_with(grace):
        stream = Stream(grace=f"{grace}s")
        report(stream, start, 6)
        stream.send([3, 999], start + 55 - delay, value=4.5)
        return stream.run().late

    (late,) = late_with(10)
    assert (late["device_id"], late["time"].timestamp(), late["value"]) == ("d3", start + 55 - delay, 4.5)
    assert not late_with(int(late["grace_needed"]))
    assert late_with(int(late["grace_needed"]) - 1)


def test_the_grace_needed_counts_the_silence_that_closed_a_tick():
    stream = Stream()
    report(stream, NOW, 1)
    stream.run(100, step=5).restart()
    stream.send([0], NOW + 5)
    assert stream.run().late[0]["grace_needed"] == 101


@live_or_not
@pytest.mark.parametrize("told", [True, False], ids=["setting-read", "setting-assumed"])
@pytest.mark.parametrize("idle_before", [True, False])
def test_a_partition_that_cannot_take_writes_is_not_idle(start, told, idle_before, caplog):
    stream = Stream()
    stream.kafka.config["min.insync.replicas"] = "2" if told else None
    waiting, others = stream.devices[::3], [device for device in stream.devices if device % 3]
    report(stream, start, 2)
    report(stream, start, 5 * idle_before, others)
    stream.kafka.logs[0].in_sync, began = 1, int(stream.now - NOW + start)
    report(stream, start, 12, others)
    assert stream.report.blocked == {0}
    assert "Partition 0 of readings has 1 of its 3 replicas in sync" in caplog.text

    # Its two producers come back one after the other, some time after it.
    stream.kafka.logs[0].in_sync = 2
    for producer in waiting[:4], waiting[4:]:
        report(stream, start, 1, others)
        for time in range(began, int(stream.now - NOW + start), 10):
            stream.send(producer, time)
    report(stream, start, 6)
    stream.assert_nothing_lost()
    assert (stream.closed_before, stream.report.blocked) == (stream.now - NOW + start - 20, set())


@pytest.mark.parametrize(("minimum", "in_sync"), [("2", 2), ("1", 1), (None, 2)])
def test_a_partition_with_enough_replicas_still_falls_idle(minimum, in_sync):
    stream = Stream()
    stream.kafka.config["min.insync.replicas"], stream.kafka.logs[0].in_sync = minimum, in_sync
    report(stream, NOW, 6, partition=1)
    assert stream.closed_before == stream.now - 20


def test_a_partition_without_a_leader_is_named_and_holds_every_tick(caplog):
    stream = Stream()
    report(stream, NOW, 3)
    stream.kafka.logs[2].has_leader, closed = False, stream.closed_before
    report(stream, NOW, 9)
    assert stream.closed_before == closed
    assert "Partition 2 of readings has no leader" in caplog.text
    stream.kafka.logs[2].has_leader = True
    stream.run().assert_nothing_lost()


def wrong_clocks(stream, wrong, ahead, time, placing):
    """The wrong ones come first."""
    for device in sorted(stream.devices, key=lambda device: device not in wrong):
        count = len(stream.kafka.logs)
        partition = {
            "keyed": None,
            "apart": 0 if device in wrong else 1 + device % (count - 1),
            "anywhere": (device + stream.sent // FLEET) % count,
        }
        stream.send([device], time + ahead * (device in wrong), partition[placing])


@pytest.mark.parametrize(("placing", "partitions"), [("keyed", 3), ("keyed", 16), ("apart", 3), ("anywhere", 3)])
@pytest.mark.parametrize(
    ("start", "ahead"), [(NOW, 180), (NOW - 240, 180), (LONG_AGO, 180), (LONG_AGO, NOW - LONG_AGO)]
)
def test_a_tenth_of_the_clocks_may_be_ahead(placing, partitions, start, ahead):
    stream = Stream(FLEET, partitions)
    stream.kafka.batch = 7 * 16 // partitions
    for tick in range(8):
        wrong_clocks(stream, range(19), ahead, start + 10 * tick, placing)
        stream.run(10)
        if tick == 4:
            stream.restart()
    stream.assert_nothing_lost()
    assert stream.closed_before == start + 60


def test_wrong_clocks_that_speak_alone_at_first_close_nothing():
    stream = Stream(FLEET)
    for _ in range(5):
        stream.send(range(19), stream.now + 180)
        stream.run(10, step=2)
    stream.send(range(19, FLEET), stream.now)
    stream.run().assert_nothing_lost()


@pytest.mark.parametrize("seed", range(4))
def test_wrong_clocks_cost_nothing_in_a_backlog_that_is_read_in_any_order(seed):
    chance, stream = random.Random(seed), Stream(FLEET, partitions=(3, 12)[seed % 2])
    wrong = set(chance.sample(stream.devices, 19) if seed < 2 else stream.devices[::12][:16])
    for tick in range(25):
        wrong_clocks(stream, wrong - {0}, 180, LONG_AGO + 10 * tick, "keyed")
    for _ in range(40):
        stream.kafka.batch = chance.choice([5, 40, 200])
        stream.kafka.slow = {number for number in range(12) if chance.random() < 0.6}
        stream.run(1)
    stream.kafka.batch, stream.kafka.slow = 10_000, set()
    stream.run(4).assert_nothing_lost()
    assert stream.closed_before == LONG_AGO + 230


@pytest.mark.parametrize("partitions", [3, 16])
def test_a_tenth_of_the_clocks_may_be_behind_without_delaying_the_rest(partitions):
    stream = Stream(FLEET, partitions)
    for _ in range(6):
        stream.send(stream.devices, lambda device: stream.now - 180 * (device < 19))
        stream.run(10, step=2)
    assert stream.closed_before == stream.now - 20


@live_or_not
def test_a_table_of_which_few_devices_report_needs_no_tenth(start):
    stream = Stream(FLEET)
    report(stream, start, 8, range(9))
    assert stream.closed_before == start + 60


def test_a_live_fleet_that_falls_below_a_tenth_goes_on_after_max_ahead():
    stream = Stream(FLEET, max_ahead="1m")
    report(stream, NOW, 3)
    report(stream, NOW, 5, range(9))
    assert stream.closed_before == NOW + 10
    report(stream, NOW, 7, range(9))
    assert stream.closed_before == stream.now - 20


def test_a_backlog_that_falls_below_a_tenth_does_not_pile_up():
    stream = Stream(FLEET, partitions=1)
    stream.kafka.batch = 2_000
    stream.send(stream.devices, LONG_AGO)
    for tick in range(2_000):
        stream.send(range(9), LONG_AGO + 10 * tick)
    assert stream.run(8).closing.open_ticks < 1_500
    stream.run(3).assert_nothing_lost()


def fall_out(stream, trouble):
    if trouble == "restart":
        stream.restart(after=200)
    else:
        stream.kafka.down = trouble == "outage"
        for _ in range(20):
            # One device on another network does not end the fleet's silence.
            stream.send([0] * (trouble == "all but one"), stream.now)
            stream.run(10, step=5)
        stream.kafka.down = False


@live_or_not
@pytest.mark.parametrize("trouble", ["silence", "all but one", "outage", "restart"])
@pytest.mark.parametrize("shared", [True, False], ids=["shared-partitions", "own-partitions"])
def test_the_first_gateway_to_return_waits_for_the_second(start, trouble, shared):
    stream = Stream(60, partitions=2)
    gateways = {0: range(1, 30), 1: range(30, 60)}
    for tick in range(3):
        for number, devices in gateways.items():
            stream.send(devices, start + 10 * tick, None if shared else number)
        stream.run(10, step=2)
    fall_out(stream, trouble)
    for number, devices in gateways.items():
        for tick in range(3, 23):
            stream.send(devices, start + 10 * tick, None if shared else number)
        stream.run(20 if number == 0 else 3)
        stream.restart()
    stream.assert_nothing_lost()
    if trouble != "all but one":
        # With everyone back, the wait is over at once.
        assert stream.closed_before == start + 210
    assert stream.run(40, step=2).closed_before >= start + 210


@pytest.mark.parametrize("order", ["by time", "by device"])
def test_a_backlog_that_is_still_coming_in_is_waited_for(order):
    stream = Stream()
    report(stream, NOW, 3)
    fall_out(stream, "outage")
    for time in range(NOW + 30, NOW + 270, 10):
        stream.send(range(12), time)
    second = [(time, device) for time in range(NOW + 30, NOW + 270, 10) for device in range(12, 24)]
    for place, (time, device) in enumerate(sorted(second, key=lambda pair: pair[order == "by device"])):
        stream.send([device], time)
        stream.run(8 * (place % 24 == 23), step=2)
    stream.assert_nothing_lost()


def test_a_gateway_that_stays_away_is_waited_for_once():
    stream = Stream()
    report(stream, NOW, 3)
    fall_out(stream, "outage")
    report(stream, NOW, 2, range(12))
    assert (stream.closed_before, stream.report.awaiting_return) == (NOW + 10, True)
    report(stream, NOW, 3, range(12))
    assert stream.closed_before == stream.now - 20


def test_the_pause_between_a_live_fleet_s_reports_delays_no_tick():
    stream = Stream(FLEET, tick="1m", grace="0s")
    for tick in range(5):
        stream.send(stream.devices[tick:], stream.now)
        assert stream.run(3).closed_before == stream.now - 3
        stream.run(57, step=3)
