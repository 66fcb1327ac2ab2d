"""One connection to an MQTT broker, within a session that outlasts it.

paho runs on the caller's thread and never reconnects by itself. A message's number means something only on the
connection that brought it, so no acknowledgement may be sent on a later one.
"""

import logging
import socket
import ssl
import time
from collections.abc import Sequence
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from ...sampler.readings.notes import say_once
from ...schemas.conventions import quoted
from ...schemas.errors import SpacefluidError
from .settings import Address, BridgeSettings

# How many messages may be unacknowledged, and so how many a crash can repeat.
WINDOW = 1000
CONNECT_SECONDS = 8
_BATCH_BYTES = 16 * 2**20
_KEEPALIVE_SECONDS = 60
_NEVER_EXPIRES = 0xFFFFFFFF
_PASSING = ("Server unavailable", "Server busy", "Quota exceeded", "Connection rate exceeded", "Unspecified error")
_ADVICE = {
    "Not authorized": "check --mqtt-username and SPACEFLUID_MQTT_PASSWORD",
    "Bad user name or password": "check --mqtt-username and SPACEFLUID_MQTT_PASSWORD",
    "Unsupported protocol version": "try another --mqtt-version",
    "Client identifier not valid": "try another --mqtt-client-id",
}

_log = logging.getLogger(__name__)


class MqttUnavailable(SpacefluidError):
    """A retry may cure it."""


