"""Reading and arranging topics in tests."""

import time

from kafka import KafkaAdminClient

from spacefluid.connectors.kafka.client import open_client
from spacefluid.schemas.broker import BrokerSettings

CLIENTS = ("kafka-python", "confluent")


def connect(address, client="kafka-python", **settings):
    return open_client(BrokerSettings(brokers=address, topic="unused", client=client, **settings))


def admin(address):
    return KafkaAdminClient(bootstrap_servers=address)


def send(client, topic, keys, values, partition=None):
    producer = client.producer()
    try:
        producer.send(topic, keys, values, partition)
        return producer.flush()
    finally:
        producer.close()


def read_to(consumer, ends, limit=100_000):
    """(partition, offset, key, value) of all that is polled until the positions have reached `ends`."""
    messages, deadline = [], time.monotonic() + 60
    while any(consumer.position(partition) < end for partition, end in ends.items()):
        assert time.monotonic() < deadline, f"stuck at {[consumer.position(partition) for partition in ends]} of {ends}"
        polled = consumer.poll(0.1, limit)
        assert sum(map(len, polled)) <= limit
        for records in polled:
            columns = records.offsets.tolist(), records.keys.to_pylist(), records.values.to_pylist()
            messages += [(records.partition, *row) for row in zip(*columns, strict=True)]
    return sorted(messages)


def read_topic(client, topic):
    consumer = client.consumer(topic)
    try:
        bounds = consumer.bounds(consumer.partitions())
        consumer.assign({partition: first for partition, (first, _) in bounds.items()})
        return read_to(consumer, {partition: end for partition, (_, end) in bounds.items()})
    finally:
        consumer.close()
