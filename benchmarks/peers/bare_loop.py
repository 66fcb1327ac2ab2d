"""The client library alone: consumes a topic, decodes nothing, and produces as many messages as we have samples.

Arguments: kafka-python|confluent BROKER TOPIC MESSAGES SAMPLES.
"""

import sys

client, address, topic = sys.argv[1:4]
messages, samples = map(int, sys.argv[4:])
output, sample = f"{topic}.samples", b"x" * 250
consumed = produced = 0

if client == "confluent":
    from confluent_kafka import Consumer, Producer, TopicPartition

    consumer = Consumer({"bootstrap.servers": address, "group.id": "bare", "fetch.queue.backoff.ms": 5})
    producer = Producer({"bootstrap.servers": address, "enable.idempotence": True})
    consumer.assign(
        [TopicPartition(topic, number, 0) for number in consumer.list_topics(topic).topics[topic].partitions]
    )
    while consumed < messages:
        consumed += len([message.value() for message in consumer.consume(10_000, 0.05)])
        while produced < samples * consumed // messages:
            producer.produce(output, sample, b"%d" % produced)
            produced += 1
        producer.poll(0)
else:
    from kafka import KafkaConsumer, KafkaProducer, TopicPartition

    consumer = KafkaConsumer(bootstrap_servers=address, auto_offset_reset="earliest", max_poll_records=10_000)
    producer = KafkaProducer(bootstrap_servers=address, linger_ms=20, batch_size=1 << 18)
    consumer.assign([TopicPartition(topic, number) for number in consumer.partitions_for_topic(topic)])
    while consumed < messages:
        consumed += len([record.value for records in consumer.poll(50).values() for record in records])
        while produced < samples * consumed // messages:
            producer.send(output, sample, b"%d" % produced)
            produced += 1
producer.flush()
