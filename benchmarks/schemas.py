"""The same readings as JSON, Avro and Protobuf, drained from a real broker with a real schema registry."""

import sys
from datetime import datetime
from json import dumps
from pathlib import Path

from confluent_kafka import Producer

from scripts.broker import LocalBroker

from .fleets import fleet
from .measuring import Bench, race, ratio
from .streams import _run, _topic


def schemas(bench: Bench) -> None:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from support.registry import Registry
    from support.typed import AVRO, PROTO, avro_bodies, header, proto_bodies

    given = fleet(bench, 10_000, bench.scaled(200))
    with LocalBroker() as broker:
        topics = {name: _topic(broker.address) for name in ("JSON", "Avro", "Protobuf")}
        producer = Producer({"bootstrap.servers": broker.address, "linger.ms": 20})
        with Registry(bench.work) as registry:
            avro, proto = header(registry.register("avro", AVRO)), header(registry.register("proto", PROTO), b"\0")
            for table in given.readings():
                rows = table.select(["device_id", "time", "value"]).to_pylist()
                forms = (
                    [dumps(row, default=_in_utc).encode() for row in rows],
                    [avro + body for body in avro_bodies(AVRO, rows)],
                    [proto + body for body in proto_bodies(PROTO, "air.Reading", rows)],
                )
                for topic, messages in zip(topics.values(), forms, strict=True):
                    for row, message in zip(rows, messages, strict=True):
                        producer.produce(topic, message, row["device_id"])
                producer.flush()
            flags = {name: [] if name == "JSON" else ["--schema-registry", registry.url] for name in topics}
            contenders = {name: _run(broker.address, topic, given, *flags[name]) for name, topic in topics.items()}
            runs = race(bench, f"`run --drain` on {given.size:,} messages of one reading", contenders)
    for name in ("Avro", "Protobuf"):
        ratio(f"Rate with {name}, against JSON", runs["JSON"].time / runs[name].time)


def _in_utc(time: datetime) -> str:
    return time.isoformat().replace("+00:00", "Z")
