"""The bridge's settings, and the address of an MQTT broker."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, SecretStr, model_validator

from ...schemas.broker import BrokerSettings
from ...schemas.errors import InputError
from ...schemas.group import SettingsGroup, Shown, as_list

_URL = re.compile(r"(?:(mqtt|tcp)|(mqtts|ssl|tls))://(?:([\w.-]+)|\[([0-9a-f:.]+)\])(?::(\d{1,5}))?/?", re.IGNORECASE)
_FILTER = re.compile(r"(?:(?:[^/+#\0]*|\+)/)*(?:[^/+#\0]*|[+#])")
_LONGEST_STRING = 65_535
# These say how a filter is subscribed to, and are no part of a topic. The last two are EMQX's.
_PREFIX = re.compile(r"\A\$(?:share/[^/]*|queue|exclusive)/")


class Address(NamedTuple):
    host: str
    port: int
    tls: bool

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


def parse_address(url: str) -> Address:
    """No refusal repeats the URL, which may hold a password."""
    if "@" in url:
        raise InputError(
            "The MQTT address holds a login, which other users can see in the list of processes; "
            "give --mqtt-username, and the password in SPACEFLUID_MQTT_PASSWORD."
        )
    found = _URL.fullmatch(url.strip())
    if not found or not 0 < int(found[5] or 1883) < 65536:
        raise InputError("The MQTT address must be mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS, with no path.")
    return Address(found[3] or found[4], int(found[5] or (8883 if found[2] else 1883)), bool(found[2]))


def _topic_filters(filters: tuple[str, ...]) -> tuple[str, ...]:
    if not all(
        0 < len(text.encode(errors="replace")) <= _LONGEST_STRING and _FILTER.fullmatch(text) for text in filters
    ):
        raise ValueError("in a filter, + stands for one whole level and # for all the last ones, as in sensors/+/pm25")
    return tuple(dict.fromkeys(filters))


def _as_version(given: Any) -> str:
    """TOML reads an unquoted 5 as a number."""
    return str(given).removesuffix(".0")


_Filters = Annotated[tuple[str, ...], BeforeValidator(as_list), AfterValidator(_topic_filters), Shown("FILTER")]


class MqttSettings(SettingsGroup):
    model_config = ConfigDict(title="MQTT")

    subscribe: _Filters = Field(
        min_length=1, description="The MQTT topics to forward, such as 'sensors/+/pm25'. Can be repeated."
    )
    unsubscribe: _Filters = Field(
        default=(), description="A filter of an earlier start, which the session should forget. Can be repeated."
    )
    id_level: int | None = Field(
        default=None,
        ge=1,
        description="The level of the MQTT topic that is the device's id, from 1. Default: what the wildcards match.",
    )
    id_field: Annotated[str | None, Shown("FIELD")] = Field(
        default=None, description="Take the device's id from this field, or JMESPath expression, of a JSON payload."
    )
    mqtt_client_id: Annotated[str | None, Shown("NAME")] = Field(
        default=None, min_length=1, description="The name of the lasting session. Default: spacefluid-<topic>."
    )
    mqtt_version: Annotated[Literal["5", "3.1.1"], BeforeValidator(_as_version)] = Field(
        default="5", description="The version of the MQTT protocol."
    )
    mqtt_qos: int = Field(
        default=1, ge=0, le=1, description="0 is for a broker that grants no more, and loses messages in an outage."
    )
    mqtt_username: Annotated[str | None, Shown("NAME")] = Field(default=None, description="MQTT user name.")
    mqtt_password: SecretStr | None = Field(
        default=None, description="MQTT password. Prefer SPACEFLUID_MQTT_PASSWORD: other users can see flags."
    )
    mqtt_tls_ca: Path | None = Field(default=None, description="PEM file of the CAs to trust. Default: the system's.")
    mqtt_tls_cert: Path | None = Field(default=None, description="PEM file of a client certificate.")
    mqtt_tls_key: Path | None = Field(
        default=None, description="PEM file of its key, unless --mqtt-tls-cert holds that too."
    )
    mqtt_tls_key_password: SecretStr | None = Field(
        default=None, description="Password of an encrypted --mqtt-tls-key."
    )
    max_payload_bytes: int = Field(
        default=1_000_000,
        ge=1024,
        le=32 * 2**20,
        description="A longer payload is replaced by a note, so that Kafka does not refuse it.",
    )
    log_format: Literal["plain", "json"] = Field(default="plain", description="How log lines are written.")

    @model_validator(mode="after")
    def _mqtt_is_consistent(self) -> Self:
        if self.id_level and self.id_field:
            raise ValueError("the device's id is either in the topic (--id-level) or in the payload (--id-field)")
        if self.mqtt_password is not None and self.mqtt_username is None:
            raise ValueError("an MQTT password needs --mqtt-username")
        if self.mqtt_tls_key and not self.mqtt_tls_cert:
            raise ValueError("--mqtt-tls-key goes with --mqtt-tls-cert")
        if both := set(self.subscribe) & set(self.unsubscribe):
            raise ValueError(f"{min(both)} is given to both --subscribe and --unsubscribe")
        for text in self.subscribe:
            if self.id_level and not text.endswith("#") and self.id_level > len(levels_of(text)):
                raise ValueError(f"--id-level is {self.id_level}, but {text} has only {len(levels_of(text))} levels")
        return self


class BridgeSettings(MqttSettings, BrokerSettings):
    @property
    def session(self) -> str:
        return self.mqtt_client_id or f"spacefluid-{self.topic}"


def levels_of(topic_filter: str) -> list[str]:
    return _PREFIX.sub("", topic_filter).split("/")
