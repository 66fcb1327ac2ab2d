"""Whole ticks from the output topics, whichever kind they are."""

import logging
from collections.abc import Iterator
from datetime import datetime

from ...schemas.broker import FollowSettings
from ...schemas.messages import CountedSample, Sample
from ..kafka.client import Client
from .counted import CountedTicks
from .cursor import OutputCursor
from .feed import FeedTicks
from .marked import MarkedTicks
from .parsing import parse
from .source import Source, WholeTick

_LAST_MESSAGES = 100


class TopicSource(Source):
    def __init__(self, client: Client, settings: FollowSettings, samples_topic: str) -> None:
        """With a feed topic, the others are not read."""
        self._client, self._samples_topic = client, samples_topic
        self._assignments_topic, self._feed_topic = settings.assignments_topic, settings.feed_topic
        self._cursors: dict[str, OutputCursor] = {}
        self._chosen: Source | None = None
        for topic in [self._feed_topic] if self._feed_topic else [samples_topic, self._assignments_topic]:
            if topic and not client.persistently(lambda topic=topic: self._cursor(topic).ends()):
                logging.getLogger(__name__).warning("There is no topic %s yet.", topic)

    def read(self, after: datetime | None) -> Iterator[WholeTick]:
        return source.read(after) if (source := self._choose()) else iter(())

    def newest(self) -> WholeTick | None:
        return source.newest() if (source := self._choose()) else None

    def _cursor(self, topic: str) -> OutputCursor:
        if topic not in self._cursors:
            self._cursors[topic] = OutputCursor(self._client.consumer(topic), topic)
        return self._cursors[topic]

    def _choose(self) -> Source | None:
        if any(cursor.is_outdated() for cursor in self._cursors.values()):
            self.close()
        if self._chosen is None and self._feed_topic:
            self._chosen = FeedTicks(self._cursor(self._feed_topic))
        elif self._chosen is None and (on_change := self._carries_changes()) is not None:
            samples = self._cursor(self._samples_topic)
            samples.rewind()
            markers = samples.topic if on_change else self._assignments_topic
            self._chosen = MarkedTicks(self._cursor, samples.topic, markers) if markers else CountedTicks(samples)
        return self._chosen

    def _carries_changes(self) -> bool | None:
        """Only a plain topic's samples say how many the tick has. None while the topic holds nothing of ours."""
        samples = self._cursor(self._samples_topic)
        samples.rewind(_LAST_MESSAGES)
        for partition, end in samples.ends().items():
            for key, value in reversed(list(samples.take(partition, end))):
                if key == b"" or value is None:
                    return True
                if parse(Sample, value, samples.topic):
                    return parse(CountedSample, value) is None
        return None

    def close(self) -> None:
        for cursor in self._cursors.values():
            cursor.close()
        self._cursors, self._chosen = {}, None
