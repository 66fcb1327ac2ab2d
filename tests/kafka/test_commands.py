"""`publish` and `follow`, alone and around the service."""

import json
import subprocess
from collections import defaultdict
from contextlib import closing
from datetime import datetime
from itertools import islice

import pytest
from support.service import Service, Topic, crash, ids, rows, wait_until, waves, write_devices, write_readings
from support.topics import CLIENTS, connect, read_topic

from spacefluid.connectors import Follower
from spacefluid.schemas.tables import SAMPLES

AIRBOX = ["--tick", "1h", "--tolerance", "10"]


def by_tick(table):
    grouped = defaultdict(list)
    for row in table:
        grouped[row["tick"]].append(row)
    return grouped


@pytest.mark.parametrize("library", CLIENTS)
def test_publish_sorts_keys_and_reports(broker, topic, tmp_path, spacefluid, library):
    readings = waves(ids(9), range(6))
    file = write_readings(tmp_path / "readings.csv", readings[::-1])
    with file.open("a") as appended:
        appended.write("d001,yesterday,1\nd001,2024-03-01T23:30:00Z,high\n")
    kafka = ["--brokers", broker.address, "--topic", topic, "--client", library]
    said = spacefluid("publish", file, *kafka, "--partitions", 3).stdout
    assert "Sent 54 readings" in said
    assert all(words in said for words in ("1 bad_time", "1 bad_value", "56", "57"))

    sent = [
        (partition, key.decode(), json.loads(value))
        for partition, _, key, value in read_topic(connect(broker.address), topic)
    ]
    assert sorted((reading for *_, reading in sent), key=lambda r: (r["time"], r["device_id"])) == readings
    assert all(key == reading["device_id"] for _, key, reading in sent)
    order = [(partition, reading["time"]) for partition, _, reading in sent]
    assert order == sorted(order)
    assert {partition for partition, _ in order} == {0, 1, 2}


