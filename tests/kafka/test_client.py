"""Both clients under the same tests. What they read is written by librdkafka itself where the format matters."""

import time
from contextlib import closing

import confluent_kafka
import pyarrow as pa
import pytest
from kafka import TopicPartition
from kafka.partitioner.default import murmur2
from kafka.record.default_records import DefaultRecordBatch
from support.service import wait_until
from support.topics import CLIENTS, admin, connect, read_to, read_topic, send

from spacefluid.connectors.kafka.errors import BrokerUnavailable, OffsetOutOfRange
from spacefluid.schemas import InputError, SpacefluidError


@pytest.fixture(params=CLIENTS)
def client(request, broker):
    return connect(broker.address, request.param)


@pytest.fixture
def consumer(client, topic):
    with closing(client.consumer(topic, group=topic)) as opened:
        yield opened


def numbered(count, start=0):
    return [b"%d" % number for number in range(start, start + count)]


def values_of(messages):
    return [value for *_, value in messages]


def test_keys_go_where_the_java_client_puts_them_and_keep_their_order(client, topic):
    client.ensure_topic(topic, 5)
    keys = [("é" * (number % 9) + str(number % 101)).encode() for number in range(30_000)]
    written = send(client, topic, keys, pa.array(numbered(30_000)))
    places = [(murmur2(key) & 0x7FFFFFFF) % 5 for key in keys]
    expected = sorted(zip(places, range(30_000), keys, strict=True))
    assert [(place, int(value), key) for place, _, key, value in read_topic(client, topic)] == expected
    assert written == {(topic, place): places.count(place) for place in range(5)}


def test_null_empty_and_big_messages(client, topic):
    client.ensure_topic(topic, 1)
    keys, values = [b"a", None, b"", b"big", b"z"], [None, b"", b"\xff\x00", b"7" * 6_000_000, b"last"]
    send(client, topic, keys, values)
    assert read_topic(client, topic) == [(0, *row) for row in zip(range(5), keys, values, strict=True)]


@pytest.mark.parametrize("codec", ["none", "gzip", "snappy", "lz4", "zstd"])
def test_each_codec_with_headers_and_timestamps(broker, client, consumer, topic, codec):
    client.ensure_topic(topic, 1)
    foreign = confluent_kafka.Producer({"bootstrap.servers": broker.address, "compression.type": codec})
    times = [1_700_000_000_000 + (number * 7919) % 1000 for number in range(300)]
    for value, timestamp in zip(numbered(300), times, strict=True):
        foreign.produce(topic, value * 20, timestamp=timestamp, headers={"trace": value, "none": None})
    assert foreign.flush(30) == 0
    ours = connect(broker.address, client.settings.client, kafka_option=f"compression.type={codec}")
    send(ours, topic, [None] * 300, [value * 20 for value in numbered(300, 300)])
    assert values_of(read_topic(client, topic)) == [value * 20 for value in numbered(600)]

    consumer.assign({0: 17})
    (records,) = wait_until(lambda: consumer.poll(0.1, 100))
    assert records.timestamps.tolist() == times[17 : 17 + len(records)]
    assert consumer.offsets_at([0], 1_700_000_000_900_000) == {0: 1}
    assert consumer.offsets_at([0], 4_000_000_000_000_000) == {0: 600}


def test_only_committed_transactions_are_read(broker, client, consumer, topic):
    client.ensure_topic(topic, 1)
    foreign = confluent_kafka.Producer({"bootstrap.servers": broker.address, "transactional.id": topic})
    foreign.init_transactions(60)
    for value in (b"aborted", b"kept", b"aborted", b"open"):
        foreign.begin_transaction()
        foreign.produce(topic, value)
        foreign.flush(30)
        if value == b"aborted":
            foreign.abort_transaction(30)
        elif value == b"kept":
            foreign.commit_transaction(30)
    # Each ended transaction takes an offset for its marker.
    wait_until(lambda: consumer.ends([0]) == {0: 6})
    assert consumer.highs([0]) == {0: (7, 0)}
    consumer.assign({0: 0})
    assert read_to(consumer, {0: 6}) == [(0, 2, None, b"kept")]
    assert consumer.poll(0.2, 10) == []
    assert consumer.position(0) == 6
    foreign.commit_transaction(30)
    assert read_to(consumer, {0: 8}) == [(0, 6, None, b"open")]


def test_a_missing_topic_is_not_created_and_is_found_later(broker, client, consumer, topic):
    consumer.assign({0: 0})
    assert consumer.poll(0.3, 10) == []
    assert consumer.partitions() == []
    with admin(broker.address) as cluster:
        assert topic not in cluster.list_topics()
    assert client.ensure_topic(topic, 2) == 2
    assert client.ensure_topic(topic, 3) == 2
    assert consumer.bounds(consumer.partitions()) == {0: (0, 0), 1: (0, 0)}


def test_added_partitions_are_read_beside_the_old(broker, client, consumer, topic):
    client.ensure_topic(topic, 1)
    send(client, topic, [None] * 10, numbered(10))
    consumer.assign({0: 0})
    first = read_to(consumer, {0: 3}, limit=1)
    with admin(broker.address) as cluster:
        cluster.create_partitions({topic: 2})
    wait_until(lambda: consumer.partitions() == [0, 1])
    send(client, topic, [None], [b"10"], partition=1)
    consumer.assign({1: 0})
    assert values_of(first + read_to(consumer, {0: 10, 1: 1})) == numbered(11)


