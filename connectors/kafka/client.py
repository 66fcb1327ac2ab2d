"""The little that we need of Kafka, as one interface over two client libraries.

A consumer or a producer belongs to one thread. Neither reaches the network before its first call.
"""

import logging
import ssl
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from importlib.util import find_spec
from typing import Literal, TypeVar

import pyarrow as pa

from ...schemas.broker import BrokerSettings, ClientSettings
from ...schemas.errors import InputError, SpacefluidError
from ...schemas.records import Records

CALL_SECONDS = 5
CHECK_SECONDS = 8
DELIVERY_SECONDS = 20
# A fetch brings a larger batch whole, so these bound the prefetch but not a message's size.
PARTITION_FETCH_BYTES = 512 * 1024
FETCH_BYTES = 8 * 1024 * 1024
SEND_BUFFER_BYTES = 16 * 1024 * 1024
LARGEST_MESSAGE_BYTES = 64 * 1024 * 1024

# For an hour every change stays, so a follower that restarts misses no tick. Kafka never compacts the newest
# segment, so one is closed as often, to keep short what a late joiner must read.
_COMPACTED = {"cleanup.policy": "compact", "min.compaction.lag.ms": "3600000", "segment.ms": "3600000"}

Column = Sequence[bytes | None] | pa.Array
When = Literal["earliest", "latest"] | int
_Answer = TypeVar("_Answer")


class BrokerUnavailable(SpacefluidError):
    """A retry may cure it."""


class NotAuthorised(SpacefluidError):
    """The cluster knows who we are, and its access rules forbid the request."""


class OffsetOutOfRange(SpacefluidError):
    def __init__(self, topic: str, partition: int) -> None:
        super().__init__(topic, partition)
        self.topic = topic
        self.partition = partition

    def __str__(self) -> str:
        return f"Partition {self.partition} of {self.topic} no longer holds the offset that is to be read next."


def _patiently(ask: Callable[[], _Answer]) -> _Answer:
    """A new partition's leader, or a group's coordinator, turns requests away for a moment."""
    deadline = time.monotonic() + CALL_SECONDS / 2
    while True:
        try:
            return ask()
        except BrokerUnavailable:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


