"""Streams on a real broker: against Kafka Streams, Quix Streams and a bare client loop; backlogs; and delay."""

import json
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import median

from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from scripts.broker import COPY_JARS, LocalBroker

from .fleets import PEERS, SETTINGS, Fleet, fleet
from .measuring import PROGRAM, Bench, Contender, measure, race, ratio

_PARTITIONS = 4
# In an environment of its own, since it pins other versions of pydantic and confluent-kafka.
_QUIX = "quixstreams==3.28.1"
_BAD = (
    b'{"device_id": "cut off", "time": "2025-',
    b'{"device_id": "nobody", "time": "2025-01-01T00:00:00Z", "value": 1}',
    b'{"device_id": "x", "time": "yesterday", "value": 1}',
    b'{"device_id": "x", "time": "2025-01-01T00:00:00Z", "value": "high"}',
    b'{"device_id": "x", "time": "2025-01-01T00:00:00Z", "value": null}',
)


def drain(bench: Bench) -> None:
    given, java = fleet(bench, 10_000, bench.scaled(2000)), _kafka_streams(bench)
    with LocalBroker() as broker:
        address, topic = broker.address, _fill(broker.address, given)

        def streams(style: str) -> Contender:
            return lambda _: [*java, style, address, topic, _topic(address), given.size]

        contenders = {
            "`run --drain`": _run(address, topic, given),
            "Kafka Streams, its windows": streams("windows"),
            "Kafka Streams, a processor by hand": streams("processor"),
        }
        title = f"{given.size:,} messages of one reading, keyed by grid cell"
        ours, windows, by_hand = race(bench, title, contenders).values()
    ratio("Times as fast as Kafka Streams with its windows", windows.time / ours.time)
    ratio("Times as fast as Kafka Streams with a processor by hand", by_hand.time / ours.time)


def clients(bench: Bench) -> None:
    given, quix = fleet(bench, 10_000, bench.scaled(400)), _quix_python(bench)
    with LocalBroker() as broker:
        address = broker.address
        clean, dirty = _fill(address, given), _fill(address, given, bad_every=100)
        (trial := bench.work / "trial").mkdir()
        measure(_run(address, clean, given, "--client", "confluent")(trial), trial)
        samples = json.loads((trial / "out" / "progress.json").read_text())["samples"]

        def bare(client: str) -> Contender:
            return lambda _: [sys.executable, PEERS / "bare_loop.py", client, address, clean, given.size, samples]

        contenders = {
            "`run --drain`": _run(address, clean, given),
            "with 1% bad messages": _run(address, dirty, given),
            "with `--tiles 2 --processes 2`": _run(address, clean, given, "--tiles", "2", "--processes", "2"),
            "with `--client confluent`": _run(address, clean, given, "--client", "confluent"),
            "A bare confluent-kafka loop": bare("confluent"),
            "A bare kafka-python loop": bare("kafka-python"),
            "Quix Streams": lambda _: [quix, PEERS / "quix_grid.py", address, clean, given.size],
        }
        title = f"{given.size:,} messages of one reading, keyed by grid cell, giving {samples:,} samples"
        runs = race(bench, title, contenders).values()
    ours, bad, two, confluent, bare_confluent, bare_python, peer = runs
    ratio("Times as fast as Quix Streams", peer.time / ours.time)
    ratio("Rate against the bare kafka-python loop", bare_python.time / ours.time)
    ratio("Rate with confluent against its bare loop", bare_confluent.time / confluent.time)
    ratio("Rate with 1% bad messages, against clean", ours.time / bad.time)
    ratio("Rate on 2 tiles and processes, against 1", ours.time / two.time)


def backlog(bench: Bench) -> None:
    fleets = [fleet(bench, 10_000, bench.scaled(ticks)) for ticks in (50, 500)]
    with LocalBroker() as broker:
        # Partitions of unequal density drift apart in time unless the reader holds them together.
        topics = [_fill(broker.address, given, skewed=True) for given in fleets]
        contenders = {f"{f.size:,} messages": _run(broker.address, t, f) for f, t in zip(fleets, topics, strict=True)}
        short, long = race(bench, "A backlog with half the fleet on one partition", contenders).values()
    ratio("Peak memory for ten times the backlog", long.peak / short.peak)


