"""Episodes in the service, against a real broker: alerts, crashes, edits of the fleet and changes of the limit."""

import json
from pathlib import Path

import jsonschema
import pytest
from kafka import KafkaConsumer, TopicPartition
from support.service import MINUTE, START, Service, Topic, crash, ids, progress, reading, rows, waves, write_devices

SCHEMA = json.loads((Path(__file__).parents[2] / "docs" / "schemas" / "alert.json").read_text())
FLEET = ids(12)


@pytest.fixture
def readings(broker, topic):
    return Topic(broker.address, topic, partitions=1).create()


def alerts(readings):
    """In their order, without the repeats that a crash may cause."""
    with KafkaConsumer(bootstrap_servers=readings.address, auto_offset_reset="earliest") as consumer:
        consumer.assign([partition := TopicPartition(f"{readings.name}.alerts", 0)])
        end, found = consumer.end_offsets([partition])[partition], []
        while consumer.position(partition) < end:
            found += [(r.key, r.value) for records in consumer.poll(100).values() for r in records]
    messages = [(key.decode(), json.loads(value)) for key, value in dict.fromkeys(found)]
    for key, alert in messages:
        jsonschema.validate(alert, SCHEMA)
        assert key == alert["episode_id"]
    return [alert for _, alert in messages]


def test_a_killed_service_rings_once_for_each_episode(readings, tmp_path, spacefluid):
    readings.send(waves(FLEET, range(400), silence=0.1))
    devices = write_devices(tmp_path / "devices.csv", FLEET)
    flags = ["--above", 28, "--below", 12, "--unit", "ppm", "--alerts-topic", f"{readings.name}.alerts"]
    flags += ["--snapshot-interval", "1ms", "--tick", "1m", "--tolerance", 5]
    place = ["--brokers", readings.address, "--topic", readings.name, "--devices", devices, "--out", tmp_path / "live"]
    crash("spacefluid.connectors.store.commits:Commits._publish", 2, "run", *place, *flags, "--drain")
    spacefluid("run", *place, *flags, "--drain")
    spacefluid("replay", tmp_path / "live", "--out", tmp_path / "calm")
    assert rows(tmp_path / "live", "episodes") == rows(tmp_path / "calm", "episodes")

    lives = json.loads(spacefluid("sql", tmp_path / "live", "FROM episode_lifetimes", "--format", "json").stdout)
    sent = alerts(readings)
    assert len(lives) > 15
    assert len(sent) == len(lives) + sum(life["ended"] is not None for life in lives)
    for life in lives:
        began, *ended = (alert for alert in sent if alert["episode_id"] == life["episode_id"])
        assert (began["event"], began["tick"], began["unit"]) == ("began", life["started"], "ppm")
        expected = [("ended", life["ended"], life["peak"], life["max_size"], life["merged_into"])]
        names = "event", "tick", "peak", "size", "merged_into"
        assert [tuple(map(alert.get, names)) for alert in ended] == (expected if life["ended"] else [])


def test_limits_change_only_on_request_and_from_the_next_tick(readings, tmp_path):
    devices = write_devices(tmp_path / "devices.csv", FLEET)
    service = Service(readings, devices, tmp_path / "live")
    told = "--alerts-topic", f"{readings.name}.alerts"

    def go_on(tick, *flags):
        readings.send([reading(name, START + tick * MINUTE, 50 if name in FLEET[:4] else 0) for name in FLEET])
        return service.drain(*flags)

    go_on(0)
    go_on(1, "--above", 40)
    for flags in ["--above", 45], [], ["--above", 40, "--episode-size", 2]:
        assert "give --change-limits" in service.drain(*flags, expected=2).log
    write_devices(devices, FLEET[1:])
    assert "Earlier ticks keep --above 40, not 45" in go_on(2, "--above", 45, "--change-limits", *told).log
    go_on(3, "--change-limits", *told)

    name = "d000@2024-03-01T23:31:00Z"
    stored = [(row["episode_id"], row["threshold"], row["members"]) for row in rows(service.out, "episodes")]
    assert stored == [(name, 40, FLEET[:4]), (name, 45, FLEET[1:4])]
    # The topic came in mid-episode, and is told of the beginning all the same.
    sent = [(alert["episode_id"], alert["event"], alert["reason"]) for alert in alerts(readings)]
    assert sent == [(name, "began", None), (name, "ended", "unwatched")]
    assert progress(service.out)["episodes"] == {"begun": 1, "open": 0, "alarms": 4}
