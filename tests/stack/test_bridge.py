"""The bridge between a real Mosquitto and real Kafka."""

import csv
import gzip
import json
import subprocess
from collections import defaultdict

import pyarrow.dataset
import pytest
from support.broker import PASSWORD, USER, private_broker
from support.mqtt import BridgeProcess, Mosquitto, Reader
from support.service import Topic

from spacefluid.connectors.mqtt.subscription import WINDOW

AIR = ["--subscribe", "air/+/pm25"]


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as server:
        yield server


@pytest.fixture
def bridge(tmp_path, mosquitto, broker, topic):
    with BridgeProcess(tmp_path, mosquitto.url, broker.address, topic) as process:
        yield process


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("secure"), secure=True) as server:
        yield server


def numbered(numbers):
    return [(f"air/d{number % 50}/pm25", str(number)) for number in numbers]


def as_records(messages):
    return [(topic.split("/")[1].encode(), payload.encode()) for topic, payload in messages]


def arrived(bridge, count):
    with Reader(bridge.brokers, bridge.topic) as reader:
        bridge.wait(lambda: len(set(reader.records())) >= count)
        return reader.records()


def by_key(records):
    """Each key's values in the order in which they first came."""
    values = defaultdict(list)
    for key, value in dict.fromkeys(records):
        values[key].append(value)
    return values


@pytest.mark.parametrize(("version", "client"), [("5", "kafka-python"), ("3.1.1", "confluent")])
def test_no_reading_is_missing_after_kills_in_mid_stream(bridge, mosquitto, version, client):
    flags, sent, kills = [*AIR, "--mqtt-version", version, "--client", client, "--partitions", 3], [], 3
    bridge.start(*flags).kill()
    with Reader(bridge.brokers, bridge.topic) as reader:
        # A round counts only if its kill came before the bridge had caught up.
        interrupted = 0
        for _ in range(4 * kills):
            backlog = len(sent) - len(set(reader.records()))
            # A kill may come while the bridge still repeats the last round, and so leave the backlog whole.
            mosquitto.publish(more := numbered(range(len(sent), len(sent) + max(1, 6 * WINDOW - backlog))))
            sent, before = sent + more, reader.count()
            bridge.launch(*flags).wait(lambda before=before: reader.count() > before)
            bridge.kill()
            interrupted += len(set(reader.records())) < len(sent)
            if interrupted == kills:
                break
    assert interrupted == kills
    records = arrived(bridge.start(*flags), len(sent))
    assert by_key(records) == by_key(as_records(sent))
    assert len(records) - len(sent) <= 4 * kills * WINDOW


def test_what_kafka_refuses_is_not_acknowledged(bridge, mosquitto, broker, topic):
    with Topic(broker.address, topic).admin() as admin:
        small = {"num_partitions": 1, "replication_factor": 1, "configs": {"max.message.bytes": "2000"}}
        admin.create_topics({topic: small})
    bridge.start(*AIR)
    mosquitto.publish(sent := [("air/a/pm25", "1" * 5000)])
    assert "refused" in bridge.finish(1)
    bridge.topic = f"{topic}.roomy"
    assert arrived(bridge.start(*AIR, "--mqtt-client-id", f"spacefluid-{topic}"), 1) == as_records(sent)


def test_an_outage_of_kafka_loses_nothing(tmp_path, mosquitto, topic):
    impatient = ["--kafka-option", "delivery.timeout.ms=3000", "--kafka-option", "request.timeout.ms=2000"]
    with private_broker() as kafka, BridgeProcess(tmp_path, mosquitto.url, kafka.address, topic) as bridge:
        bridge.start(*AIR, *impatient)
        mosquitto.publish(numbered(range(100)))
        arrived(bridge, 100)
        kafka.stop()
        mosquitto.publish(numbered(range(100, 2000)))
        bridge.wait(lambda: "keeps trying" in bridge.log)
        kafka.start()
        assert by_key(arrived(bridge, 2000)) == by_key(as_records(numbered(range(2000))))
        bridge.stop()