def delay(bench: Bench) -> None:
    given, delays = fleet(bench, 1_000, 2), []
    names = next(given.readings())["device_id"].to_pylist()
    with LocalBroker() as broker:
        topic, out = _topic(broker.address), bench.work / "live"
        producer = Producer({"bootstrap.servers": broker.address})
        consumer = Consumer({"bootstrap.servers": broker.address, "group.id": "delay"})
        consumer.assign([TopicPartition(_topic(broker.address, f"{topic}.samples", 1), 0, 0)])
        place = ["--brokers", broker.address, "--topic", topic, "--devices", given.folder / "devices.csv", "--out", out]
        with _running([PROGRAM, "run", *place, "--tick", "1s", "--grace", "0s", "--tolerance", "5"]):
            first = datetime.now(UTC).replace(microsecond=0)
            for step in range(25):
                # Each burst closes the tick before it, whose one sample is then awaited.
                when = (first + timedelta(seconds=step)).isoformat()
                for name in names:
                    producer.produce(topic, json.dumps({"device_id": name, "time": when, "value": 1}), name)
                producer.flush()
                sent = time.perf_counter()
                while step and _newest_tick(consumer) < first + timedelta(seconds=step - 1):
                    pass
                delays.append(time.perf_counter() - sent)
                time.sleep(0.137 * (step % 5))
        consumer.close()
    steady = delays[3:]
    print("\n### From the reading that closes a tick to its sample on the topic\n")
    print(f"- Seconds over {len(steady)} ticks: median **{median(steady):.2f}**, worst **{max(steady):.2f}**")


def _newest_tick(consumer: Consumer) -> datetime:
    message = consumer.poll(60)
    if message is None:
        raise SystemExit("No sample came within a minute.")
    return datetime.fromisoformat(json.loads(message.value())["tick"])


@contextmanager
def _running(command: list[object]) -> Iterator[None]:
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()


def _run(address: str, topic: str, given: Fleet, *flags: str) -> Contender:
    place = ["--brokers", address, "--topic", topic, "--devices", given.folder / "devices.csv"]

    def command(scratch: Path) -> list[object]:
        # Each folder needs a samples topic of its own.
        own = ["--out", scratch / "out", "--samples-topic", f"{topic}.{uuid.uuid4().hex[:8]}"]
        return [PROGRAM, "run", "--drain", *place, *SETTINGS, *own, *flags]

    return command


def _topic(address: str, name: str | None = None, partitions: int = _PARTITIONS) -> str:
    name, admin = name or f"bench-{uuid.uuid4().hex[:8]}", AdminClient({"bootstrap.servers": address})
    admin.create_topics([NewTopic(name, partitions, 1, config={"retention.ms": "-1"})])[name].result()
    return name


def _fill(address: str, given: Fleet, *, bad_every: int = 0, skewed: bool = False) -> str:
    topic, producer = _topic(address), Producer({"bootstrap.servers": address, "linger.ms": 20})
    cells = json.loads((given.folder / "cells.json").read_text())
    for table in given.readings():
        when = table["time"][0].as_py().isoformat().replace("+00:00", "Z")
        for row, (name, value) in enumerate(
            zip(table["device_id"].to_pylist(), table["value"].to_pylist(), strict=True)
        ):
            message = f'{{"device_id": "{name}", "time": "{when}", "value": {value}}}'.encode()
            if bad_every and row % bad_every == 0:
                message = _BAD[row // bad_every % len(_BAD)]
            producer.produce(topic, message, cells[name], partition=max(0, row % 6 - 2) if skewed else -1)
        producer.flush()
    return topic


def _quix_python(bench: Bench) -> Path:
    environment, uv = bench.work / "quix", Path(sys.executable).with_name("uv")
    subprocess.run([uv, "venv", "--quiet", "--python", sys.executable, environment], check=True)
    subprocess.run([uv, "pip", "install", "--quiet", "--compile-bytecode", "--python", environment, _QUIX], check=True)
    return environment / "bin" / "python"


def _kafka_streams(bench: Bench) -> list[object]:
    """The start of its command. Needs a JDK and Maven."""
    jars, source = bench.work / "kafka-streams", PEERS / "kafka_streams"
    subprocess.run(["mvn", "-q", "-B", "-f", source / "pom.xml", COPY_JARS, f"-DoutputDirectory={jars}"], check=True)
    subprocess.run(["javac", "-cp", f"{jars}/*", "-d", jars, source / "GridMeans.java"], check=True)
    return ["java", "-XX:+UseParallelGC", "-cp", f"{jars}:{jars}/*", "GridMeans"]
