"""A log that is no longer the one that was read, on Kafka in memory. tests/cluster has the same on real brokers."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.stream import LONG_AGO, Stream

from spacefluid.connectors.kafka.backends.confluent_consumer import first_of_later_epoch
from spacefluid.connectors.kafka.consumer import Offset
from spacefluid.flows.sources.kafka import first_source
from spacefluid.schemas import SpacefluidError
from spacefluid.schemas.settings import Settings


def begun(**options):
    """24 messages of each partition have been read. No tick closes, so nothing can be late."""
    stream = Stream(**{"grace": "1h"} | options)
    for tick in range(3):
        stream.send(stream.devices, LONG_AGO + 10 * tick)
    return stream.run()


def losses(stream):
    return [(loss["cause"], loss["partition"], loss["read_to"], loss["resumed_at"]) for loss in stream.report.losses]


def assert_refused(stream, words):
    taken = stream.taken
    with pytest.raises(SpacefluidError, match=f"{words}.*--accept-loss"):
        stream.run(40)
    assert stream.taken == taken


@pytest.mark.parametrize("written", [0, 5, 14, 40], ids=["none", "shorter", "as-long", "longer"])
@pytest.mark.parametrize("running", [True, False])
def test_a_truncated_log_is_refused_and_then_read_from_the_point_of_divergence(running, written):
    stream = begun()
    if not running:
        stream.restart()
    stream.kafka.logs[1].elect(keeping=10)
    stream.send([1] * written, LONG_AGO + 30)
    assert_refused(stream, "truncated partition 1 of readings at offset 10, but this folder has read it to 24")
    stream.restart(accept_loss=True)
    stream.run().assert_nothing_lost()
    stream.restart()
    assert losses(stream.run()) == [("truncated", 1, 24, 10)]


def test_a_new_leader_s_messages_are_not_taken_before_its_log_is_checked():
    stream = begun()
    stream.kafka.logs[1].elect(keeping=10)
    stream.send([1] * 40, LONG_AGO + 30)
    stream.work()
    assert stream.taken == 72
    assert_refused(stream, "at offset 10")


def test_several_elections_while_the_service_is_down():
    stream = begun()
    for keeping in (None, 20, None, 23):
        stream.kafka.logs[0].elect(keeping)
        stream.send([0] * 9, LONG_AGO + 30)
    stream.restart(accept_loss=True)
    assert losses(stream.run()) == [("truncated", 0, 24, 20)]


@pytest.mark.parametrize("surveyed", [True, False])
def test_clean_elections_and_markers_are_no_loss(surveyed):
    stream = begun()
    for turn in range(6):
        stream.kafka.logs[turn % 2].append([None])
        stream.kafka.logs[turn % 2].elect()
        stream.kafka.logs[turn % 2].append([None] * (turn // 3))
        stream.send(stream.devices, LONG_AGO + 30 + turn)
        stream.run(1) if surveyed else stream.work()
        if turn == 3:
            stream.restart()
    stream.run().assert_nothing_lost()
    assert not losses(stream)


def test_a_truncation_of_what_was_not_yet_read_does_not_keep_a_drain_from_ending():
    stream = begun()
    stream.send([0] * 10, LONG_AGO + 30)
    stream.kafka.slow = {0}
    stream.restart(drain=True)
    assert not stream.run().closing.ended
    stream.kafka.logs[0].elect(keeping=27)
    stream.kafka.slow = set()
    assert (stream.run().closing.ended, stream.taken) == (True, 75)


@pytest.mark.parametrize("partitions", [1, 3, 5])
@pytest.mark.parametrize("ticks", [0, 20], ids=["empty", "longer"])
@pytest.mark.parametrize("running", [True, False])
def test_a_topic_made_anew_is_refused_and_then_read_from_its_start(running, ticks, partitions):
    stream = begun(accept_loss=False)
    if not running:
        stream.restart()
    stream.kafka.recreate(partitions)
    for tick in range(ticks):
        stream.send(stream.devices, LONG_AGO + 30 + tick)
    assert_refused(stream, "readings was made anew")
    stream.restart(accept_loss=True)
    stream.run().assert_nothing_lost()
    stream.restart(drain=True)
    assert sorted(losses(stream.run())) == [("recreated", at, 24, 0 if at < partitions else None) for at in range(3)]
    assert stream.closing.ended
    assert sorted(stream.report.offsets) == list(range(partitions))


def test_a_lane_that_resumes_after_the_others_does_not_start_them_anew_again():
    stream = begun()
    stream.kafka.recreate(3)
    stream.send(stream.devices, LONG_AGO + 30)
    stream.restart(accept_loss=True)
    lane, positions = stream.lanes.pop(), stream.reader._starts.pop(1)
    stream.run().lanes.append(lane)
    stream.reader.adopt(1, positions)
    stream.run().assert_nothing_lost()
    assert len(losses(stream)) == 3


def test_a_service_that_accepts_loss_follows_a_topic_that_goes_and_comes_back():
    stream = begun(accept_loss=True)
    stream.kafka.recreate(0)
    stream.run(60).kafka.recreate(2)
    stream.send(stream.devices, LONG_AGO + 7200)
    stream.run(60).assert_nothing_lost()
    assert len(stream.ticks) >= 3


def test_a_broker_that_lags_behind_the_cluster_is_waited_out():
    stream = begun(accept_loss=True)
    old = stream.kafka.id, stream.kafka.logs
    stream.kafka.recreate(3)
    stream.kafka.logs[0].elect()
    stream.send(stream.devices, LONG_AGO + 30)
    new = stream.run().kafka.id, stream.kafka.logs
    for stale in old, (new[0], new[1][:2]), (new[0], [type(new[1][0])(), *new[1][1:]]):
        stream.kafka.id, stream.kafka.logs = stale
        stream.run(10)
        stream.kafka.id, stream.kafka.logs = new
        stream.run()
    stream.assert_nothing_lost()
    assert len(losses(stream)) == 3


def test_a_cluster_restored_from_a_backup_is_refused():
    stream = begun()
    stream.kafka.logs[0].elect()
    stream.run().kafka.logs[0].epoch = 0
    stream.send([0] * 5, LONG_AGO + 30)
    assert_refused(stream, "made anew or restored")


@pytest.mark.parametrize("running", [True, False])
def test_messages_that_retention_deleted_are_counted(running):
    stream = begun()
    if not running:
        stream.restart()
    stream.send([2] * 10, LONG_AGO + 30)
    stream.kafka.logs[2].first = 31
    assert_refused(stream, r"deleted 7 messages of readings before they were read \(7 in partition 2\)")
    stream.restart(accept_loss=True)
    assert (losses(stream.run()), stream.taken) == ([("deleted", 2, 24, 31)], 75)


@pytest.mark.parametrize("partitions", [1, 3])
def test_without_ids_and_epochs_a_shorter_topic_is_still_noticed(partitions):
    stream = begun(modern=False)
    stream.restart()
    stream.kafka.recreate(partitions)
    stream.send(stream.devices[:9], LONG_AGO + 30)
    assert_refused(stream, "made anew")
    stream.restart(accept_loss=True)
    stream.run().assert_nothing_lost()


def test_a_snapshot_of_format_1_resumes_and_is_guarded_from_then_on():
    stream = begun()
    state = stream.state()
    del state[0]["logs"], state[1]["logs"], state["admit"]["losses"]
    state["admit"]["clock"] = {key: state["admit"]["clock"][key] for key in ("partitions", "fleet", "closed_before")}
    stream.kafka.logs[0].elect()
    stream.send(stream.devices, LONG_AGO + 30)
    stream.start(state)
    stream.run().assert_nothing_lost()
    stream.kafka.logs[0].elect(keeping=5)
    stream.send([0] * 50, LONG_AGO + 30)
    assert_refused(stream, "at offset 5")


@pytest.mark.parametrize(("policy", "warned"), [("delete", False), (None, False), ("compact,delete", True)])
def test_a_compacted_topic_of_readings_is_warned_of(caplog, policy, warned):
    kafka = Stream().kafka
    kafka.config["cleanup.policy"] = policy
    first_source(kafka, Settings(brokers="b", topic="t", devices="d", out="o", tick="1m", tolerance=1), False)
    assert ("Set cleanup.policy=delete" in caplog.text) == warned


@given(st.lists(st.tuples(st.integers(0, 3), st.booleans()), max_size=80), st.integers(0, 3), st.integers(0, 80))
def test_the_search_for_a_later_epoch_passes_over_gaps(entries, epoch, end):
    log = [
        Offset(offset, written)
        for offset, (written, visible) in enumerate(sorted(entries, key=lambda entry: entry[0]))
        if visible
    ]
    probes = []

    def first_from(offset):
        probes.append(offset)
        return next((message for message in log if message.offset >= offset), None)

    expected = min([end, *(offset for offset, written in log if written > epoch)])
    assert first_of_later_epoch(first_from, 0, end, epoch) == expected
    assert len(probes) <= 14
