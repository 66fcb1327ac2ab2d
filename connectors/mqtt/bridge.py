"""Forwards MQTT messages to Kafka, at least once and in order.

1. Take a batch from the MQTT broker, which keeps each message until it is acknowledged.
2. Send the batch, and wait until all of Kafka's replicas have it.
3. Only then acknowledge it.

The bridge has no state of its own, so an outage on either side is handled as a crash is: it hangs up, and the MQTT
broker sends all that was not acknowledged on the next connection.
"""

import logging
import time
from collections.abc import Callable
from contextlib import closing

from paho.mqtt.client import MQTTMessage

from ...schemas.errors import InputError
from ..kafka.client import Client
from ..kafka.errors import BrokerUnavailable
from ..kafka.producer import Producer
from ..tls import tls_context
from .records import Recorder
from .settings import Address, BridgeSettings
from .subscription import MqttUnavailable, Subscription

_POLL_SECONDS = 0.2
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0
_SECONDS_BETWEEN_COUNTS = 60

_log = logging.getLogger(__name__)


class Bridge:
    def __init__(self, address: Address, settings: BridgeSettings, kafka: Client) -> None:
        if not address.tls and (settings.mqtt_tls_ca or settings.mqtt_tls_cert):
            raise InputError(f"--mqtt-tls-ca and --mqtt-tls-cert need an address with mqtts://, not {address}.")
        files = settings.mqtt_tls_ca, settings.mqtt_tls_cert, settings.mqtt_tls_key
        self._tls = tls_context("--mqtt-tls", *files, settings.mqtt_tls_key_password) if address.tls else None
        self._address, self._settings, self._kafka = address, settings, kafka
        self._recorder = Recorder(settings)
        self._has_connected = False
        self._warned = ""
        self._pause = _FIRST_PAUSE
        self.forwarded = 0

    def run(self, stopping: Callable[[], bool]) -> None:
        """A server that is absent at the start is an error, since its address may be wrong. Later it is waited for."""
        while not stopping():
            try:
                self._kafka.check()
                self._forward_until(stopping)
            except (BrokerUnavailable, MqttUnavailable) as error:
                if not self._has_connected:
                    raise
                if self._warned != str(error):
                    self._warned = str(error)
                    _log.warning("%s The bridge keeps trying.", error)
                self._wait(stopping)

    def _forward_until(self, stopping: Callable[[], bool]) -> None:
        with (
            closing(self._kafka.producer()) as producer,
            closing(Subscription(self._address, self._tls, self._settings)) as subscription,
        ):
            subscription.open()
            if self._has_connected and not subscription.resumed:
                _log.warning("%s has lost the session, and with it what was published meanwhile.", self._address)
            elif not subscription.resumed:
                _log.info("Starting the new session %s on %s.", self._settings.session, self._address)
            counted_at = time.monotonic()
            while not stopping():
                messages = subscription.receive(_POLL_SECONDS)
                if subscription.granted:
                    self._has_connected, self._warned = True, ""
                self._forward(messages, producer)
                subscription.acknowledge(messages)
                if time.monotonic() - counted_at > _SECONDS_BETWEEN_COUNTS:
                    _log.info("Forwarded %s messages so far.", f"{self.forwarded:,}")
                    self._pause, counted_at = _FIRST_PAUSE, time.monotonic()

    def _forward(self, messages: list[MQTTMessage], producer: Producer) -> None:
        # A retained message is an old one, which the broker repeats to each new subscriber.
        fresh = (message for message in messages if not message.retain)
        if records := [self._recorder.record(message.topic, bytes(message.payload)) for message in fresh]:
            producer.send(self._settings.topic, [key for key, _ in records], [value for _, value in records])
            producer.flush()
            self.forwarded += len(records)

    def _wait(self, stopping: Callable[[], bool]) -> None:
        until, self._pause = time.monotonic() + self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        while not stopping() and time.monotonic() < until:
            time.sleep(_POLL_SECONDS / 4)
