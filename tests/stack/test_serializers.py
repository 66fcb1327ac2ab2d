"""Apicurio's and Confluent's own serializers as the producers, through real Kafka and a real registry."""

import json
import subprocess
from base64 import b64encode
from contextlib import closing
from pathlib import Path

import pytest
from confluent_kafka import Producer
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from support import decoding
from support.registry import serializers
from support.service import Service, Topic, progress, wait_until, write_devices
from support.topics import CLIENTS, connect
from support.typed import AVRO, PROTO, TIMESTAMP, avro_bodies, descriptor_set, proto_bodies, proto_class, record

from spacefluid.connectors.schema_registry import SchemaRegistry

pytestmark = [pytest.mark.xdist_group("registry"), pytest.mark.timeout(900)]

SITED = record("air.Reading", device_id="string", site=record("air.Site", name="string"), time=TIMESTAMP, value="float")
TWO = PROTO.replace("message", "message Alarm { string text = 1; } message")
# Few, since Apicurio's serializers take long over each.
READINGS, EXPECTED = decoding.READINGS[:10], decoding.EXPECTED[:10]
BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}
NO_HEADERS = "headers.enabled=false"


def read(broker, topic, library="kafka-python", **flags):
    reader, batches = decoding.decoder(topic=topic, **flags), []
    with closing(connect(broker.address, library).consumer(topic)) as consumer:
        consumer.assign({0: 0})
        wait_until(lambda: batches.extend(consumer.poll(0.1, 7)) or consumer.position(0) >= consumer.ends([0])[0])
    decoded = [reader.decode(batch) for batch in batches]
    assert [row for one in decoded for row in one.rejects.to_pylist()] == []
    return [row for one in decoded for row in zip(one.device_id.to_pylist(), one.time, one.value, strict=True)]


def test_apicurio_s_serializers(broker, registry, topic, tmp_path):
    # The same content twice, so that a schema's global id is another's content id.
    for subject in "ab":
        registry.register(f"{topic}.{subject}", record(topic.replace("-", "_"), other="int"))
    bodies = {
        "avro": avro_bodies(SITED, [row | {"site": {"name": "north"}} for row in READINGS]),
        "proto": proto_bodies(TWO, "air.Reading", READINGS),
    }
    ways = {
        "mixed": [
            "",
            NO_HEADERS,
            "use-id=contentId",
            "avro.encoding=JSON",
            f"{NO_HEADERS} as-confluent=true use-id=contentId",
        ],
        "globalId": [f"{NO_HEADERS} as-confluent=true"],
        "contentId": [f"{NO_HEADERS} use-id=contentId"],
    }
    plan = [
        f"{topic}.{kind}.{name} {kind} {b64encode(body).decode()} {settings[number % len(settings)]}".strip()
        for kind in bodies
        for name, settings in ways.items()
        for number, body in enumerate(bodies[kind])
    ]
    for name in {line.split()[0] for line in plan}:
        connect(broker.address).ensure_topic(name, 1)
    files = {"avsc": json.dumps(SITED).encode(), "desc": descriptor_set(TWO).file[-1].SerializeToString()}
    for name, content in (files := files | {"plan": "\n".join(plan).encode()}).items():
        (tmp_path / name).write_bytes(content)
    source = Path(__file__).with_name("apicurio") / "Producer.java"
    java = [
        "java",
        "-XX:TieredStopAtLevel=1",
        "-XX:+UseSerialGC",
        "-cp",
        f"{serializers(source.with_name('pom.xml'))}/*",
    ]
    subprocess.run([*java, source, broker.address, registry.own_url, *files], cwd=tmp_path, check=True)

    for kind in bodies:
        for library in CLIENTS:
            assert read(broker, f"{topic}.{kind}.mixed", library, schema_registry=registry.url) == EXPECTED
        for name in ("globalId", "contentId"):
            assert read(broker, f"{topic}.{kind}.{name}", schema_registry=registry.url, apicurio_id=name) == EXPECTED
    devices = write_devices(tmp_path / "devices.csv", [row["device_id"] for row in READINGS])
    run = Service(
        Topic(broker.address, f"{topic}.proto.mixed"), devices, tmp_path / "out", "--schema-registry", registry.url
    )
    assert progress(run.drain().out)["used"] == len(READINGS)


def produce(broker, topic, client, kind, **settings):
    message = proto_class(TWO, "air.Reading")
    if kind == "avro":
        serializer, readings = AvroSerializer(client, json.dumps(AVRO), conf=settings), READINGS
    else:
        serializer, readings = ProtobufSerializer(message, client, settings), [message(**row) for row in READINGS]
    connect(broker.address).ensure_topic(topic, 1)
    producer = Producer({"bootstrap.servers": broker.address})
    for reading in readings:
        context = SerializationContext(topic, MessageField.VALUE, [("traceparent", b"00-1")])
        producer.produce(topic, serializer(reading, context), headers=context.headers)
    assert producer.flush(60) == 0


@pytest.mark.parametrize("kind", ["avro", "proto"])
def test_confluent_s_serializers(broker, registry, topic, kind):
    produce(broker, topic, SchemaRegistryClient({"url": registry.url}), kind, **BY_TOPIC)
    assert read(broker, topic, schema_registry=registry.url) == EXPECTED


@pytest.mark.parametrize("kind", ["avro", "proto"])
def test_confluent_s_serializers_with_the_id_in_a_header(broker, topic, monkeypatch, kind):
    """Apicurio 2 has no such ids, so the registry is the stand-in of Confluent's client."""
    client = SchemaRegistryClient.new_client({"url": "mock://"})
    produce(broker, topic, client, kind, **BY_TOPIC, **{"schema.id.serializer": header_schema_id_serializer})
    found = client.get_latest_version(f"{topic}-value")
    answers = {f"/schemas/guids/{found.guid}": found.schema.to_dict()}
    monkeypatch.setattr(SchemaRegistry, "_ask", lambda _, path: answers[path.partition("?")[0]])
    assert read(broker, topic) == EXPECTED