def test_publish_keeps_the_pace(broker, topic, tmp_path, spacefluid):
    file = write_readings(tmp_path / "readings.csv", waves(ids(2), [0, 10, 10_000_000 // 60]))
    client = connect(broker.address)
    client.ensure_topic(topic, 1)
    command = [spacefluid.program, "publish", file, "--brokers", broker.address, "--topic", topic, "--speed", "600"]
    with (
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process,
        closing(client.consumer(topic)) as consumer,
    ):
        try:
            wait_until(lambda: consumer.ends([0])[0] >= 4)
        finally:
            process.terminate()
        assert process.wait(15) == 1
        assert "Stopped after about 4 readings" in process.stderr.read()
        assert consumer.ends([0]) == {0: 4}


def test_publish_refuses_a_file_with_no_good_row_before_making_the_topic(broker, topic, tmp_path, spacefluid):
    (file := tmp_path / "readings.csv").write_text("device_id,time,value\na,2024-03-01T23:30:00Z,high\n")
    refused = spacefluid("publish", file, "--brokers", broker.address, "--topic", topic, check=False)
    assert refused.returncode == 2
    with closing(connect(broker.address).consumer(topic)) as consumer:
        assert consumer.partitions() == []


def test_a_folder_and_its_topics_are_followed_alike(broker, topic, tmp_path, spacefluid):
    readings, out = Topic(broker.address, topic).create(), tmp_path / "out"
    # The ticks cross midnight, and so lie in two day folders.
    readings.send(waves(ids(24), range(25, 32), silence=0.4))
    members = ["--assignments-topic", f"{topic}.members"]
    with Service(readings, write_devices(tmp_path / "devices.csv", ids(24)), out, *members).start() as service:
        service.wait_for(ticks=3)
        with Follower.from_folder(out) as follower:
            seen = list(islice(follower.ticks(), 3))
            readings.send(waves(ids(24), range(32, 40), silence=0.4))
            seen += islice(follower.ticks(), 8)
            service.stop().drain()
            spacefluid("compact", out)
            seen += follower.ticks(wait=False)
    samples, assignments = by_tick(rows(out, "samples")), by_tick(rows(out, "assignments"))
    assert [tick.tick for tick in seen] == list(samples)
    assert len(seen) == 15
    for tick in seen:
        assert [one.model_dump(include=set(SAMPLES.names)) for _, one in sorted(tick.samples.items())] == samples[
            tick.tick
        ]
        assert tick.assignments == {row["device_id"]: row["region_id"] for row in assignments[tick.tick]}

    topics = ["--brokers", broker.address, "--topic", topic, *members]
    from_folder = spacefluid("follow", out, "--drain", "--from", "2024-03-02T00:05").stdout
    assert spacefluid("follow", *topics, "--drain", "--from", "2024-03-02T00:05").stdout == from_folder
    assert [json.loads(line)["tick"] for line in from_folder.splitlines()] == [
        f"2024-03-02T00:0{minute}:00Z" for minute in range(5, 10)
    ]
    device = next(iter(seen[-1].assignments))
    asked = ["--from", "latest", "--drain", "--format", "text", "--device", device, "--device", "x\x1b"]
    (line,) = spacefluid("follow", out, *asked).stdout.splitlines()
    assert line.endswith(f"{device}: {seen[-1].value(device)}  x\\x1b: not live")


def test_airbox_through_kafka_gives_the_rows_of_a_replay(broker, topic, tmp_path, spacefluid, shared):
    airbox, kafka = shared / "fleets" / "airbox", ["--brokers", broker.address, "--topic", topic]
    fleet = ["--devices", airbox / "devices.csv", *AIRBOX]
    spacefluid("replay", airbox / "readings.csv.gz", *fleet, "--out", tmp_path / "file")
    spacefluid("publish", airbox / "readings.csv.gz", *kafka, "--partitions", 4)
    spacefluid("run", *kafka, *fleet, "--out", tmp_path / "kafka", "--drain")

    samples = rows(tmp_path / "kafka", "samples")
    assert len(samples) > 10_000
    assert samples == rows(tmp_path / "file", "samples")
    assert rows(tmp_path / "kafka", "assignments") == rows(tmp_path / "file", "assignments")
    ticks, sent = by_tick(samples), []
    places = {row["device_id"]: (row["lat"], row["lon"]) for row in rows(tmp_path / "kafka", "devices")}
    for key, value in Topic(broker.address, topic).samples():
        row = json.loads(value)
        row |= {name: datetime.fromisoformat(row[name]) for name in ("tick", "sampled_at")}
        assert (key.decode(), row.pop("regions")) == (row["region_id"], len(ticks[row["tick"]]))
        assert (row.pop("lat"), row.pop("lon")) == places[row["leader_id"]]
        assert (row.pop("signal"), row.pop("unit")) == ("value", None)
        sent.append(row)
    assert sorted(sent, key=lambda row: (row["tick"], row["region_id"])) == samples


def test_on_airbox_the_change_topics_give_every_value_across_a_kill(broker, topic, tmp_path, spacefluid, shared):
    airbox, out = shared / "fleets" / "airbox", tmp_path / "out"
    kafka = ["--brokers", broker.address, "--topic", topic]
    spacefluid("publish", airbox / "readings.csv.gz", *kafka, "--partitions", 4)
    run = ["run", *kafka, "--devices", airbox / "devices.csv", *AIRBOX, "--out", out, "--drain"]
    run += ["--samples-on-change", "--assignments-topic", f"{topic}.members"]
    # SIGKILL between a tick's changes and its marker.
    crash("spacefluid.connectors.kafka.backends.python_producer:PythonProducer.flush", 40, *run)
    with Follower.from_topics(broker.address, topic) as follower:
        seen = list(follower.ticks(wait=False))
        assert 0 < len(seen) < 40
        spacefluid(*run)
        seen += follower.ticks(wait=False)

    assignments = by_tick(rows(out, "assignments"))
    assert [tick.tick for tick in seen] == list(assignments)
    for tick in seen:
        readings = {row["device_id"]: row["value"] for row in assignments[tick.tick]}
        assert tick.assignments.keys() == readings.keys()
        assert max(abs(tick.value(device) - value) for device, value in readings.items()) < 10
    with Follower.from_topics(broker.address, topic) as late:
        assert all(abs(late.value(device) - value) < 10 for device, value in readings.items())
