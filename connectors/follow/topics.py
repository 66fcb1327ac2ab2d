"""Whole ticks from the output topics, whichever kind they are."""

import logging
from collections.abc import Iterator
from datetime import datetime

from ...schemas.messages import CountedSample, Sample
from ..kafka.client import Client
from ..kafka.cursor import Cursor
from .counted import CountedTicks
from .marked import MarkedTicks
from .parsing import parse
from .source import Source, WholeTick

_LAST_MESSAGES = 100


class TopicSource(Source):
    def __init__(self, client: Client, samples_topic: str, assignments_topic: str | None) -> None:
        self._client = client
        self._assignments_topic = assignments_topic
        self._cursors: dict[str, Cursor] = {}
        self._samples = self._cursor(samples_topic)
        self._chosen: Source | None = None
        for topic in filter(None, (samples_topic, assignments_topic)):
            if not self._cursor(topic).ends():
                logging.getLogger(__name__).warning("There is no topic %s yet.", topic)

    def read(self, after: datetime | None) -> Iterator[WholeTick]:
        return source.read(after) if (source := self._choose()) else iter(())

    def newest(self) -> WholeTick | None:
        return source.newest() if (source := self._choose()) else None

    def _cursor(self, topic: str) -> Cursor:
        if topic not in self._cursors:
            self._cursors[topic] = Cursor(self._client.consumer(topic), topic)
        return self._cursors[topic]

    def _choose(self) -> Source | None:
        if self._chosen is None and (on_change := self._carries_changes()) is not None:
            self._samples.rewind()
            markers = self._samples.topic if on_change else self._assignments_topic
            self._chosen = (
                MarkedTicks(self._cursor, self._samples.topic, markers) if markers else CountedTicks(self._samples)
            )
        return self._chosen

    def _carries_changes(self) -> bool | None:
        """Only a plain topic's samples say how many the tick has. None while the topic holds nothing of ours."""
        self._samples.rewind(_LAST_MESSAGES)
        for partition, end in self._samples.ends().items():
            for key, value in reversed(list(self._samples.take(partition, end))):
                if key == b"" or value is None:
                    return True
                if parse(Sample, value, self._samples.topic):
                    return parse(CountedSample, value) is None
        return None

    def close(self) -> None:
        for cursor in self._cursors.values():
            cursor.close()
