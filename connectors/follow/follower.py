import logging
import os
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from ...schemas.broker import BrokerSettings, FollowSettings
from ...schemas.errors import InputError
from ..kafka.client import open_client
from ..kafka.errors import BrokerUnavailable
from .folder import FolderSource
from .source import Source, WholeTick, last
from .topics import TopicSource

_SECONDS_BETWEEN_LOOKS = 0.1

_log = logging.getLogger(__name__)


class Follower:
    """Moves forward through whole ticks, and never shows one twice. Use it from one thread.

    with Follower.from_topics("127.0.0.1:9092", "readings", assignments_topic="members") as follower:
        print(follower.value("V12"))
        for tick in follower.ticks():
            print(tick.tick, len(tick.samples))
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._current: WholeTick | None = None

    @classmethod
    def from_folder(cls, folder: str | os.PathLike[str]) -> Self:
        """Follows the --out folder of a replay or a run."""
        return cls(FolderSource(Path(folder)))

    @classmethod
    def from_topics(cls, brokers: str, topic: str | None = None, **settings: Any) -> Self:
        """Follows the output of the service that reads `topic`. Other keywords are the flags of `follow`."""
        try:
            given = FollowSettings(brokers=brokers, topic=topic, **settings)
        except ValidationError as error:
            problem = error.errors()[0]
            cause = problem["msg"].removeprefix("Value error, ")
            raise InputError(f"{problem['loc'][0] if problem['loc'] else 'A setting'} is wrong: {cause}.") from None
        if not (given.samples_topic or given.topic or given.feed_topic):
            raise InputError("--topic, --samples-topic or --feed-topic is missing: it says where the samples are.")
        samples_topic = given.samples_topic or f"{given.topic}.samples"
        shared: Any = {name: value for name, value in given if name in BrokerSettings.model_fields}
        client = open_client(BrokerSettings.model_construct(**shared | {"topic": samples_topic}))
        client.check()
        return cls(TopicSource(client, given, samples_topic))

    def ticks(self, after: datetime | None = None, *, wait: bool = True) -> Iterator[WholeTick]:
        """The ticks not shown yet, from the oldest that can still be had whole.

        To resume after a restart, give as `after` the last tick that was dealt with. With `wait` it goes on for ever
        and sits out an outage; without, it ends with the newest tick.
        """
        after = after if after is None or after.tzinfo else after.replace(tzinfo=UTC)
        away = False
        while True:
            try:
                shown = [tick for tick in (after, self._current and self._current.tick) if tick]
                for tick in self._source.read(max(shown, default=None)):
                    self._current = tick
                    yield tick
                    # latest() has moved on while this generator was suspended.
                    if self._current is not tick:
                        break
                else:
                    if not wait:
                        return
                    time.sleep(_SECONDS_BETWEEN_LOOKS)
                away = False
            except BrokerUnavailable as error:
                if not wait:
                    raise
                if not away:
                    _log.warning("%s Trying again.", error)
                away = True
                time.sleep(_SECONDS_BETWEEN_LOOKS)

    def latest(self) -> WholeTick | None:
        """Skips to the newest whole tick, which is None until there is one. `ticks` goes on after it."""
        if self._current is None:
            self._current = self._source.newest()
        else:
            last(self.ticks(wait=False))
        return self._current

    def value(self, device_id: str) -> float | None:
        """The device's value in the newest whole tick, within the tolerance; None if it is not live."""
        tick = self.latest()
        return tick.value(device_id) if tick else None

    def close(self) -> None:
        self._source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