class Consumer(ABC):
    """Reads committed messages of one topic. It joins no group, and never creates, commits or resets by itself."""

    @abstractmethod
    def partitions(self) -> list[int]:
        """Fresh from the broker; empty if there is no such topic."""

    def ends(self, partitions: Collection[int]) -> dict[int, int]:
        """The last stable offsets, asked on a connection that no fetch holds up."""
        return _patiently(lambda: self._offsets(partitions, "latest"))

    def highs(self, partitions: Collection[int]) -> dict[int, int]:
        """The high watermarks, which lie past the ends while a transaction is open."""
        return _patiently(lambda: self._offsets(partitions, "latest", committed=False))

    def bounds(self, partitions: Collection[int]) -> dict[int, tuple[int, int]]:
        """The oldest offsets that retention has left, and the ends."""
        firsts, ends = _patiently(lambda: self._offsets(partitions, "earliest")), self.ends(partitions)
        return {partition: (firsts[partition], ends[partition]) for partition in firsts}

    def offsets_at(self, partitions: Collection[int], time_us: int) -> dict[int, int]:
        """The first offsets stamped at or after the time, or the end where nothing is that new."""
        # Ends first, so that a message which arrives in between is not passed over.
        ends = self.ends(partitions)
        found = _patiently(lambda: self._offsets(partitions, max(-(-int(time_us) // 1000), 0)))
        return {partition: offset if offset >= 0 else ends[partition] for partition, offset in found.items()}

    @abstractmethod
    def _offsets(self, partitions: Collection[int], when: When, committed: bool = True) -> dict[int, int]:
        """For a time in milliseconds, an offset is negative where nothing is that new."""

    @abstractmethod
    def assign(self, offsets: dict[int, int]) -> None:
        """Adds these partitions, or moves them. The others go on as they were."""

    @abstractmethod
    def pause(self, partitions: set[int]) -> None:
        """Exactly these are paused from now on."""

    @abstractmethod
    def poll(self, timeout: float, limit: int) -> list[Records]:
        """At most `limit` messages, with one entry for each partition. An outage gives nothing, and no error."""

    @abstractmethod
    def position(self, partition: int) -> int:
        """The offset after all that polls have returned or passed over, such as aborted messages. Never blocks."""

    def commit(self, offsets: dict[int, int]) -> None:
        """Reports offsets to the consumer group."""
        if offsets:
            _patiently(lambda: self._commit(offsets))

    @abstractmethod
    def _commit(self, offsets: dict[int, int]) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class Producer(ABC):
    """After an error, what was not flushed may or may not have arrived, and the producer can be used again."""

    def __init__(self, client: "Client") -> None:
        self._client = client
        self._consumers: dict[str, Consumer] = {}
        self._counts: dict[str, int] = {}

    @abstractmethod
    def send(self, topic: str, keys: Column, values: Column, partition: int | None = None) -> None:
        """Keeps each key's order, and places keys as the Java client does. Waits while the buffer is full."""

    @abstractmethod
    def flush(self) -> dict[tuple[str, int], int]:
        """The next offset of each partition written since the last flush. Raises unless all was delivered."""

    def partition_count(self, topic: str) -> int:
        """As it was at the first call."""
        if not self._counts.get(topic):
            self._counts[topic] = len(self.consumer(topic).partitions())
        return self._counts[topic]

    def consumer(self, topic: str) -> Consumer:
        """For looking at a topic that this producer writes. It is closed with the producer."""
        if topic not in self._consumers:
            self._consumers[topic] = self._client.consumer(topic)
        return self._consumers[topic]

    def close(self) -> None:
        """Drops what was not flushed."""
        while self._consumers:
            self._consumers.popitem()[1].close()


class Client(ABC):
    def __init__(self, brokers: str, settings: ClientSettings) -> None:
        self.brokers = brokers
        self.settings = settings
        # Both libraries get the same clear refusal of a wrong file.
        self.tls = _tls_context(settings) if "SSL" in settings.protocol else None

    @abstractmethod
    def check(self) -> None:
        """Reaches the cluster and logs in, or raises within CHECK_SECONDS."""

    @abstractmethod
    def consumer(self, topic: str, group: str | None = None) -> Consumer: ...

    @abstractmethod
    def producer(self) -> Producer: ...

    def ensure_topic(self, name: str, partitions: int | None = None, compacted: bool = False) -> int:
        """Creates the topic if it is absent, and returns how many partitions it has. One that exists is not changed."""
        consumer = self.consumer(name)
        try:
            if found := consumer.partitions():
                if compacted:
                    self._require_compaction(name)
                return len(found)
            self._create_topic(name, partitions, _COMPACTED if compacted else {})
            deadline = time.monotonic() + DELIVERY_SECONDS
            while not (found := consumer.partitions()):
                if time.monotonic() > deadline:
                    raise BrokerUnavailable(f"Kafka at {self.brokers} created {name}, but does not list it yet.")
                time.sleep(0.05)
            # Answered only once every partition has its leader.
            consumer.ends(found)
            return len(found)
        finally:
            consumer.close()

    def _require_compaction(self, name: str) -> None:
        try:
            policy = self._cleanup_policy(name)
        except NotAuthorised:
            logging.getLogger(__name__).warning("Kafka does not let us check that %s is compacted.", name)
            return
        if policy != "compact":
            raise InputError(
                f"Topic {name} has cleanup.policy={policy}, which would delete values that still stand; "
                "name a new topic for changes, or set cleanup.policy=compact on this one."
            )

    @abstractmethod
    def _create_topic(self, name: str, partitions: int | None, config: dict[str, str]) -> None:
        """Succeeds too if another process was quicker."""

    @abstractmethod
    def _cleanup_policy(self, name: str) -> str: ...

    def unreachable(self, cause: str) -> BrokerUnavailable:
        return BrokerUnavailable(
            f"Kafka at {self.brokers} does not answer ({self.scrubbed(cause)}); check that it runs, and that it "
            f"speaks {self.settings.protocol} on that port (--security-protocol)."
        )

    def login_refused(self) -> SpacefluidError:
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


def _tls_context(settings: ClientSettings) -> ssl.SSLContext:
    for flag, path in ("--tls-ca", settings.tls_ca), ("--tls-cert", settings.tls_cert), ("--tls-key", settings.tls_key):
        if path is not None and not path.is_file():
            raise InputError(f"{flag} is {path}, but there is no such file.")
    try:
        context = ssl.create_default_context(cafile=settings.tls_ca)
    except ssl.SSLError:
        raise InputError(f"--tls-ca is {settings.tls_ca}, but that holds no PEM certificate.") from None
    if settings.tls_cert:
        # Without a password, OpenSSL would ask for one on the terminal.
        password = settings.tls_key_password.get_secret_value() if settings.tls_key_password else ""
        try:
            context.load_cert_chain(settings.tls_cert, settings.tls_key, password)
        except ssl.SSLError:
            raise InputError(
                f"--tls-cert is {settings.tls_cert}, but it and its key cannot be loaded; both must be PEM and belong "
                "together, and an encrypted key needs the right --tls-key-password."
            ) from None
    return context


def open_client(settings: BrokerSettings) -> Client:
    if settings.client == "kafka-python":
        from .backends.python_client import PythonClient

        return PythonClient(settings.brokers, settings)
    if find_spec("confluent_kafka") is None:
        raise InputError("--client confluent needs a library that is not installed: pip install confluent-kafka.")
    from .backends.confluent_client import ConfluentClient

    return ConfluentClient(settings.brokers, settings)
