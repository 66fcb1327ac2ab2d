"""Keeps the output topics there, ours and whole.

Outbox files that Kafka has acknowledged move to state/sent, and are boiled down from time to time to what still
stands. A topic that has lost messages is refilled from them, with the same bytes, so later checksums still agree.
"""

import logging
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
from pydantic import BaseModel

from ....sampler.fleet.topology import Topology
from ....schemas.errors import SpacefluidError
from ....schemas.settings import Settings
from ...store.claim import has_history
from ...store.folder import Folder, replace_file
from ..client import Client
from ..consumer import Consumer
from .delivery import Delivery
from .files import OutboxFiles
from .writers import Claim, Claims, holds_output, own_claim

SECONDS_BETWEEN_LOOKS = 2

_log = logging.getLogger(__name__)


class _Seen(BaseModel):
    topic_id: str | None = None
    # By partition, the oldest offset and the end.
    bounds: dict[int, tuple[int, int]] = {}

    @property
    def size(self) -> int:
        return sum(end - first for first, end in self.bounds.values())


class _Ledger(BaseModel):
    format_version: int = 1
    folder_id: str
    # The topics that this folder has written to, as they were last seen.
    topics: dict[str, _Seen] = {}


class TopicKeeper:
    def __init__(self, client: Client, settings: Settings, topology: Topology, source: Mapping[str, Any]) -> None:
        """Creates the topics, and refuses those of another folder. It changes nothing in the folder yet."""
        folder = Folder(settings.out)
        self.files = OutboxFiles(folder, settings.outputs)
        self._client, self._topics, self._take_over = client, settings.outputs, settings.take_over
        self._file = folder.state / "topics.json"
        self._ledger = _read_ledger(self._file, list(self._topics) if has_history(folder) else [])
        self._saved: str | None = None
        self._own = own_claim(self._ledger.folder_id, settings, topology, source)
        self._claims = Claims(client)
        self._consumers = {name: client.consumer(name) for name in self._topics}
        self._shared: set[str] = set()
        self._starting = True
        self._look_at = 0.0
        try:
            for name in self._topics:
                self._ensure(name)
            client.persistently(lambda: self._to_claim({name: self._survey(name) for name in self._topics}))
        except BaseException:
            self.close()
            raise

    @property
    def topic_ids(self) -> dict[str, str]:
        return {name: seen.topic_id for name, seen in self._ledger.topics.items() if seen.topic_id}

    def save(self) -> None:
        if (text := self._ledger.model_dump_json()) != self._saved:
            replace_file(self._file, text.encode())
            self._saved = text

    def look(self, delivery: Delivery) -> bool:
        """Does nothing unless it is due. True if topics had lost messages, and their refill now heads the outbox."""
        if time.monotonic() < self._look_at:
            return False
        now = {name: self._survey(name) for name in self._topics}
        claimed = self._to_claim(now)
        taken = [name for name, other in claimed.items() if other and other.folder_id != self._own.folder_id]
        causes = {name: self._loss(name, seen, delivery.written[name]) for name, seen in now.items()}
        lost = {name: cause for name, cause in causes.items() if cause}
        for name, cause in lost.items():
            remedy = "It gets the newest tick again; earlier ones are in the folder."
            if self._topics[name] == "alerts":
                remedy = "Alerts are not sent again; their episodes are in the folder."
            _log.warning("The topic %s %s. %s", name, cause, remedy)
        if lost or taken:
            self.files.refill([*lost, *taken])
        self._ledger.topics |= now
        self.save()
        for name in lost:
            del delivery.written[name]
        if claimed:
            claims = {name: self._own.model_copy(update={"topic_id": now[name].topic_id}) for name in claimed}
            self._claims.write(delivery.producer, claims)
        if self._starting and self._take_over and taken:
            _log.warning("Taking %s over from %s.", " and ".join(taken), claimed[taken[0]])
            # So that it has noticed, if it is still running.
            time.sleep(SECONDS_BETWEEN_LOOKS + 1)
        # Of two folders that claim at once, the earlier must find out before it sends anything.
        self._starting, self._look_at = False, time.monotonic() + (0 if claimed else SECONDS_BETWEEN_LOOKS)
        return bool(lost or taken)

    def given_up(self, outbox: pa.Table) -> set[str]:
        """Topics of earlier settings for which messages still wait, but which are gone or another folder's."""
        names = set(outbox["topic"].unique().to_pylist()) - self._topics.keys()
        for name in sorted(names):
            claim = self._claims.read().get(name, self._own)
            if claim.folder_id == self._own.folder_id and self._consumer(name).partitions():
                names.remove(name)
            else:
                _log.warning("Dropping messages for %s, which is no longer an output topic of this folder.", name)
        return names

    def _consumer(self, name: str) -> Consumer:
        return self._consumers.setdefault(name, self._client.consumer(name))

    def _ensure(self, name: str) -> None:
        """One partition keeps whole ticks in order for any consumer. For more, create the topic beforehand."""
        partitions = len(self._ledger.topics.get(name, _Seen()).bounds) or 1
        self._client.ensure_topic(name, partitions, compacted=self._topics[name] == "changes")

    def _survey(self, name: str) -> _Seen:
        consumer, known = self._consumers[name], self._ledger.topics.get(name, _Seen())
        found = consumer.describe()
        if not found.partitions or known.topic_id not in (None, found.id):
            self._ensure(name)
            found = consumer.describe()
        return _Seen(topic_id=found.id, bounds=consumer.bounds(found.partitions))

    def _loss(self, name: str, now: _Seen, written: dict[int, int]) -> str | None:
        before = self._ledger.topics.get(name, now)
        if before.topic_id not in (None, now.topic_id):
            return "was deleted"
        for partition, (first, end) in before.bounds.items():
            now_first, now_end = now.bounds.get(partition, (0, 0))
            if now_end < max(end, written.get(partition, 0)):
                return "has lost its newest messages"
            if now_first > first and (self._topics[name] == "changes" or now.size < len(self.files.standing([name]))):
                return "has lost old messages that are still needed"
        return None

    def _to_claim(self, now: dict[str, _Seen]) -> dict[str, Claim | None]:
        """The topics that lack this start's claim, with the one that they have. Refuses where that must stand."""
        claims, wanted = self._claims.read(), {}
        for name, seen in now.items():
            other = claims.get(name)
            other = other if other and other.topic_id == seen.topic_id else None
            if other and other.start_id == self._own.start_id:
                continue
            if self._may_claim(name, seen, other):
                wanted[name] = other
            elif not self._may_share(name, other):
                writer = other or "a folder that left no name, as those of spacefluid 0.1.0 do"
                raise SpacefluidError(
                    f"The topic {name} {'is written' if self._starting else 'was taken over'} by {writer}, and two "
                    "histories must not mix in it. Name another output topic, or stop that writer and give --take-over."
                )
        return wanted if self._claims.usable else {}

    def _may_claim(self, name: str, seen: _Seen, other: Claim | None) -> bool:
        if self._starting and self._take_over:
            return True
        if other is None:
            return name in self._ledger.topics or not seen.size or not holds_output(self._client, name)
        began_again = other.place == self._own.place and not seen.size
        return self._starting and (other.folder_id == self._own.folder_id or began_again)

    def _may_share(self, name: str, other: Claim | None) -> bool:
        """A folder with the same input, fleet and settings sends repeats, which only a plain topic can bear."""
        if not other or other.digest != self._own.digest or self._topics[name] != "plain":
            return False
        if name not in self._shared:
            self._shared.add(name)
            _log.warning("%s is written by %s too, with the same settings: samples will come twice.", name, other)
        return True

    def close(self) -> None:
        for opened in (self._claims, *self._consumers.values()):
            opened.close()


def _read_ledger(file: Path, inherited: list[str]) -> _Ledger:
    """A folder that has history but no ledger is of format 1, and keeps the topics that it is started with."""
    if not file.exists():
        return _Ledger(folder_id=uuid.uuid4().hex, topics=dict.fromkeys(inherited, _Seen()))
    try:
        return _Ledger.model_validate_json(file.read_bytes())
    except ValueError:
        raise SpacefluidError(f"{file} is damaged; remove it, and start once with --take-over.") from None
