"""Sends the outbox to Kafka, and reports durable offsets to the consumer group.

Delivery is at least once. A failure or a crash repeats only what Kafka had not acknowledged. An outage or a quota
holds up neither the tables nor the flow: files wait on disk, in order.
"""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from ...schemas.errors import SpacefluidError
from ...schemas.settings import Settings
from ..schema_registry import RegistryUnavailable, require_extra
from ..store.folder import Folder
from .client import Client
from .consumer import Consumer
from .errors import BrokerUnavailable
from .outputs.delivery import Delivery
from .outputs.files import read_outbox
from .outputs.keeper import TopicKeeper

_SECONDS_BETWEEN_REPORTS = 2
_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.25, 5
_SECONDS_TO_DRAIN = 30
_SECONDS_BETWEEN_REMINDERS = 60

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OutboxStatus:
    files: int
    size: int
    # Seconds for which the oldest file has waited.
    age: float
    throttled: bool
    # Set while it does not drain.
    problem: str | None


class OutboxSender:
    def __init__(
        self,
        client: Client,
        settings: Settings,
        keeper: TopicKeeper,
        published: threading.Event,
        fail: Callable[[Exception], None],
    ) -> None:
        self._client, self._keeper, self._published, self._fail = client, keeper, published, fail
        self._folder, self._files = Folder(settings.out), keeper.files
        self._topic, self._group = settings.topic, settings.group or f"spacefluid.{settings.topic}"
        self._delivery = Delivery(client.producer())
        self._in_format = _converter(settings)
        self._consumer: Consumer | None = None
        self._reported: dict[int, int] = {}
        self._reported_at = 0.0
        self._warned: set[str] = set()
        self._finishing = False
        self._began = time.monotonic()
        self._backoff = 0.0
        self._outage: str | None = None
        keeper.save()
        self.thread = threading.Thread(target=self._run, name="spacefluid-outbox", daemon=True)
        self.thread.start()
        threading.Thread(target=self._watch, name="spacefluid-outbox-watch", daemon=True).start()

    def waiting(self) -> list[Path]:
        return self._files.waiting()

    def status(self) -> OutboxStatus:
        (files, size, age), throttled = self._files.backlog(), self._delivery.producer.patience.throttled
        problem = None
        if min(age, time.monotonic() - self._began) > _SECONDS_TO_DRAIN:
            cause = "a Kafka quota throttles it" if throttled else self._outage or "Kafka takes messages too slowly"
            problem = f"the outbox does not drain: {size:,} bytes wait, the oldest for {age:.0f} s; {cause}"
        return OutboxStatus(files, size, age, throttled, problem)

    def finish(self) -> None:
        """The thread ends once all is sent."""
        self._finishing = True
        self._published.set()

    def _run(self) -> None:
        try:
            while True:
                self._published.clear()
                finishing = self._finishing
                self._send()
                if finishing or time.monotonic() - self._reported_at >= _SECONDS_BETWEEN_REPORTS:
                    self._report_offsets()
                if finishing and not self.waiting():
                    break
                time.sleep(self._backoff)
                self._published.wait(0.5)
            for client in (self._delivery.producer, self._consumer, self._keeper):
                if client:
                    client.close()
        except Exception as error:
            self._fail(error)

    def _watch(self) -> None:
        """Beside the sender, which may itself be waiting for Kafka."""
        warned_at = None
        while self.thread.is_alive():
            self.thread.join(2)
            if not (problem := self.status().problem):
                if warned_at is not None:
                    _log.info("The outbox has caught up.")
                warned_at = None
            elif warned_at is None or time.monotonic() - warned_at > _SECONDS_BETWEEN_REMINDERS:
                _log.warning("Nothing is lost, but %s.", problem)
                warned_at = time.monotonic()

    def _send(self) -> None:
        try:
            while self._keeper.look(self._delivery) or not all(map(self._send_file, self.waiting())):
                # The producer knows a topic as it was before its loss.
                self._delivery.producer.close()
        except (BrokerUnavailable, RegistryUnavailable) as error:
            self._outage = str(error).rstrip(".")
            if self.waiting():
                self._warn_once("send", f"{error} Samples wait in {self._files.path} while we keep trying.")
            # What the producer still holds must not overtake what is sent again.
            with suppress(SpacefluidError):
                self._delivery.producer.close()
            self._backoff = min(max(2 * self._backoff, _FIRST_BACKOFF), _LONGEST_BACKOFF)
        else:
            self._backoff, self._outage = 0.0, None
            self._warned.discard("send")

    def _send_file(self, file: Path) -> bool:
        """False if a refill must go first."""
        before = self._files.acknowledged(file)
        rest = self._in_format(read_outbox(file)[before:])
        for rows in self._delivery.send(rest, self._keeper.topic_ids, self._keeper.given_up(rest)):
            if rows < len(rest):
                self._files.acknowledge(file, before + rows)
                if self._keeper.look(self._delivery):
                    return False
        self._files.retire(file)
        return not self._keeper.look(self._delivery)

    def _report_offsets(self) -> None:
        """For lag monitors only: a resume takes its offsets from the folder."""
        self._reported_at = time.monotonic()
        offsets = self._folder.progress().offsets
        if offsets == self._reported:
            return
        try:
            self._consumer = self._consumer or self._client.consumer(self._topic, self._group)
            self._consumer.commit(offsets)
        except SpacefluidError as error:
            self._warn_once("report", f"Offsets were not reported to the group {self._group}. {error}")
        else:
            self._reported = offsets
            self._warned.discard("report")

    def _warn_once(self, about: str, warning: str) -> None:
        if about not in self._warned:
            self._warned.add(about)
            _log.warning("%s", warning)


def _converter(settings: Settings) -> Callable[[pa.Table], pa.Table]:
    if settings.samples_format == "json":
        return lambda outbox: outbox
    require_extra("--samples-format avro")
    from .outputs.avro_samples import AvroSamples

    return AvroSamples(settings, settings.samples_name).converted
