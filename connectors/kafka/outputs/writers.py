"""Keeps two folders from writing to one output topic, by a claim for each in a compacted topic of its own."""

import hashlib
import json
import logging
import socket
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import Any

from pydantic import BaseModel, ValidationError

from ....sampler.fleet.topology import Topology
from ....schemas.broker import WRITERS_TOPIC
from ....schemas.errors import SpacefluidError
from ....schemas.settings import Settings
from ....schemas.times import SECOND, format_duration, iso
from ...store.claim import stored_settings
from ..client import Client
from ..cursor import Cursor
from ..errors import BrokerUnavailable, NotAuthorised
from ..producer import Producer
from .delivery import is_ours
from .rows import ipc_bytes

_LAST_MESSAGES = 100

_log = logging.getLogger(__name__)


class Claim(BaseModel):
    format_version: int = 1
    # A claim ends with its topic, and does not bind a later one of the same name.
    topic_id: str | None = None
    # A folder keeps its id when it is moved or restored. Each start has another, which tells two copies apart.
    folder_id: str
    start_id: str
    # Of all that decides the messages.
    digest: str
    place: str
    settings: str
    started: str

    def __str__(self) -> str:
        return f"the folder {self.place} ({self.settings}; started {self.started})"


def own_claim(folder_id: str, settings: Settings, topology: Topology, source: Mapping[str, Any]) -> Claim:
    digest = hashlib.sha256(json.dumps([stored_settings(settings), source], sort_keys=True, default=str).encode())
    for part in (ipc_bytes(topology.devices), topology.starts.tobytes(), topology.neighbours.tobytes()):
        digest.update(part)
    return Claim(
        folder_id=folder_id,
        start_id=uuid.uuid4().hex,
        digest=digest.hexdigest(),
        place=f"{socket.gethostname()}:{settings.out.resolve()}".encode(errors="replace").decode(),
        settings=f"--topic {settings.topic} --tick {format_duration(settings.tick)} --tolerance {settings.tolerance:g}",
        started=iso(int(time.time()) * SECOND),
    )


class Claims:
    """Where the cluster does not let us use the topic of writers, there are none."""

    def __init__(self, client: Client) -> None:
        self._client, self._consumer = client, client.consumer(WRITERS_TOPIC)
        self._claims: dict[str, Claim] = {}
        self._read_at: object = None
        self.usable = True

    def read(self) -> dict[str, Claim]:
        if self.usable:
            with self._if_allowed():
                if not (partitions := self._consumer.partitions()):
                    partitions = range(self._client.ensure_topic(WRITERS_TOPIC, 1, compacted=True))
                if (ends := self._consumer.ends(partitions)) != self._read_at:
                    self._claims, self._read_at = dict(self._all()), ends
        return self._claims

    def _all(self) -> Iterator[tuple[str, Claim]]:
        with closing(Cursor(self._client.consumer(WRITERS_TOPIC), WRITERS_TOPIC)) as cursor:
            for key, value in dict(cursor.take(0, cursor.ends().get(0, 0))).items():
                with suppress(ValidationError):
                    yield (key or b"").decode(errors="replace"), Claim.model_validate_json(value or b"")

    def write(self, producer: Producer, claims: Mapping[str, Claim]) -> None:
        if self.usable:
            with self._if_allowed():
                values = [claim.model_dump_json().encode() for claim in claims.values()]
                producer.send(WRITERS_TOPIC, [topic.encode() for topic in claims], values, 0)
                producer.flush()

    @contextmanager
    def _if_allowed(self) -> Iterator[None]:
        try:
            yield
        except BrokerUnavailable:
            raise
        except SpacefluidError as error:
            self.usable = False
            _log.warning("%s Without %s, a second writer may go unnoticed or unnamed.", error, WRITERS_TOPIC)

    def close(self) -> None:
        self._consumer.close()


def holds_output(client: Client, topic: str) -> bool:
    """Whether a topic that is not empty ends in messages of ours. One that we may not read is taken to."""
    with suppress(NotAuthorised), closing(Cursor(client.consumer(topic), topic)) as cursor:
        cursor.rewind(_LAST_MESSAGES)
        return any(is_ours(*message) for place, end in cursor.ends().items() for message in cursor.take(place, end))
    return True
