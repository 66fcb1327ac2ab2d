"""Stand-ins on loopback that behave as hosted MQTT brokers are documented to. tests/stack has a real Mosquitto."""

import logging
import socketserver
import threading
import time
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from spacefluid.cli.config import load_settings
from spacefluid.connectors.mqtt import subscription
from spacefluid.connectors.mqtt.bridge import Bridge
from spacefluid.connectors.mqtt.settings import Address, BridgeSettings
from spacefluid.schemas import SpacefluidError

CONNECT, SUBSCRIBE, UNSUBSCRIBE = 1, 8, 10
FILTERS = [f"site{number}/+" for number in range(20)]


class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        rules = self.server.rules
        while first := self.rfile.read(1):
            kind, body = first[0] >> 4, self.rfile.read(self.length())
            if kind == CONNECT:
                self.modern = body[6] == 5
                if body[6] not in rules.versions:
                    return
                expiry = b"" if rules.expiry is None else b"\x11" + rules.expiry.to_bytes(4)
                self.answer(0x20, b"\0\0" + (bytes([len(expiry)]) + expiry) * self.modern)
            elif kind in (SUBSCRIBE, UNSUBSCRIBE):
                filters, rest = [], body[2 + self.modern :]
                while rest:
                    end = 2 + int.from_bytes(rest[:2])
                    filters, rest = [*filters, rest[2:end].decode()], rest[end + (kind == SUBSCRIBE) :]
                if len(filters) > 8 or rules.forbidden in filters:
                    return
                if kind == SUBSCRIBE:
                    rules.granted += filters
                    self.answer(0x90, body[:2] + b"\0" * self.modern + b"\1" * len(filters))

    def length(self):
        byte = self.rfile.read(1)[0]
        return byte if byte < 0x80 else byte - 0x80 + 0x80 * self.length()

    def answer(self, first, body):
        self.wfile.write(bytes([first, len(body)]) + body)


@pytest.fixture
def hosted(caplog):
    """Its rules, and `run`, which bridges until the bridge says that it is forwarding."""
    caplog.set_level(logging.INFO, subscription.__name__)
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:

        def run(**flags):
            settings = load_settings(BridgeSettings, {"brokers": "127.0.0.1:9", "topic": "air"} | flags)
            bridge, deadline = Bridge(Address(*server.server_address, False), settings, Mock()), time.monotonic() + 10
            bridge.run(lambda: "Forwarding" in caplog.text or time.monotonic() > deadline)
            assert "Forwarding" in caplog.text

        server.rules = SimpleNamespace(versions=(4, 5), expiry=None, forbidden=None, granted=[], run=run)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server.rules
        server.shutdown()


@pytest.mark.parametrize(("granted", "words"), [(3600, ["3,600"]), (0, ["0"]), (2**32 - 1, []), (None, [])])
def test_a_session_that_will_expire_gets_a_warning(hosted, monkeypatch, granted, words):
    said, hosted.expiry = [], granted
    monkeypatch.setattr(subscription, "say_once", lambda text, **_: said.append(text))
    hosted.run(subscribe="#")
    assert [text.partition(" for only ")[2].partition(" seconds")[0] for text in said] == words


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_many_filters_suit_a_broker_that_takes_eight_at_a_time(hosted, version):
    hosted.run(subscribe=FILTERS, unsubscribe=[f"old/{text}" for text in FILTERS], mqtt_version=version)
    assert hosted.granted == FILTERS


def test_a_hang_up_over_a_filter_names_it_and_ends_the_start(hosted):
    hosted.forbidden = FILTERS[2]
    with pytest.raises(SpacefluidError, match=r"hung up .* before it granted 'site2/\+'"):
        hosted.run(subscribe=FILTERS[:3])


@pytest.mark.parametrize(("spoken", "given", "advised"), [(4, "5", "3.1.1"), (5, "3.1.1", "5")])
def test_a_hang_up_over_the_version_suggests_the_other(hosted, spoken, given, advised):
    hosted.versions = (spoken,)
    with pytest.raises(SpacefluidError, match=f"try --mqtt-version {advised}"):
        hosted.run(subscribe="#", mqtt_version=given)
    hosted.run(subscribe="#", mqtt_version=advised)
