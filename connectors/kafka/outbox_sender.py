"""Sends the outbox to Kafka, and reports durable offsets to the consumer group.

Delivery is at least once. An outbox file is deleted only after Kafka has acknowledged all of it, so a crash sends the
same bytes again. An outage holds up neither the tables nor the flow: files wait on disk, in order.
"""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from ...schemas.errors import SpacefluidError
from ...schemas.settings import Settings
from ..store.folder import Folder, sync
from .client import Client
from .consumer import Consumer
from .errors import BrokerUnavailable
from .output_topics import deliver
from .producer import Producer

_SECONDS_BETWEEN_REPORTS = 2

_log = logging.getLogger(__name__)


class OutboxSender:
    def __init__(
        self,
        client: Client,
        settings: Settings,
        folder: Folder,
        published: threading.Event,
        fail: Callable[[Exception], None],
    ) -> None:
        self._client, self._folder, self._published, self._fail = client, folder, published, fail
        self._topic, self._group = settings.topic, settings.group or f"spacefluid.{settings.topic}"
        self._producer: Producer | None = None
        self._consumer: Consumer | None = None
        self._reported: dict[int, int] = {}
        self._reported_at = 0.0
        self._warned: set[str] = set()
        self._finishing = False
        self.thread = threading.Thread(target=self._run, name="spacefluid-outbox", daemon=True)
        self.thread.start()

    def waiting(self) -> list[Path]:
        return sorted(self._folder.outbox.glob("*.arrow"))

    def finish(self) -> None:
        """The thread ends once all is sent."""
        self._finishing = True
        self._published.set()

    def _run(self) -> None:
        try:
            while True:
                self._published.wait(0.5)
                self._published.clear()
                finishing = self._finishing
                sent = self._send()
                if finishing or time.monotonic() - self._reported_at >= _SECONDS_BETWEEN_REPORTS:
                    self._report_offsets()
                if finishing and sent:
                    break
            for client in (self._producer, self._consumer):
                if client:
                    client.close()
        except Exception as error:
            self._fail(error)

    def _send(self) -> bool:
        try:
            for file in self.waiting():
                self._producer = self._producer or self._client.producer()
                with pa.OSFile(str(file)) as stored:
                    deliver(self._producer, pa.ipc.open_file(stored).read_all())
                file.unlink()
                sync(file.parent)
        except BrokerUnavailable as error:
            self._warn_once("send", f"{error} Samples wait in {self._folder.outbox} while we keep trying.")
            # What the old producer still holds must not overtake the file when it is sent again.
            if self._producer:
                with suppress(SpacefluidError):
                    self._producer.close()
            self._producer = None
            return False
        self._warned.discard("send")
        return True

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
