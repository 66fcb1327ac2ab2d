"""Whole ticks from a plain samples topic, in which each message says how many its tick has.

A whole tick may be shown once no earlier one can still turn up. The service starts a tick only when the one before is
in the log, so a partition has nothing earlier left if it has shown that tick or a later one, or if it has been read
to an end that was looked up after the tick was first seen. Repeats change neither fact.
"""

from collections.abc import Iterator
from datetime import UTC, datetime

from ...schemas.messages import CountedSample
from ..kafka.cursor import Cursor
from .parsing import parse
from .source import Source, WholeTick, last

_NEVER = datetime.min.replace(tzinfo=UTC)
_STEP_MESSAGES = 10_000


class CountedTicks(Source):
    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor
        self._open: dict[datetime, dict[str, CountedSample]] = {}
        self._reached: dict[int, datetime] = {}

    def read(self, after: datetime | None) -> Iterator[WholeTick]:
        shown = after or _NEVER
        while True:
            seen, ends = max(self._reached.values(), default=_NEVER), self._cursor.ends()
            behind = {p: self._reached.get(p, _NEVER) for p, end in ends.items() if self._cursor.position(p) < end}
            settled = min([seen, *behind.values()])
            for tick in sorted(tick for tick in self._open if tick <= settled):
                samples = self._open[tick]
                if tick > shown and len(samples) == next(iter(samples.values())).regions:
                    shown = tick
                    # What is still short of its count lost messages to retention, and cannot be shown in order now.
                    self._open = {later: rows for later, rows in self._open.items() if later > tick}
                    yield WholeTick(tick.astimezone(UTC), samples, None)
            if not behind:
                return
            partition = min(behind, key=behind.__getitem__)
            self._take(partition, min(ends[partition], self._cursor.position(partition) + _STEP_MESSAGES), shown)

    def _take(self, partition: int, end: int, shown: datetime) -> None:
        for _, value in self._cursor.take(partition, end):
            if sample := parse(CountedSample, value, self._cursor.topic):
                self._reached[partition] = max(self._reached.get(partition, _NEVER), sample.tick)
                if sample.tick > shown:
                    self._open.setdefault(sample.tick, {})[sample.region_id] = sample

    def newest(self) -> WholeTick | None:
        """Looks ever further back from the end, rather than read all that retention keeps."""
        distance = _STEP_MESSAGES
        while True:
            self._open, self._reached = {}, {}
            everything = self._cursor.rewind(distance)
            tick = last(self.read(None))
            if everything or (tick and 2 * len(tick.samples) <= distance):
                return tick
            distance *= 4
