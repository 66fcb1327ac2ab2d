"""Settings for reaching Kafka and its schema registry, and for the topics that the service writes."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, SecretStr, field_validator, model_validator

from .group import SettingsGroup, Shown, as_list

_BROKER = re.compile(r"(?:[A-Za-z_]+://)?([\w.-]+|\[[0-9A-Fa-f:.]+\])(?::(\d{1,5}))?")
_LONGEST_TOPIC = 249
# Says which folder writes to each output topic.
WRITERS_TOPIC = "spacefluid.writers"

TopicKind = Literal["plain", "changes", "feed", "alerts"]

# Client settings on which a guarantee rests, or which have a flag of their own.
_RESERVED_OPTIONS = {
    "acks": "a message counts as sent only once all replicas have it",
    "request.required.acks": "a message counts as sent only once all replicas have it",
    "allow.auto.create.topics": "reading never creates a topic",
    "auto.offset.reset": "use --from and --accept-loss",
    "bootstrap.servers": "use --brokers",
    "enable.auto.commit": "offsets are committed with the tables",
    "group.id": "use --group",
    "isolation.level": "aborted transactions are never read",
    "partitioner": "keys are always hashed with murmur2",
    "security.protocol": "use --security-protocol",
    "transactional.id": "messages are not sent in transactions",
}


def _topic_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]+", name) or name in (".", "..") or len(name) > _LONGEST_TOPIC:
        raise ValueError(f"a topic's name is 1 to {_LONGEST_TOPIC} letters, digits, dots, dashes or underscores")
    return name


def _token_url(url: str) -> str:
    parts = urlsplit(url)
    on_this_machine = parts.scheme == "http" and parts.hostname in ("localhost", "127.0.0.1", "::1")
    if (
        not (parts.scheme == "https" or on_this_machine)
        or not parts.hostname
        or parts.port == 0
        or not re.fullmatch("[!-~]+", url)
    ):
        raise ValueError("it must be an https:// address, since the client's secret is sent there")
    if parts.username:
        raise ValueError("the client's id and secret go in --sasl-username and --sasl-password")
    return url


def _extension(pair: str) -> str:
    if not re.fullmatch("(?!auth=)[A-Za-z]+=[ -~]+", pair):
        raise ValueError("an extension is KEY=VALUE, with a key of letters other than auth")
    return pair


TopicName = Annotated[str, AfterValidator(_topic_name)]
_AnyCase = BeforeValidator(lambda given: given.strip().upper() if isinstance(given, str) else given)


class ClientSettings(SettingsGroup):
    """How to talk to a cluster, wherever it is."""

    model_config = ConfigDict(title="Kafka")

    client: Literal["kafka-python", "confluent"] = Field(
        default="kafka-python", description="The client library. confluent needs the extra of that name."
    )
    security_protocol: Annotated[
        Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] | None, _AnyCase, Shown("NAME")
    ] = Field(
        default=None,
        description="PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL. Default: SASL_SSL with a user name, "
        "SSL with a TLS file, else PLAINTEXT.",
    )
    tls_ca: Path | None = Field(default=None, description="PEM file of the CAs to trust. Default: the system's.")
    tls_cert: Path | None = Field(default=None, description="PEM file of a client certificate.")
    tls_key: Path | None = Field(default=None, description="PEM file of its key, unless --tls-cert holds that too.")
    tls_key_password: SecretStr | None = Field(default=None, description="Password of an encrypted --tls-key.")
    sasl_mechanism: Annotated[
        Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"], _AnyCase, Shown("NAME")
    ] = Field(default="PLAIN", description="PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER.")
    sasl_username: Annotated[str | None, Shown("NAME")] = Field(
        default=None, description="SASL user name, or OAuth client id."
    )
    sasl_password: SecretStr | None = Field(
        default=None,
        description="SASL password or OAuth secret. Prefer SPACEFLUID_SASL_PASSWORD: other users can see flags.",
    )
    oauth_token_url: Annotated[Annotated[str, AfterValidator(_token_url)] | None, Shown("URL")] = Field(
        default=None, description="Where OAUTHBEARER gets its tokens, with the client credentials grant."
    )
    oauth_scope: Annotated[str | None, Shown("TEXT")] = Field(default=None, description="The scope to ask for.")
    oauth_audience: Annotated[str | None, Shown("TEXT")] = Field(default=None, description="The audience to ask for.")
    oauth_ca: Path | None = Field(
        default=None, description="PEM file of the CAs to trust for the token server. Default: the system's."
    )
    oauth_extension: Annotated[
        tuple[Annotated[str, AfterValidator(_extension)], ...],
        BeforeValidator(lambda given: _flattened(given) if isinstance(given, dict) else as_list(given)),
        Shown("KEY=VALUE"),
    ] = Field(default=(), description="A SASL extension for the broker, such as logicalCluster=lkc-1. Can be repeated.")
    kafka_option: Annotated[tuple[SecretStr, ...], Shown("KEY=VALUE")] = Field(
        default=(), description="Any other setting of the client library, such as client.id=north. Can be repeated."
    )

    @field_validator("kafka_option", mode="before")
    @classmethod
    def _list_options(cls, given: Any) -> Any:
        return _flattened(given) if isinstance(given, dict) else as_list(given)

    @field_validator("kafka_option")
    @classmethod
    def _options_are_ours_to_pass(cls, options: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        for option in options:
            key, equals, _ = option.get_secret_value().partition("=")
            if not equals or not re.fullmatch(r"[a-z][a-z0-9._]*", key.strip()):
                raise ValueError("each option is KEY=VALUE, such as client.id=north")
            if reason := _RESERVED_OPTIONS.get(key.strip().replace("_", ".")):
                raise ValueError(f"{key.strip()} cannot be set; {reason}")
        return options

    @model_validator(mode="after")
    def _security_is_consistent(self) -> Self:
        if (self.sasl_username is None) != (self.sasl_password is None):
            raise ValueError("--sasl-username and --sasl-password go together")
        if (self.sasl_mechanism == "OAUTHBEARER") != bool(self.oauth_token_url):
            raise ValueError("--sasl-mechanism OAUTHBEARER and --oauth-token-url go together")
        if self.oauth_token_url and self.sasl_username is None:
            raise ValueError("OAUTHBEARER needs the client's id and secret, in --sasl-username and --sasl-password")
        if not self.oauth_token_url and (
            self.oauth_scope or self.oauth_audience or self.oauth_ca or self.oauth_extension
        ):
            raise ValueError("the --oauth flags need --sasl-mechanism OAUTHBEARER and --oauth-token-url")
        if self.tls_key and not self.tls_cert:
            raise ValueError("--tls-key goes with --tls-cert")
        if self.sasl_username is not None and "SASL" not in self.protocol:
            raise ValueError(f"--sasl-username needs --security-protocol SASL_SSL, not {self.protocol}")
        if (self.tls_ca or self.tls_cert) and "SSL" not in self.protocol:
            raise ValueError(f"--tls-ca and --tls-cert need --security-protocol SSL or SASL_SSL, not {self.protocol}")
        own_login = any(key.startswith("sasl") for key in self.options)
        if "SASL" in self.protocol and self.sasl_username is None and not own_login:
            raise ValueError(f"--security-protocol {self.protocol} needs --sasl-username and --sasl-password")
        return self

    @property
    def protocol(self) -> str:
        implied = "SSL" if self.tls_ca or self.tls_cert else "PLAINTEXT"
        return self.security_protocol or (implied if self.sasl_username is None else "SASL_SSL")

    @property
    def extensions(self) -> dict[str, str]:
        return {key: value for key, _, value in (pair.partition("=") for pair in self.oauth_extension)}

    @property
    def options(self) -> dict[str, str]:
        """The pass-through settings. Their values may be secrets."""
        pairs = (option.get_secret_value().partition("=") for option in self.kafka_option)
        return {key.strip(): value.strip() for key, _, value in pairs}


def _flattened(table: dict[str, Any], prefix: str = "") -> list[str]:
    """TOML reads an unquoted client.id = "north" as a table within a table."""
    options: list[str] = []
    for key, value in table.items():
        text = str(value).lower() if isinstance(value, bool) else value
        options += _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [f"{prefix}{key}={text}"]
    return options


def _broker_list(given: Any) -> str:
    brokers: list[str] = []
    for written in re.findall(r"[^,\s]+", ",".join(map(str, as_list(given)))) or [""]:
        found = _BROKER.fullmatch(written)
        if not found or not 0 < int(found[2] or 9092) < 65536:
            raise ValueError("a broker is HOST:PORT, such as 127.0.0.1:9092")
        brokers.append(f"{found[1]}:{found[2] or 9092}")
    return ",".join(brokers)


class BrokerSettings(ClientSettings):
    model_config = ConfigDict(title="Kafka")

    brokers: Annotated[str, BeforeValidator(_broker_list), Shown("HOST:PORT")] = Field(
        description="Kafka brokers, separated by commas."
    )
    topic: Annotated[TopicName, Shown("NAME")] = Field(description="The topic of readings.")


class RegistrySettings(SettingsGroup):
    """Where the schemas of Avro and Protobuf messages are."""

    model_config = ConfigDict(title="Avro and Protobuf")

    schema_registry: Annotated[str | None, Shown("URL")] = Field(
        default=None, description="A registry with Confluent's API, which has the schema of each message."
    )
    schema_registry_username: Annotated[str | None, Shown("NAME")] = Field(
        default=None, description="User name or API key, for basic authentication."
    )
    schema_registry_password: SecretStr | None = Field(
        default=None, description="Its password. Prefer SPACEFLUID_SCHEMA_REGISTRY_PASSWORD: other users can see flags."
    )
    schema_registry_ca: Path | None = Field(
        default=None, description="PEM file of the CAs to trust. Default: the system's."
    )
    schema_registry_cert: Path | None = Field(default=None, description="PEM file of a client certificate.")
    schema_registry_key: Path | None = Field(default=None, description="PEM file of its key, if that is apart.")
    schema_registry_key_password: SecretStr | None = Field(default=None, description="Password of an encrypted key.")
    schema_subject: Annotated[str | None, Shown("NAME")] = Field(
        default=None, min_length=1, description="The subject of the readings' schemas. Default: <topic>-value."
    )
    apicurio_id: Literal["globalId", "contentId"] | None = Field(
        default=None, description="The id that starts each message, as Apicurio's serializer has it in use-id."
    )
    schema_file: Path | None = Field(
        default=None, description="The schema of all readings, in place of a registry's: .avsc, .proto or .desc."
    )
    schema_message: Annotated[str | None, Shown("NAME")] = Field(
        default=None, description="The Protobuf message in --schema-file, if that has several."
    )

    @field_validator("schema_registry")
    @classmethod
    def _registry_is_a_plain_url(cls, url: str | None) -> str | None:
        if url is None:
            return None
        parts = urlsplit(url := url.strip())
        if "@" in url:
            raise ValueError("a login does not belong in the URL; give --schema-registry-username and -password")
        plain = url.isascii() and url.isprintable() and not set(url) & set(" ,?#")
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or not plain:
            raise ValueError("it must be one URL, such as http://127.0.0.1:8081")
        return url.rstrip("/")

    @model_validator(mode="after")
    def _registry_is_consistent(self) -> Self:
        if (self.schema_registry_username is None) != (self.schema_registry_password is None):
            raise ValueError("--schema-registry-username and --schema-registry-password go together")
        if self.schema_registry_key and not self.schema_registry_cert:
            raise ValueError("--schema-registry-key goes with --schema-registry-cert")
        secured = (self.schema_registry or "").lower().startswith("https")
        if (self.schema_registry_ca or self.schema_registry_cert) and not secured:
            raise ValueError("--schema-registry-ca and --schema-registry-cert need an https:// --schema-registry")
        if self.apicurio_id and "/apis/ccompat/" not in (self.schema_registry or ""):
            raise ValueError("--apicurio-id needs Apicurio's URL in --schema-registry, which ends in /apis/ccompat/v7")
        if self.schema_message and not self.schema_file:
            raise ValueError("--schema-message goes with --schema-file; with a registry, each message names its own")
        return self


class OutputTopics(SettingsGroup):
    model_config = ConfigDict(title="Output topics")

    samples_topic: Annotated[TopicName | None, Shown("NAME")] = Field(
        default=None, description="The topic of samples. Default: <topic>.samples."
    )
    assignments_topic: Annotated[TopicName | None, Shown("NAME")] = Field(
        default=None, description="A compacted topic of changes in which region each device is in. Default: none."
    )
    feed_topic: Annotated[TopicName | None, Shown("NAME")] = Field(
        default=None, description="A compact topic of key frames and deltas, which gives every estimate. Default: none."
    )


class OutputSettings(RegistrySettings, OutputTopics, BrokerSettings):
    model_config = ConfigDict(title="Output topics")

    samples_on_change: bool = Field(
        default=False, description="Send a region's sample only when it changes, to a compacted topic."
    )
    alerts_topic: Annotated[TopicName | None, Shown("NAME")] = Field(
        default=None, description="A topic that is told when an episode begins and when it ends. Default: none."
    )
    samples_format: Literal["json", "avro"] = Field(
        default="json", description="How samples are written. avro registers their schema with --schema-registry."
    )
    take_over: bool = Field(
        default=False, description="Write to the output topics although another folder has. That one can write no more."
    )

    @model_validator(mode="after")
    def _format_is_possible(self) -> Self:
        if self.samples_format == "avro" and not self.schema_registry:
            raise ValueError("--samples-format avro needs --schema-registry")
        if self.samples_format == "avro" and self.samples_on_change:
            raise ValueError("--samples-format avro excludes --samples-on-change, whose topic holds markers in JSON")
        return self

    @model_validator(mode="after")
    def _topics_differ(self) -> Self:
        if len(self.samples_name) > _LONGEST_TOPIC:
            raise ValueError("--topic is too long to take the ending .samples; give --samples-topic")
        taken = {self.topic: "readings; the service would read its own output", WRITERS_TOPIC: "writers"}
        outputs = {"samples": self.samples_name, "assignments": self.assignments_topic, "feed": self.feed_topic}
        for role, name in (outputs | {"alerts": self.alerts_topic}).items():
            if name in taken:
                raise ValueError(f"--{role}-topic is {name}, but that is the topic of {taken[name]}")
            taken |= {name: role} if name else {}
        return self

    @property
    def samples_name(self) -> str:
        return self.samples_topic or f"{self.topic}.samples"

    @property
    def outputs(self) -> dict[str, TopicKind]:
        kinds: dict[str | None, TopicKind] = {
            self.samples_name: "changes" if self.samples_on_change else "plain",
            self.assignments_topic: "changes",
            self.feed_topic: "feed",
            self.alerts_topic: "alerts",
        }
        return {name: kind for name, kind in kinds.items() if name}


class FollowSettings(OutputTopics, ClientSettings):
    model_config = ConfigDict(title="Kafka")

    brokers: Annotated[Annotated[str, BeforeValidator(_broker_list)] | None, Shown("HOST:PORT")] = Field(
        default=None, description="Kafka brokers, separated by commas."
    )
    topic: Annotated[TopicName | None, Shown("NAME")] = Field(
        default=None, description="The service's topic of readings, which names the default topic of samples."
    )
