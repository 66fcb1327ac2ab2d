import json
import time
from collections import Counter
from datetime import UTC, datetime, timedelta

from support.service import MINUTE, START, assert_counts_add_up, ids, progress, reading, rows, waves, write_devices

DEVICES = ids(24)


def reasons(folder):
    return Counter(row["reason"] for row in rows(folder, "rejects"))


def test_bad_messages_cost_only_themselves(service, assert_as_replayed):
    good = waves(DEVICES, range(6))
    beside_nan = good.pop(30)
    bad = [
        None,
        b"",
        b'{"device_id": "d\xff\xfe", "time": "2024-03-01T23:31:00Z", "value": 1}',
        b'{"device_id": "d001", "time": "2024-03-',
        json.dumps([reading("d002", START + MINUTE, float("nan")), beside_nan]).encode(),
        json.dumps({**good[0], "padding": "x" * 5_000_000}).encode(),
        b"[" * 10_000 + b"]" * 10_000,
    ]
    service.topic.send([*good[:40], *bad, *[good[39]] * 999, *good[40:]])
    service.drain()

    rejects = rows(service.out, "rejects")
    assert len(rejects) == 7
    assert reasons(service.out)["too_large"] == 2
    assert set(reasons(service.out)) == {"missing", "malformed", "too_large"}
    assert all(service.topic.name in row["origin"] and len(row["payload"] or b"") < 100_000 for row in rejects)
    assert progress(service.out)["superseded"] == 999
    assert_counts_add_up(service.out, len(good) + 1 + 7 + 999)
    assert_as_replayed(service.out, [*good, beside_nan])


def test_one_wrong_clock_costs_no_other_device_a_reading(service, assert_as_replayed):
    good = waves(DEVICES[3:], range(12))
    week_ahead = [reading("d000", START + timedelta(days=7, minutes=minute), 1) for minute in range(12)]
    impossible = [
        reading("d001", datetime(2099, 1, 1, tzinfo=UTC), 1),
        reading("d002", datetime.min.replace(tzinfo=UTC), 1),
    ]
    service.topic.send([*week_ahead, *impossible, *good[:63]])
    service.start().wait_for(received=77)
    service.topic.send(good[63:])
    service.wait_for(received=14 + len(good), ticks=9)
    service.stop().drain()
    assert reasons(service.out) == {"future": 1, "bad_time": 1}
    assert_counts_add_up(service.out, 14 + len(good))
    assert_as_replayed(service.out, good + week_ahead)


def test_three_partitions_on_two_workers_with_one_empty_and_one_far_behind(service, assert_as_replayed):
    ahead, behind = waves(DEVICES[:12], range(200)), waves(DEVICES[12:], range(200))
    service.topic.send(ahead, partition=0)
    service.start("--workers", 2, "--idle", "3s")
    with service.topic.producer() as producer:
        sent = 0
        # For longer than `idle`, and until the empty partition has stopped holding everything.
        while "Partition 1 is holding" not in service.log or not progress(service.out)["ticks"]:
            assert sent < len(behind), service.log
            service.topic.send(behind[sent : sent + 3], partition=1, producer=producer)
            sent += 3
            time.sleep(0.7)
        service.topic.send(behind[sent:], partition=1, producer=producer)
    service.wait_for(ticks=198)
    service.stop().drain("--workers", 2)
    assert not reasons(service.out)
    assert_counts_add_up(service.out, 4800)
    assert_as_replayed(service.out, ahead + behind)


def test_a_backfill_that_pauses_in_mid_tick_loses_nothing(service, assert_as_replayed):
    readings = waves(DEVICES, range(400))
    pause = 24 * 5 + 11
    service.topic.send(readings[:pause])
    service.start("--idle", "1s", "--grace", "0s").wait_for(received=pause, ticks=5)
    time.sleep(3)
    assert progress(service.out)["ticks"] == 5
    # Every partition is idle now, and they wake one after another.
    service.topic.send(readings[pause:])
    service.wait_for(received=len(readings))
    service.stop().drain()
    assert not reasons(service.out)
    assert_counts_add_up(service.out, len(readings))
    assert_as_replayed(service.out, readings)


def test_a_live_stream_that_falls_silent_publishes_its_last_tick_and_no_more(service):
    service.start("--tick", "1s", "--idle", "1s").wait(lambda: "offsets" in progress(service.out))
    first = datetime.now(UTC).replace(microsecond=0) - timedelta(seconds=2)
    seconds = [first + timedelta(seconds=second) for second in range(5)]
    service.topic.send([reading(name, when, 7) for when in seconds[:3] for name in DEVICES])
    service.wait_for(ticks=3)
    service.wait(lambda: len(service.topic.samples()) == 3)
    time.sleep(3)
    assert [tick["tick"] for tick in rows(service.out, "ticks")] == seconds[:3]

    # A gateway sends what it had buffered: too late for a published tick, in time for those after it.
    service.topic.send([reading("d000", seconds[2], 99), *[reading(name, seconds[4], 8) for name in DEVICES]])
    service.wait_for(ticks=5)
    service.stop()
    assert reasons(service.out) == {"late": 1}
    assert [sample["value"] for sample in rows(service.out, "samples")] == [7] * 5
    assert_counts_add_up(service.out, 24 * 4 + 1)


def test_scheduled_runs_close_nothing_early(service, assert_as_replayed):
    readings = waves(DEVICES, range(9))
    service.topic.send(readings[:130])
    service.drain("--keep-open")
    assert (progress(service.out)["ticks"], progress(service.out)["open"]) == (4, 130 - 96)
    service.topic.send(readings[130:])
    service.drain()
    assert_as_replayed(service.out, readings)

    # Reading nothing new is success, and after a drain the last tick is closed for good.
    service.drain()
    service.topic.send(readings[-1:])
    service.drain()
    assert reasons(service.out) == {"late": 1}
    assert_counts_add_up(service.out, len(readings) + 1)


def test_a_run_that_could_use_nothing_fails_and_says_why(service):
    service.topic.send([reading("d900", START, 1)] * 3)
    for _ in range(2):
        assert "all 3 are unknown_device" in service.drain(expected=1).log


def test_an_open_transaction_is_a_backlog_not_idleness(service, assert_as_replayed):
    readings = waves(DEVICES, range(10))
    with service.topic.producer(transactional_id=service.topic.name) as slow:
        slow.init_transactions()
        slow.begin_transaction()
        service.topic.send(readings[:1], producer=slow)
        service.topic.send(readings[1:])
        service.start("--idle", "1s").wait(lambda: "Partition 0 is holding" in service.log)
        time.sleep(1.5)
        slow.commit_transaction()
    service.wait_for(received=len(readings), ticks=8)
    service.stop().drain()
    assert_as_replayed(service.out, readings)


def test_a_large_fleet_on_uneven_partitions_loses_nothing_in_a_backlog(service):
    names = [f"d{number}" for number in range(40_000)]
    write_devices(service.devices, names)
    with service.topic.producer() as producer:
        for tick in range(8):
            burst = [reading(name, START + tick * MINUTE, 1) for name in names]
            service.topic.send([burst[first : first + 100] for first in range(0, 36_000, 100)], 0, producer)
            service.topic.send([burst[36_000:]], 1, producer)
    service.drain("--grace", "0s")
    assert (progress(service.out)["used"], progress(service.out)["rejected"]) == (320_000, {})