def test_a_restart_of_mosquitto_is_waited_for_and_a_lost_session_is_reported(bridge, mosquitto):
    bridge.start(*AIR)
    mosquitto.stop()
    bridge.wait(lambda: "keeps trying" in bridge.log)
    mosquitto.start().publish(sent := numbered(range(10)))
    assert sorted(arrived(bridge, 10)) == as_records(sent)
    assert "lost the session" not in bridge.log
    mosquitto.stop()
    (mosquitto.folder / "mosquitto.db").unlink()
    mosquitto.start()
    bridge.wait(lambda: "lost the session" in bridge.log)


def test_a_stop_repeats_nothing_and_retained_messages_stay_behind(bridge, mosquitto):
    flags = [*AIR, "--mqtt-version", "3.1.1", "--partitions", 1]
    mosquitto.publish([("air/old/pm25", "0")], retain=True)
    bridge.start(*flags)
    mosquitto.publish(sent := numbered(range(30)), retain=True)
    arrived(bridge, 30)
    assert "Stopped after forwarding 30 messages." in bridge.stop()
    bridge.start(*flags)
    mosquitto.publish(last := numbered([30]), qos=0)
    assert arrived(bridge, 31) == as_records(sent + last)
    assert "QoS 0" in bridge.log


def test_an_earlier_filter_is_forwarded_until_it_is_dropped(bridge, mosquitto):
    bridge.start("--subscribe", "old/+", "--partitions", 1).stop()
    mosquitto.publish([("old/a", "1")])
    bridge.start(*AIR, "--unsubscribe", "old/+")
    mosquitto.publish([("old/a", "2"), ("air/a/pm25", "3")])
    assert arrived(bridge, 2) == [(b"old/a", b"1"), (b"a", b"3")]


def test_odd_messages_reach_the_rejects_and_cost_only_themselves(bridge, mosquitto, spacefluid, tmp_path):
    good = json.dumps({"sensor": {"id": 7}, "time": "2024-03-01T12:00:00Z", "value": 1.5})
    bridge.start("--subscribe", "#", "--id-field", "sensor.id")
    mosquitto.publish([("air", payload) for payload in (b"\xff\xfe", b"", b"[" * 5000, b"9" * 3_000_000, good)])
    assert (b"7", good.encode()) in arrived(bridge, 5)
    (tmp_path / "devices.csv").write_text("device_id,x,y\n7,0,0\n8,1,0\n")
    run(spacefluid, bridge, tmp_path / "devices.csv", tmp_path / "out", "--id-from-key")
    assert table(tmp_path / "out", "assignments")["value"].to_pylist() == [1.5]
    rejects = table(tmp_path / "out", "rejects")["payload"].to_pylist()
    assert len(rejects) == 4
    assert any(payload.startswith(b"3,000,000 bytes on 'air'") for payload in rejects)


def run(spacefluid, bridge, devices, out, *flags):
    place = ["--brokers", bridge.brokers, "--topic", bridge.topic, "--devices", devices, "--out", out]
    spacefluid("run", *place, "--tick", "1h", "--tolerance", 10, "--drain", *flags)


def table(folder, name):
    return pyarrow.dataset.dataset(folder / name).to_table()


