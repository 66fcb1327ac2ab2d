"""The feed and the follower together, through real Kafka."""

import random
from itertools import islice

import pytest
from kafka import TopicPartition
from support.feeds import (
    NAMES,
    deliver,
    feed_settings,
    joined,
    learnt,
    learnt_estimates,
    outboxes,
    random_ticks,
    true_estimates,
    truth,
)
from support.service import wait_until
from support.topics import CLIENTS, admin, connect, read_topic, send

from spacefluid.connectors import Follower
from spacefluid.connectors.follow import counted
from spacefluid.connectors.kafka.output_topics import OutputEncoder
from spacefluid.schemas import InputError
from spacefluid.schemas.settings import Settings

MODES = {
    "plain": {},
    "plain-members": {"members": True},
    "changes": {"changes": True},
    "changes-members": {"changes": True, "members": True},
    "feed": {"feed": True},
}
each_mode = pytest.mark.parametrize("mode", MODES)


class Output:
    def __init__(self, broker, topic, mode, library="kafka-python", partitions=None):
        self.settings = feed_settings(topic, broker.address, **MODES[mode])
        self.members = "members" in mode or mode == "feed"
        self.client = connect(broker.address, library)
        for name, kind in self.settings.outputs.items():
            self.client.ensure_topic(name, partitions or 1, compacted=kind == "changes")

    def deliver(self, tables):
        deliver(self.client, tables)

    def follower(self):
        settings, library = self.settings, self.client.settings.client
        topics = {"assignments_topic": settings.assignments_topic, "feed_topic": settings.feed_topic}
        return Follower.from_topics(settings.brokers, settings.topic, client=library, **topics)


@each_mode
@pytest.mark.parametrize(("library", "partitions"), [("kafka-python", None), ("kafka-python", 3), ("confluent", 3)])
def test_every_tick_comes_once_whatever_is_sent_again(broker, topic, mode, library, partitions):
    output, ticks, chance = Output(broker, topic, mode, library, partitions), random_ticks(24), random.Random(mode)
    tables, expected, seen = outboxes(output.settings, ticks), truth(ticks, output.members), []
    with output.follower() as live:
        assert live.latest() is None
        # Each life of the service starts at some tick already sent, and dies within one.
        for first, dies_in in [(0, 5), (0, 3), (0, 9), (7, 10), (9, 17), (12, 14)]:
            cut = tables[dies_in][: chance.randrange(len(tables[dies_in]))]
            output.deliver([*tables[first:dies_in], cut])
            seen += learnt(live.ticks(wait=False))
            assert seen == expected[: max(len(seen), dies_in)]
        assert len(seen) == 17
        output.deliver(tables[12:])
        assert seen + learnt(islice(live.ticks(), 7)) == expected
    with output.follower() as later:
        assert learnt(later.ticks(after=expected[19][0], wait=False)) == expected[20:]


@each_mode
def test_a_late_joiner_gets_the_newest_tick_and_goes_on(broker, topic, mode, monkeypatch):
    monkeypatch.setattr(counted, "_STEP_MESSAGES", 1)
    output, ticks = Output(broker, topic, mode, partitions=2), random_ticks(12)
    tables, expected = outboxes(output.settings, ticks), truth(ticks, output.members)
    output.deliver([*tables[:9], tables[9][:2]])
    with output.follower() as follower:
        assert learnt([follower.latest()]) == [expected[8]]
        output.deliver(tables[9:])
        assert learnt(islice(follower.ticks(), 1)) == [expected[9]]
        _, values, members = expected[-1]
        if members is None:
            with pytest.raises(InputError, match="--assignments-topic"):
                follower.value("d1")
        else:
            assert [follower.value(name) for name in NAMES] == [values.get(members.get(name)) for name in NAMES]
        assert list(follower.ticks(wait=False)) == []


@pytest.mark.parametrize("mode", ["plain-members", "changes-members", "feed"])
def test_estimates_have_their_offsets_and_ticks_their_tolerances(broker, topic, mode):
    output, ticks, tolerances = Output(broker, topic, mode), random_ticks(12, offsets=True), [5.0] * 7 + [0.5] * 5
    settings = Settings(**dict(output.settings), out="unused", devices="unread", tick="1h", tolerance=5, period=360)
    output.deliver([OutputEncoder(settings, None).messages(*joined(ticks), tolerances)])
    with output.follower() as follower:
        seen = list(follower.ticks(wait=False))
    assert learnt_estimates(seen) == true_estimates(ticks)
    assert [tick.tolerance for tick in seen] == tolerances
    assert {(tick.period, tick.relative) for tick in seen} == {(360, None)}
    assert any(seen[-1].offsets.values())


def test_a_compacted_log_gives_only_true_ticks(broker, topic):
    eager = {"cleanup.policy": "compact", "segment.ms": "1", "min.cleanable.dirty.ratio": "0"}
    with admin(broker.address) as cluster:
        cluster.create_topics({f"{topic}.members": {"configs": eager}}, wait_for_metadata=True)
    # Only the assignments are compacted, so the markers of ticks that can no longer be rebuilt are all still there.
    output, ticks = Output(broker, topic, "changes-members"), random_ticks(20)
    tables, expected = outboxes(output.settings, ticks), truth(ticks)
    output.deliver(tables)
    wait_until(lambda: len(read_topic(output.client, f"{topic}.members")) < 2 * len(NAMES))
    with output.follower() as follower:
        seen = learnt(follower.ticks(wait=False))
    assert 0 < len(seen) < len(expected)
    assert all(tick in expected for tick in seen)
    assert seen[-1] == expected[-1]


def test_a_tick_that_retention_has_cut_is_passed_over(broker, topic):
    output, ticks = Output(broker, topic, "plain"), random_ticks(4)
    output.deliver(outboxes(output.settings, ticks))
    with admin(broker.address) as cluster:
        cluster.delete_records({TopicPartition(f"{topic}.samples", 0): len(ticks[0][1]) + 1})
    with output.follower() as follower:
        assert learnt(follower.ticks(wait=False)) == truth(ticks, members=False)[2:]


@pytest.mark.parametrize("library", CLIENTS)
def test_switching_changes_on_again_leaves_no_stale_key(broker, topic, library):
    output, early = Output(broker, topic, "plain-members", library, partitions=2), random_ticks(30)
    feed = OutputEncoder(output.settings, None)
    output.deliver([feed.messages(*joined(early))])
    send(output.client, f"{topic}.members", [b"foreign"], [b"not ours"])
    switched_off = OutputEncoder(feed_settings(topic), feed.state())
    late = random_ticks(2, seed=1, first=40)
    output.deliver([OutputEncoder(output.settings, switched_off.state()).messages(*joined(late))])

    standing = {key.decode(): value for _, _, key, value in read_topic(output.client, f"{topic}.members") if key}
    assert truth(early)[-1][2].keys() - truth(late)[-1][2].keys()
    assert {key for key, value in standing.items() if value} == {"foreign", *truth(late)[-1][2]}
    with output.follower() as follower:
        assert learnt(follower.ticks(wait=False)) == truth(early + late)
