"""The little that we need of Kafka, as one interface over two client libraries."""

import logging
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import closing
from importlib import import_module
from importlib.metadata import distributions
from typing import TypeVar

from ...schemas.broker import BrokerSettings, ClientSettings
from ...schemas.errors import InputError, SpacefluidError
from ..tls import tls_context
from .consumer import Consumer
from .errors import BrokerUnavailable, NotAuthorised, SettingsRefused
from .oauth import Tokens
from .producer import DELIVERY_SECONDS, Producer

CHECK_SECONDS = 8
# By default a cluster gives a silent broker's partitions to others after 9 seconds, or 18 under ZooKeeper.
_FAILOVER_SECONDS = 30
_NOBODY_THERE = re.compile("refused|resol|unreachable|no route|timed? ?out|in time", re.IGNORECASE)
_Answer = TypeVar("_Answer")
# Each --client's module, class and library. Only the chosen one is loaded.
_BACKENDS = {
    "kafka-python": ("python_client", "PythonClient", "kafka-python"),
    "confluent": ("confluent_client", "ConfluentClient", "confluent-kafka"),
}
_COMPACTED = {"cleanup.policy": "compact"}
# For an hour every change stays, so a follower that restarts misses no tick. Kafka never compacts the newest
# segment, so one is closed as often, to keep short what a late joiner must read.
_HOURLY = {"min.compaction.lag.ms": "3600000", "segment.ms": "3600000"}