class Subscription:
    def __init__(self, address: Address, tls: ssl.SSLContext | None, settings: BridgeSettings) -> None:
        self._address, self._settings = address, settings
        self._modern = settings.mqtt_version == "5"
        self._messages: list[paho.MQTTMessage] = []
        self._bytes = 0
        self._failure: SpacefluidError | None = None
        # Whether the broker still had the session. None until it has answered.
        self.resumed: bool | None = None
        # The filters that wait for their answer, by the numbers of their requests.
        self._asked: dict[int | None, str] = {}
        self.granted = False
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            settings.session,
            clean_session=None if self._modern else False,
            protocol=paho.MQTTv5 if self._modern else paho.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.connect_timeout = CONNECT_SECONDS
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.on_disconnect = self._on_message, self._on_disconnect
        if settings.mqtt_username is not None:
            password = settings.mqtt_password.get_secret_value() if settings.mqtt_password else None
            client.username_pw_set(settings.mqtt_username, password)
        if tls:
            client.tls_set_context(tls)

    def open(self) -> None:
        self._connect()
        deadline = time.monotonic() + CONNECT_SECONDS
        while self.resumed is None and not self._failure and time.monotonic() < deadline:
            self._step(0.1)
        if self._failure or self.resumed is None:
            raise self._failure or self._unreachable("no answer came")
        # A request for each filter: AWS IoT Core hangs up on one with more than 8, and a hang-up then names its cause.
        for text in self._settings.unsubscribe:
            self._client.unsubscribe(text)
        qos = self._settings.mqtt_qos
        options = SubscribeOptions(qos=qos, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND)
        for text in self._settings.subscribe:
            wanted: Any = (text, options if self._modern else qos)
            self._asked[self._client.subscribe(wanted)[1]] = text

    def receive(self, seconds: float) -> list[paho.MQTTMessage]:
        """Waits for a message, and takes those that are right behind it. A failure is raised after its messages."""
        if not self._failure:
            self._step(seconds)
        taken = 0
        while taken < len(self._messages) < WINDOW and self._bytes < _BATCH_BYTES and not self._failure:
            taken = len(self._messages)
            self._step(0)
        if self._failure and not self._messages:
            raise self._failure
        messages, self._messages, self._bytes = self._messages, [], 0
        return messages

    def acknowledge(self, messages: Sequence[paho.MQTTMessage]) -> None:
        for message in messages:
            self._client.ack(message.mid, message.qos)

    def close(self) -> None:
        """The broker keeps the session, and sends what was not acknowledged again."""
        self._client.disconnect()
        if connection := self._client.socket():
            connection.close()

    def _connect(self) -> None:
        lasting: dict[str, Any] = {}
        if self._modern:
            properties = Properties(PacketTypes.CONNECT)
            properties.SessionExpiryInterval, properties.ReceiveMaximum = _NEVER_EXPIRES, WINDOW
            lasting = {"clean_start": False, "properties": properties}
        try:
            self._client.connect(self._address.host, self._address.port, _KEEPALIVE_SECONDS, **lasting)
        except ssl.SSLCertVerificationError as error:
            raise SpacefluidError(
                f"The certificate of {self._address} is not trusted ({error.verify_message}); check --mqtt-tls-ca."
            ) from None
        except (OSError, UnicodeError) as error:
            raise self._unreachable(getattr(error, "strerror", None) or str(error)) from None
        if isinstance(connection := self._client.socket(), socket.socket):
            # Acknowledgements are tiny, and the broker sends no more until it has them.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _step(self, seconds: float) -> None:
        if (outcome := self._client.loop(seconds)) and not self._failure:
            self._failure = self._ended(paho.error_string(outcome).rstrip("."))

    def _on_connect(self, _: Any, __: Any, flags: paho.ConnectFlags, reason: ReasonCode, granted: Any) -> None:
        if not reason.is_failure:
            self.resumed = flags.session_present
            if (seconds := getattr(granted, "SessionExpiryInterval", _NEVER_EXPIRES)) < _NEVER_EXPIRES:
                say_once(
                    f"{self._address} keeps the session for only {seconds:,} seconds after the bridge has gone. "
                    "An outage that lasts longer loses all that was published during it.",
                    level=logging.WARNING,
                )
            return
        advice = f"; {_ADVICE[str(reason)]}" if str(reason) in _ADVICE else ""
        kind = MqttUnavailable if str(reason) in _PASSING else SpacefluidError
        self._failure = kind(f"The MQTT broker at {self._address} refused the connection ({reason}){advice}.")

    def _on_subscribe(self, _: Any, __: Any, number: int, grants: list[ReasonCode], ___: Any) -> None:
        text, grant, qos = self._asked.pop(number), grants[0], self._settings.mqtt_qos
        if grant.is_failure or grant.value < qos:
            advice = "" if grant.is_failure else "; --mqtt-qos 0 accepts that, and the loss of messages in an outage"
            self._failure = SpacefluidError(
                f"The MQTT broker at {self._address} does not grant {quoted(text)} with QoS {qos} ({grant}){advice}."
            )
        elif not self._asked:
            self.granted, filters = True, ", ".join(self._settings.subscribe)
            _log.info("Forwarding %s from %s to the Kafka topic %s.", filters, self._address, self._settings.topic)

    def _on_message(self, _: Any, __: Any, message: paho.MQTTMessage) -> None:
        if message.qos < self._settings.mqtt_qos:
            warning = f"{quoted(message.topic)} is published with QoS 0, so it is lost whenever the bridge is away."
            say_once(warning, about="mqtt qos", level=logging.WARNING)
        self._messages.append(message)
        self._bytes += len(message.payload)

    def _on_disconnect(self, _: Any, __: Any, flags: paho.DisconnectFlags, reason: ReasonCode, ___: Any) -> None:
        if str(reason) == "Session taken over":
            self._failure = SpacefluidError(
                f"Another client of {self._address} has taken the session {quoted(self._settings.session)}; "
                "each bridge needs its own --mqtt-client-id."
            )
        elif flags.is_disconnect_packet_from_server:
            self._failure = self._failure or self._ended(str(reason))

    def _ended(self, cause: str) -> MqttUnavailable:
        if self.resumed is None:
            # The Things Stack hangs up on MQTT 5 without a word.
            return self._unreachable(cause, f", or try --mqtt-version {'3.1.1' if self._modern else '5'}")
        if self._asked:
            return MqttUnavailable(
                f"The MQTT broker at {self._address} hung up ({cause}) before it granted "
                f"{quoted(next(iter(self._asked.values())))}; check that this client may subscribe to that, "
                f"and to {len(self._settings.subscribe)} filters in all."
            )
        return MqttUnavailable(
            f"The connection to {self._address} has ended ({cause}); the broker is down, or another client has the "
            f"same --mqtt-client-id, {quoted(self._settings.session)}."
        )

    def _unreachable(self, cause: str, advice: str = "") -> MqttUnavailable:
        spoken = "TLS on that port, and whether it wants --mqtt-tls-cert" if self._address.tls else "plain MQTT there"
        return MqttUnavailable(
            f"The MQTT broker at {self._address} does not answer ({cause}); "
            f"check that it runs and speaks {spoken}{advice}."
        )