def test_airbox_through_mqtt_gives_the_rows_that_it_gives_as_json(bridge, mosquitto, spacefluid, shared, tmp_path):
    """Each device sends a day's readings in one message, with its id in the topic alone."""
    fleet, days = shared / "fleets" / "airbox", defaultdict(list)
    with gzip.open(fleet / "readings.csv.gz", "rt") as file:
        for row in csv.DictReader(file):
            days[row["time"][:10], row["device_id"]].append({"time": row["time"], "value": float(row["value"])})
    bridge.start(*AIR, "--partitions", 4)
    mosquitto.publish((f"air/{device}/pm25", json.dumps(days[day, device])) for day, device in sorted(days))
    with Reader(bridge.brokers, bridge.topic) as reader:
        bridge.wait(lambda: reader.count() >= len(days))
    run(spacefluid, bridge, fleet / "devices.csv", tmp_path / "mqtt", "--id-from-key", "--grace", "2d")

    bridge.topic += ".json"
    spacefluid("publish", fleet / "readings.csv.gz", "--brokers", bridge.brokers, "--topic", bridge.topic)
    run(spacefluid, bridge, fleet / "devices.csv", tmp_path / "json")
    for name, key in ("assignments", "device_id"), ("samples", "region_id"):
        order = [("tick", "ascending"), (key, "ascending")]
        through_mqtt, as_json = (table(tmp_path / way, name).sort_by(order) for way in ("mqtt", "json"))
        assert through_mqtt.equals(as_json)
    assert len(table(tmp_path / "mqtt", "assignments")) == 383_904


def test_a_password_works_over_tls_and_is_shown_nowhere(tmp_path, secure, broker, topic):
    login = [*AIR, "--mqtt-username", USER, "--mqtt-tls-ca", secure.ca]
    with BridgeProcess(tmp_path, secure.login_url, broker.address, topic) as bridge:
        refusal = bridge.launch(*login, env={"SPACEFLUID_MQTT_PASSWORD": "guessed-4410"}).finish(1)
        assert "check --mqtt-username" in refusal
        assert "guessed-4410" not in refusal
        bridge.start(*login, env={"SPACEFLUID_MQTT_PASSWORD": PASSWORD})
        secure.publish(sent := numbered([1]))
        assert arrived(bridge, 1) == as_records(sent)
        listing = subprocess.check_output(["ps", "-ww", "-o", "args", "-p", str(bridge.process.pid)], text=True)
        assert USER in listing
        assert PASSWORD not in listing + bridge.stop()


def test_certificates_are_checked_in_both_directions(tmp_path, secure, broker, topic):
    with BridgeProcess(tmp_path, secure.tls_url, broker.address, topic) as bridge:
        assert "is not trusted" in bridge.launch(*AIR).finish(1)
        trusting = [*AIR, "--mqtt-tls-ca", secure.ca]
        assert "--mqtt-tls-cert" in bridge.launch(*trusting).finish(1)
        bridge.start(*trusting, "--mqtt-tls-cert", secure.certificate, "--mqtt-tls-key", secure.key)
        secure.publish(sent := numbered([2]))
        assert arrived(bridge, 1) == as_records(sent)


def test_a_broker_that_cannot_serve_is_an_error_at_the_start(tmp_path, broker, topic):
    server = Mosquitto(tmp_path, "max_qos 0")
    with BridgeProcess(tmp_path, server.url, broker.address, topic) as bridge:
        assert f"{server.url} does not answer" in bridge.launch(*AIR).finish(1)
        with server:
            refusal = bridge.launch(*AIR).finish(1)
            assert "does not grant 'air/+/pm25' with QoS 1" in refusal
            assert "--mqtt-qos 0" in refusal
            bridge.start(*AIR, "--mqtt-qos", 0)
            server.publish(sent := numbered([1]), qos=0)
            assert arrived(bridge, 1) == as_records(sent)
            assert "QoS" not in bridge.stop()


def test_a_shared_subscription_keeps_an_absent_bridge_s_half_for_it(bridge, mosquitto):
    """As the manual says."""
    one, other = (["--subscribe", "$share/bridges/air/+/pm25", "--mqtt-client-id", name] for name in "ab")
    bridge.start(*one).stop()
    bridge.start(*other)
    mosquitto.publish(sent := numbered(range(20)))
    arrived(bridge, 10)
    assert "forwarding 10 messages" in bridge.stop()
    assert sorted(arrived(bridge.start(*one), 20)) == sorted(as_records(sent))
