"""What the bridge does without a server. tests/stack runs it against real ones."""

import sys

import pytest

from spacefluid.cli.commands.bridge import bridge
from spacefluid.cli.config import load_settings
from spacefluid.connectors.mqtt.records import Recorder
from spacefluid.connectors.mqtt.settings import BridgeSettings, parse_address
from spacefluid.schemas import InputError

KAFKA = {"brokers": "127.0.0.1:9092", "topic": "air"}


def settings(subscribe="#", **more):
    return load_settings(BridgeSettings, KAFKA | {"subscribe": subscribe} | more)


@pytest.mark.parametrize(
    ("subscribe", "topic", "key"),
    [
        ("air/+/pm25", "air/007/pm25", b"007"),
        ("air/+/+/pm25", "air/north/V1/pm25", b"north/V1"),
        ("air/#", "air/north/Zürich", "north/Zürich".encode()),
        ("air/#", "air", b"air"),
        ("#", "a/b", b"a/b"),
        ("air/gateway", "air/gateway", b"air/gateway"),
        ("$share/bridges/air/+", "air/V1", b"V1"),
        ("$queue/air/+", "air/V1", b"V1"),
        ("$exclusive/air/+", "air/V1", b"V1"),
        ("$SYS/+", "$SYS/V1", b"V1"),
        ("a.(.*)/+", "a.(.*)/V1", b"V1"),
        (["rain/+", "air/+/pm25"], "air/V1/pm25", b"V1"),
    ],
)
def test_the_key_is_what_the_wildcards_match(subscribe, topic, key):
    assert Recorder(settings(subscribe)).record(topic, b"\xff 1") == (key, b"\xff 1")


def test_a_level_of_the_topic_can_be_chosen():
    recorder = Recorder(settings("air/#", id_level=3))
    assert [recorder.record(topic, b"1")[0] for topic in ("air/north/V1/pm25", "air/north")] == [b"V1", None]


@pytest.mark.parametrize(
    ("field", "payload", "key"),
    [
        ("id", b'{"id": "V1"}', b"V1"),
        ("id", b'\xef\xbb\xbf{"ID": 7.0}\r\n', b"7"),
        ("id", b'{"id": 12345678901234567890}', b"12345678901234567890"),
        ("id", b'[{"id": "V1"}, {"id": "V2"}]', b"V1"),
        ("ids.device", b'{"ids": {"device": "V1"}}', b"V1"),
        *(("id", broken, None) for broken in (b"", b"\xff", b"1", b"[]", b"[" * 9999, b'{"id": null}', b'{"id": {}}')),
        ("id", b'{"v": 1, "n": "V1"}', None),
    ],
)
def test_the_key_can_come_from_the_payload(field, payload, key):
    assert Recorder(settings(id_field=field)).record("air", payload) == (key, payload)


def test_a_record_stays_small_however_long_its_topic_and_payload_are():
    key, value = Recorder(settings(max_payload_bytes=1024)).record("t" * 60_000, b"9" * 1025)
    assert value.startswith(b"1,025 bytes on 'ttt")
    assert len(value) <= 1024
    assert len(key) <= 2048


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("mqtt://127.0.0.1", ("127.0.0.1", 1883, False)),
        ("MQTTS://localhost/", ("localhost", 8883, True)),
        ("ssl://[::1]:1884", ("::1", 1884, True)),
    ],
)
def test_addresses(url, address):
    assert parse_address(url) == parse_address(str(parse_address(url))) == address


@pytest.mark.parametrize(
    "url",
    ["mqtt://me:hunter2@localhost", "mqtt://localhost?password=hunter2", "hunter2:1883", "mqtt://hunter2:70000"],
)
def test_a_wrong_address_is_refused_without_being_repeated(url):
    with pytest.raises(InputError, match="MQTT address") as refusal:
        parse_address(url)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        *(({"subscribe": [text]}, "one whole level") for text in ("air/#/pm25", "air/V+", "air#", "")),
        ({"subscribe": "air/+", "id_level": 3}, "has only 2 levels"),
        ({"id_level": 1, "id_field": "id"}, "either in the topic"),
        ({"mqtt_password": "hunter2"}, "needs --mqtt-username"),
        ({"unsubscribe": "#"}, "both"),
    ],
)
def test_wrong_settings_are_refused(given, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        settings(**given)
    assert "hunter2" not in str(refusal.value)


def test_a_missing_extra_gets_the_command_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "paho", None)
    monkeypatch.setattr("spacefluid.cli.commands.bridge.start_logging", lambda *_, **__: None)
    with pytest.raises(InputError, match="pip install 'paho-mqtt"):
        bridge("mqtt://127.0.0.1", settings())
