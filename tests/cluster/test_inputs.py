"""Troubles with the topic of readings, on three real brokers. A service on each client meets the same trouble.

tests/stream has their many variations, on Kafka in memory.
"""

import time
from contextlib import ExitStack
from datetime import datetime, timedelta
from functools import partial

import pytest
from support.service import Service, Topic, assert_counts_add_up, ids, progress, rows, waves, write_devices
from support.topics import CLIENTS

DEVICES = ids(194)


@pytest.fixture
def feed(cluster, topic):
    return Topic(cluster.address, topic)


@pytest.fixture
def services(feed, tmp_path):
    """Makes a service for each client, none of them started."""
    devices, made = write_devices(tmp_path / "devices.csv", DEVICES), []

    def make(*flags):
        for client in CLIENTS:
            name = f"{client}-{len(made)}"
            own = "--client", client, "--samples-topic", f"{feed.name}.{name}"
            made.append(stack.enter_context(Service(feed, devices, tmp_path / name, *own, *flags)))
        return made[-len(CLIENTS) :]

    with ExitStack() as stack:
        yield make


def start(group, *flags):
    for service in group:
        service.start(*flags)


def wait_for(group, **counts):
    for service in group:
        service.wait_for(**counts)


def wait_for_log(group, words):
    for service in group:
        service.wait(lambda service=service: words in service.log)


def drain(group, *flags, expected=0):
    for service in group:
        if service.process and service.process.poll() is None:
            service.stop()
    start(group, "--drain", *flags)
    for service in group:
        service.finish(expected)


def assert_every_reading_is_used(group, count):
    for service in group:
        assert (progress(service.out)["used"], progress(service.out)["rejected"]) == (count, {}), service.log
        assert_counts_add_up(service.out, count)


def losses(service):
    return sorted((loss["cause"], loss["read_to"], loss["resumed_at"]) for loss in progress(service.out)["losses"])


def test_an_unclean_election_is_refused_and_then_read_from_the_point_of_divergence(cluster, feed, services):
    cluster.create_topic(feed.name, [(1, 2)], {"min.insync.replicas": "1"})
    running, stopped = services(), services()
    with feed.producer(acks="all") as producer:
        feed.send(waves(DEVICES, range(2)), 0, producer)
    cluster.freeze(2)
    cluster.wait_for(feed.name, 0, in_sync={1})
    Topic(cluster.addresses(3), feed.name).send(waves(DEVICES, range(2, 5)), 0)
    start(running)
    drain(stopped, "--keep-open")
    wait_for(running, received=970)

    cluster.freeze(1)
    cluster.wait_for(feed.name, 0, leader=-1)
    cluster.thaw(2)
    cluster.elect_uncleanly(feed.name, 0, 2)
    # So much that the log is soon longer than it was.
    Topic(cluster.addresses(3), feed.name).send(waves(DEVICES, range(5, 15)), 0)
    drain(stopped, expected=1)
    for service in running + stopped:
        log = service.finish(expected=1).log
        assert f"truncated partition 0 of {feed.name} at offset 388, but this folder has read it to 970" in log
        assert progress(service.out)["received"] == 970

    drain(running + stopped, "--accept-loss")
    assert_every_reading_is_used(running + stopped, 15 * 194)
    assert [losses(service) for service in running + stopped] == [[("truncated", 970, 388)]] * 4


def test_a_topic_that_is_made_again_longer_is_refused_and_then_read_from_its_start(cluster, feed, services):
    cluster.create_topic(feed.name)
    running, stopped = services(), services()
    feed.send(waves(DEVICES, range(3)))
    start(running)
    drain(stopped, "--keep-open")
    wait_for(running, received=582)

    cluster.delete_topic(feed.name)
    cluster.create_topic(feed.name)
    feed.send(waves(DEVICES, range(3, 13)))
    drain(stopped, expected=1)
    for service in running + stopped:
        assert f"{feed.name} was made anew" in service.finish(expected=1).log

    drain(running + stopped, "--accept-loss")
    assert_every_reading_is_used(running + stopped, 13 * 194)
    for service in running + stopped:
        assert losses(service) == [("recreated", read_to, 0) for read_to in (192, 195, 195)]