def test_deleted_offsets_are_an_error_until_the_partition_is_moved(broker, client, consumer, topic):
    client.ensure_topic(topic, 2)
    send(client, topic, [None] * 10, numbered(10), partition=1)
    with admin(broker.address) as cluster:
        cluster.delete_records({TopicPartition(topic, 1): 6})
    assert consumer.bounds([1]) == {1: (6, 10)}
    consumer.assign({0: 0, 1: 2})
    with pytest.raises(OffsetOutOfRange) as caught:
        read_to(consumer, {1: 10})
    assert caught.value.partition == 1
    consumer.assign({1: 6})
    assert values_of(read_to(consumer, {1: 10})) == numbered(4, 6)


def test_pausing_and_moving_lose_nothing_and_repeat_nothing(client, consumer, topic):
    client.ensure_topic(topic, 2)
    for partition in (0, 1):
        send(client, topic, [None] * 100, numbered(100), partition)
    consumer.assign({0: 0, 1: 0})
    before = read_to(consumer, {0: 1}, limit=7)
    held = consumer.position(0)
    consumer.pause({0})
    during = read_to(consumer, {1: 100}, limit=7)
    assert consumer.poll(0.1, 7) == []
    assert consumer.position(0) == held
    consumer.pause(set())
    assert values_of(sorted(before + during + read_to(consumer, {0: 100}))) == numbered(100) * 2
    consumer.assign({1: 98})
    assert values_of(read_to(consumer, {1: 100})) == [b"98", b"99"]


def test_ends_do_not_wait_behind_a_parked_fetch(broker, client, topic):
    client.ensure_topic(topic, 1)
    wait = {"kafka-python": "fetch.max.wait.ms", "confluent": "fetch.wait.max.ms"}[client.settings.client]
    patient = connect(broker.address, client.settings.client, kafka_option=f"{wait}=14000")
    with closing(patient.consumer(topic)) as consumer:
        consumer.assign({0: 0})
        consumer.poll(0.5, 1)
        # Behind the fetch this would run into its time-out.
        assert consumer.ends([0]) == {0: 0}
        send(client, topic, [None], [b"wake"])


def test_only_what_is_committed_reaches_the_group(broker, client, consumer, topic):
    client.ensure_topic(topic, 1)
    send(client, topic, [None] * 5, numbered(5))
    consumer.assign({0: 0})
    read_to(consumer, {0: 5})
    consumer.commit({0: 3})
    consumer.close()
    with admin(broker.address) as cluster:
        assert cluster.list_group_offsets(topic)[topic][TopicPartition(topic, 0)].offset == 3


def test_a_refused_message_fails_the_flush_and_the_producer_goes_on(broker, client, topic):
    with admin(broker.address) as cluster:
        cluster.create_topics({topic: {"configs": {"max.message.bytes": "1000"}}}, wait_for_metadata=True)
    with closing(client.producer()) as producer:
        with pytest.raises(SpacefluidError, match=f"refused to take messages for {topic}.*(?i:too.large)") as caught:
            producer.send(topic, [b"k"], [bytes(5000)])
            producer.flush()
        assert not isinstance(caught.value, BrokerUnavailable)
        producer.send(topic, [b"k"], [b"small"])
        assert producer.flush() == {(topic, 0): 1}
        assert producer.flush() == {}


def test_the_brokers_own_timestamps(broker, client, consumer, topic):
    with admin(broker.address) as cluster:
        cluster.create_topics({topic: {"configs": {"message.timestamp.type": "LogAppendTime"}}}, wait_for_metadata=True)
    before = time.time() * 1000
    foreign = confluent_kafka.Producer({"bootstrap.servers": broker.address})
    for timestamp in (1000, 9_000_000):
        foreign.produce(topic, b"x", timestamp=timestamp)
    foreign.flush(30)
    consumer.assign({0: 0})
    (records,) = wait_until(lambda: consumer.poll(0.1, 10))
    assert all(before - 1 <= timestamp <= time.time() * 1000 for timestamp in records.timestamps)


def test_changes_are_refused_a_topic_that_is_not_compacted(client, topic):
    client.ensure_topic(topic, 1)
    with pytest.raises(InputError, match=r"cleanup\.policy=delete"):
        client.ensure_topic(topic, 1, compacted=True)
    for _ in range(2):
        assert client.ensure_topic(f"{topic}.changes", 1, compacted=True) == 1


@pytest.mark.parametrize("option", ["clint.id=hunter2", "reconnect.backoff.ms=hunter2"])
def test_a_wrong_option_is_named_without_its_value(broker, client, option):
    with pytest.raises(InputError, match=option.partition("=")[0]) as caught:
        connect(broker.address, client.settings.client, kafka_option=option).check()
    assert "hunter2" not in str(caught.value)


def test_a_batch_that_fails_its_checksum_is_an_error_each_time(broker, topic, monkeypatch):
    client = connect(broker.address)
    client.ensure_topic(topic, 1)
    for value in numbered(2):
        send(client, topic, [None], [value])
    with closing(client.consumer(topic)) as consumer:
        consumer.assign({0: 0})
        with monkeypatch.context() as damaged:
            damaged.setattr(DefaultRecordBatch, "validate_crc", lambda batch: batch.base_offset == 0)
            assert values_of(read_to(consumer, {0: 1})) == [b"0"]
            for _ in range(2):
                with pytest.raises(SpacefluidError, match=r"(?i)corrupt"):
                    read_to(consumer, {0: 2})
        assert values_of(read_to(consumer, {0: 2})) == [b"1"]