class Client(ABC):
    def __init__(self, brokers: str, settings: ClientSettings) -> None:
        self.brokers = brokers
        self.settings = settings
        self._listed: dict[int, str] = {}
        # Both libraries get the same clear refusal of a wrong file.
        files = settings.tls_ca, settings.tls_cert, settings.tls_key, settings.tls_key_password
        self.tls = tls_context("--tls", *files) if "SSL" in settings.protocol else None
        self.tokens = Tokens(settings, self.scrubbed) if settings.oauth_token_url else None

    @abstractmethod
    def check(self) -> None:
        """Reaches the cluster and logs in, or raises within CHECK_SECONDS."""

    @abstractmethod
    def consumer(self, topic: str, group: str | None = None) -> Consumer: ...

    @abstractmethod
    def producer(self) -> Producer: ...

    def remember(self, brokers: Iterable[tuple[int, str, int]]) -> None:
        """Takes the ids, hosts and ports that the cluster lists, so that it can be found when those given are down."""
        listed = {node: f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for node, host, port in brokers}
        self._listed = self._listed | listed

    def addresses(self) -> list[str]:
        return list(dict.fromkeys([*self.brokers.split(","), *self._listed.values()]))

    def persistently(self, attempt: Callable[[], _Answer]) -> _Answer:
        """Tries again while the cluster answers, since it takes some seconds to pass over a broker that has failed."""
        deadline = time.monotonic() + _FAILOVER_SECONDS
        while True:
            # One that began earlier may have spent all its time on the broker that has failed.
            is_last = time.monotonic() > deadline
            try:
                return attempt()
            except BrokerUnavailable:
                if is_last or not self._listed:
                    raise
            self.check()
            time.sleep(0.1)

    def ensure_topic(self, name: str, partitions: int | None = None, compacted: bool = False) -> int:
        """Creates the topic if it is absent, and returns how many partitions it has. One that exists is not changed."""
        return self.persistently(lambda: self._ensure_topic(name, partitions, compacted))

    def _ensure_topic(self, name: str, partitions: int | None, compacted: bool) -> int:
        with closing(self.consumer(name)) as consumer:
            if found := consumer.partitions():
                if compacted:
                    _require_compaction(name, consumer.setting("cleanup.policy"))
                return len(found)
            if compacted:
                self._create_compacted(name, partitions)
            else:
                self._create_topic(name, partitions, {})
            deadline = time.monotonic() + DELIVERY_SECONDS
            while not (found := consumer.partitions()):
                if time.monotonic() > deadline:
                    raise BrokerUnavailable(f"Kafka at {self.brokers} created {name}, but does not list it yet.")
                time.sleep(0.05)
            # Answered only once every partition has its leader.
            consumer.ends(found)
            return len(found)

    def _create_compacted(self, name: str, partitions: int | None) -> None:
        try:
            self._create_topic(name, partitions, _COMPACTED | _HOURLY)
        except SettingsRefused as refusal:
            # Amazon MSK Serverless, for one, keeps these two to itself.
            self._create_topic(name, partitions, _COMPACTED)
            logging.getLogger(__name__).warning(
                "%s It was created without %s, so a follower that restarts may skip ticks.",
                *(refusal, " and ".join(_HOURLY)),
            )

    @abstractmethod
    def _create_topic(self, name: str, partitions: int | None, config: dict[str, str]) -> None:
        """Succeeds too if another process was quicker. Raises SettingsRefused where that is the cause."""

    def unreachable(self, cause: str) -> BrokerUnavailable:
        # The protocol is in doubt only where something listens, and has never been understood.
        advice = "check that it runs"
        if not self._listed and not _NOBODY_THERE.search(cause):
            advice += f", and that it speaks {self.settings.protocol} on that port (--security-protocol)"
        return BrokerUnavailable(f"Kafka at {self.brokers} does not answer ({self.scrubbed(cause)}); {advice}.")

    def login_refused(self) -> SpacefluidError:
        if self.tokens:
            # A cluster that has let us in before may well take the next token.
            kind = BrokerUnavailable if self._listed else SpacefluidError
            return self.tokens.recent_failure() or kind(
                f"Kafka at {self.brokers} refused the token of {self.settings.sasl_username}; check --oauth-scope, "
                "--oauth-audience and --oauth-extension, and that the broker takes OAUTHBEARER tokens of this issuer."
            )
        return SpacefluidError(
            f"Kafka at {self.brokers} refused the login of {self.settings.sasl_username or 'this client'}; check "
            f"--sasl-username, --sasl-password and --sasl-mechanism ({self.settings.sasl_mechanism})."
        )

    def tls_failed(self, cause: str) -> SpacefluidError:
        return SpacefluidError(
            f"TLS with Kafka at {self.brokers} failed ({self.scrubbed(cause)}); check --tls-ca, and --tls-cert if the "
            "broker wants a client certificate."
        )

    def refused(self, doing: str, cause: str, *, by_access_rules: bool = False) -> SpacefluidError:
        kind = NotAuthorised if by_access_rules else SpacefluidError
        return kind(f"Kafka at {self.brokers} refused to {doing}: {self.scrubbed(cause)}.")

    def scrubbed(self, cause: str) -> str:
        """A library's words, on one line and without our secrets."""
        passwords = self.settings.sasl_password, self.settings.tls_key_password
        secrets = [password.get_secret_value() for password in passwords if password]
        secrets += [value for key, value in self.settings.options.items() if key.startswith(("sasl", "ssl", "proxy"))]
        for secret in filter(None, secrets):
            cause = cause.replace(secret, "***")
        return " ".join(cause.split()).rstrip(".")[:300]


def _require_compaction(topic: str, policy: str | None) -> None:
    if policy is None:
        logging.getLogger(__name__).warning("Kafka does not let us check that %s is compacted.", topic)
    elif policy != "compact":
        raise InputError(
            f"Topic {topic} has cleanup.policy={policy}, which would delete values that still stand; "
            "name a new topic for changes, or set cleanup.policy=compact on this one."
        )


def open_client(settings: BrokerSettings) -> Client:
    module, kind, library = _BACKENDS[settings.client]
    if not any(distributions(name=library)):
        raise InputError(f"--client {settings.client} needs a library that is not installed: pip install {library}.")
    return getattr(import_module(f".backends.{module}", __package__), kind)(settings.brokers, settings)