def test_leaders_that_move_cleanly_are_no_loss(cluster, feed, services):
    cluster.create_topic(feed.name)
    group = services("--idle", "1h")
    start(group)
    # A transaction's marker is the last offset under each leader, and is no message.
    with feed.producer(transactional_id=feed.name) as producer:
        producer.init_transactions()
        for tick in range(4):
            producer.begin_transaction()
            feed.send(waves(DEVICES, [tick]), producer=producer)
            producer.commit_transaction()
            wait_for(group, received=194 * (tick + 1))
            cluster.move_leader(feed.name, 0, (tick + 1) % 3 + 1)
    drain(group)
    assert_every_reading_is_used(group, 4 * 194)


def test_a_partition_below_min_insync_replicas_is_not_idle(cluster, feed, services):
    cluster.create_topic(feed.name, [(1, 2), (3, 1)])
    feed.partitions, group = 2, services("--idle", "2s")
    feed.send(waves(DEVICES, range(2)))
    start(group)
    wait_for(group, received=388)
    cluster.freeze(2)
    wait_for_log(group, f"Partition 0 of {feed.name} has 1 of its 2 replicas in sync")

    well = Topic(cluster.addresses(3), feed.name, 2)
    well.send(waves(DEVICES[1::2], range(2, 20)))
    wait_for(group, received=388 + 18 * 97)
    # Twice --idle, in which nothing may happen.
    time.sleep(4)
    assert [progress(service.out)["ticks"] for service in group] == [0, 0]
    cluster.thaw(2)
    with well.producer(acks="all") as waiting:
        well.send(waves(DEVICES[::2], range(2, 20)), producer=waiting)
    wait_for(group, received=20 * 194, ticks=18)
    drain(group)
    assert_every_reading_is_used(group, 20 * 194)


def test_a_tenth_of_the_clocks_ahead_costs_no_reading(cluster, feed, services):
    cluster.create_topic(feed.name)
    group = services("--idle", "1h")
    start(group)
    with feed.producer() as producer:
        for tick in range(8):
            readings = waves(DEVICES, [tick])
            for fast in readings[:19]:
                fast["time"] = (datetime.fromisoformat(fast["time"]) + timedelta(seconds=180)).isoformat()
            feed.send(readings[:19], producer=producer)
            wait_for(group, received=194 * tick + 19)
            feed.send(readings[19:], producer=producer)
    wait_for(group, received=8 * 194, ticks=6)
    drain(group)
    assert_every_reading_is_used(group, 8 * 194)


def test_the_first_gateway_back_from_a_silence_waits_for_the_second(cluster, feed, services):
    cluster.create_topic(feed.name)
    group = services("--idle", "10s")
    feed.send(waves(DEVICES, range(3)))
    start(group)
    wait_for(group, received=582, ticks=1)
    time.sleep(12)
    with feed.producer() as producer:
        feed.send(waves(DEVICES[:97], range(3, 15)), producer=producer)
        wait_for_log(group, "Ticks stay open while devices return")
        feed.send(waves(DEVICES[97:], range(3, 15)), producer=producer)
    wait_for(group, received=15 * 194, ticks=13)
    drain(group)
    assert_every_reading_is_used(group, 15 * 194)


def test_one_frozen_broker_fails_no_start(cluster, feed, services):
    cluster.create_topic(feed.name)
    feed.send(waves(DEVICES, range(3)))
    cluster.freeze(1)
    # The first start comes while the cluster still takes it for a leader.
    for _ in range(3):
        group = services()
        drain(group)
        assert_every_reading_is_used(group, 582)


def test_a_service_outlives_its_only_bootstrap_broker(cluster, feed, services):
    cluster.create_topic(feed.name)
    group = services("--brokers", cluster.addresses(1), "--idle", "1h")
    feed.send(waves(DEVICES, range(3)))
    start(group)
    wait_for(group, received=582)
    cluster.kill(1)
    cluster.wait_for(feed.name, 0, in_sync={2, 3})
    well = Topic(cluster.addresses(2), feed.name)
    well.send(waves(DEVICES, range(3, 10)))
    wait_for(group, received=1940, ticks=8)
    for service in group:
        sent = partial(well.samples, f"{feed.name}.{service.out.name}")
        service.wait(lambda sent=sent, out=service.out: len(set(sent())) == len(rows(out, "samples")))
    drain(group, "--brokers", cluster.address)
    assert_every_reading_is_used(group, 1940)
