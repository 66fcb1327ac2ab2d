"""Whole ticks from change topics: apply all up to a marker's offsets, and show the tick if its checksums agree.

They disagree amid a repeat, and where compaction has removed a value that the tick needs. Either way a later marker
agrees again (see kafka/output_topics.py), so a late joiner needs no rule for what it may trust.
"""

import logging
import zlib
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

from ...schemas.errors import InputError
from ...schemas.messages import (
    CHECKSUM_MODULUS,
    MARKER_KEY,
    MARKER_PARTITION,
    OFFSETS_VERSION,
    Assignment,
    CountedSample,
    Marker,
    Sample,
)
from .cursor import OutputCursor
from .parsing import parse
from .source import Source, WholeTick

_MISSES_WORTH_A_WARNING = 3


class _Standing:
    """Each key's newest value in one topic."""

    def __init__(self, cursor: OutputCursor, model: type[Sample | Assignment]) -> None:
        self.cursor = cursor
        self.values: dict[str, Any] = {}
        self.offsets: dict[str, float] = {}
        self._model = model
        self._crcs: dict[str, int] = {}
        self._sum = 0

    def apply(self, key: bytes | None, value: bytes | None) -> None:
        if not key:
            return
        name = key.decode(errors="replace")
        if value is None:
            self.values.pop(name, None)
            self.offsets.pop(name, None)
            self._sum -= self._crcs.pop(name, 0)
        elif message := parse(self._model, value, self.cursor.topic):
            self.values[name] = message.region_id if isinstance(message, Assignment) else message
            if (offset := getattr(message, "device_offset", None)) is None:
                self.offsets.pop(name, None)
            else:
                self.offsets[name] = offset
            crc = zlib.crc32(value)
            self._sum += crc - self._crcs.get(name, 0)
            self._crcs[name] = crc

    def reach(self, marker: Marker) -> bool:
        """Reads to the marker's offsets, and says whether exactly its tick stands."""
        for partition, end in marker.offsets.get(self.cursor.topic, {}).items():
            for key, value in self.cursor.take(partition, end):
                self.apply(key, value)
        return self._sum % CHECKSUM_MODULUS == marker.checksums.get(self.cursor.topic)


class MarkedTicks(Source):
    """Markers are in the samples topic if that carries changes, and otherwise in the assignments topic."""

    def __init__(self, cursor_of: Callable[[str], OutputCursor], samples_topic: str, markers_topic: str) -> None:
        self._cursor_of = cursor_of
        self._samples_topic = samples_topic
        self._standing: dict[str, _Standing] = {}
        self._markers = self._topic(markers_topic)
        # Kept until its offsets are reached, so that an outage on the way loses nothing.
        self._marker: Marker | None = None
        self._rows: dict[str, CountedSample] = {}
        self._missed = 0

    def _topic(self, name: str) -> _Standing:
        if name not in self._standing:
            model = Sample if name == self._samples_topic else Assignment
            self._standing[name] = _Standing(self._cursor_of(name), model)
        return self._standing[name]

    def read(self, after: datetime | None) -> Iterator[WholeTick]:
        end = self._markers.cursor.ends().get(MARKER_PARTITION, 0)
        while marker := self._marker or self._next_marker(end):
            self._marker = marker
            wanted = after is None or marker.tick > after
            tick = self._reach(marker, wanted)
            self._marker, self._rows = None, {}
            if tick:
                after, self._missed = tick.tick, 0
                yield tick
            elif wanted:
                self._missed += 1
        if self._missed >= _MISSES_WORTH_A_WARNING:
            logging.getLogger(__name__).warning(
                "The last %d ticks in %s could not be rebuilt. If this goes on, restart the follower, and check that "
                "only one service writes to these topics.",
                self._missed,
                self._markers.cursor.topic,
            )
            self._missed = 0

    def _next_marker(self, end: int) -> Marker | None:
        for key, value in self._markers.cursor.take(MARKER_PARTITION, end):
            if key != MARKER_KEY:
                self._markers.apply(key, value)
            elif marker := parse(Marker, value, self._markers.cursor.topic):
                if marker.format_version > OFFSETS_VERSION:
                    raise InputError(f"A newer release wrote {self._markers.cursor.topic}; upgrade spacefluid.")
                return marker
        return None

    def _reach(self, marker: Marker, wanted: bool) -> WholeTick | None:
        if self._samples_topic not in marker.offsets:
            raise InputError(f"The markers belong to {' and '.join(marker.offsets)}, not to {self._samples_topic}.")
        if not all(
            self._cursor_of(name).has(ends, marker.topic_ids.get(name)) for name, ends in marker.offsets.items()
        ):
            return None
        whole = all([self._topic(name).reach(marker) for name in marker.checksums])  # noqa: C419 (each must be read)
        if self._samples_topic in marker.checksums:
            samples = self._topic(self._samples_topic).values
        else:
            samples = self._counted(marker)
        if not wanted or not whole or len(samples) != marker.regions:
            return None
        members = next((self._topic(name) for name in marker.checksums if name != self._samples_topic), None)
        assignments = dict(members.values) if members else None
        offsets = dict(members.offsets) if members and members.offsets else None
        bound = marker.tolerance, marker.relative, marker.period
        return WholeTick(marker.tick.astimezone(UTC), dict(samples), assignments, offsets, *bound)

    def _counted(self, marker: Marker) -> dict[str, CountedSample]:
        """A plain topic sends every row again with a tick, so those before the last marker are not needed."""
        cursor = self._cursor_of(self._samples_topic)
        for partition, end in marker.offsets[self._samples_topic].items():
            # The tick's rows are the last below its offsets.
            cursor.skip_to(partition, end - marker.regions)
            for _, value in cursor.take(partition, end):
                if (sample := parse(CountedSample, value, cursor.topic)) and sample.tick == marker.tick:
                    self._rows[sample.region_id] = sample
        return self._rows
