"""Whole ticks from the feed: start at any key frame, and apply each delta that names the frame before it."""

import logging
import zlib
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from typing import Any

from ...schemas.errors import InputError
from ...schemas.messages import FRAME_KEY, FRAME_VERSION, NOT_LIVE, Frame, Sample
from ..kafka.cursor import Cursor
from .parsing import parse, pass_over
from .source import Source, WholeTick

_LARGEST_FRAME_BYTES = 1 << 30
_FIRST_LOOK_BACK = 32
_GZIP = 31
_UNKNOWN = dict.fromkeys(("mean", "std", "min", "max", "max_error"))


class _Fleet:
    """What the frames since a key frame have said."""

    def __init__(self, key_frame: Frame) -> None:
        self._frame, self._labels = key_frame, {"signal": key_frame.signal, "unit": key_frame.unit}
        self._device_ids: list[str] = []
        self._region_ids: list[str] = []
        self._samples: dict[str, dict[str, Any]] = {}
        self._assignments: dict[str, str] = {}
        self._offsets: dict[str, float] = {}

    def apply(self, frame: Frame) -> None:
        self._frame, samples, devices = frame, frame.samples, frame.devices
        self._device_ids += frame.new_devices
        self._region_ids += frame.new_regions
        columns = accumulate(samples.region_step), samples.leader, samples.value, samples.sampled_after
        for region, leader, value, after in zip(*columns, strict=True):
            sampled_at = frame.tick + timedelta(microseconds=after)
            sample = {"leader_id": self._device_ids[leader], "value": value, "sampled_at": sampled_at}
            self._samples[self._region_ids[region]] = sample
        offsets = devices.offset or [0.0] * len(devices.region)
        for device, region, offset in zip(accumulate(devices.device_step), devices.region, offsets, strict=True):
            name = self._device_ids[device]
            if region == NOT_LIVE:
                del self._assignments[name], self._offsets[name]
            elif self._region_ids[region] in self._samples:
                self._assignments[name], self._offsets[name] = self._region_ids[region], offset
            else:
                raise ValueError("a region has no sample")

    def whole(self) -> WholeTick:
        tick = self._frame.tick.astimezone(UTC)
        shared: dict[str, Any] = {"tick": tick} | _UNKNOWN | self._labels
        samples = {
            region: Sample(region_id=region, size=size, **self._samples[region], **shared)
            for region, size in Counter(self._assignments.values()).items()
        }
        offsets = None if self._frame.devices.offset is None else dict(self._offsets)
        bound = self._frame.tolerance, self._frame.relative, self._frame.period
        return WholeTick(tick, samples, dict(self._assignments), offsets, *bound)


class FeedTicks(Source):
    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor
        # The id of the last frame that was applied, and the fleet as of that frame.
        self._held: tuple[str, _Fleet] | None = None
        self._collecting, self._parts = "", dict[int, bytes]()
        self._newest: datetime | None = None

    def read(self, after: datetime | None) -> Iterator[WholeTick]:
        for tick, fleet in self._advance():
            if after is None or tick > after:
                after = tick
                yield fleet.whole()

    def newest(self) -> WholeTick | None:
        """Looks ever further back for a key frame, rather than read all that retention keeps."""
        distance = _FIRST_LOOK_BACK
        while True:
            everything = self._cursor.rewind(distance)
            for _ in self._advance():
                pass
            if self._held or everything:
                return self._held[1].whole() if self._held else None
            distance *= 4

    def _advance(self) -> Iterator[tuple[datetime, _Fleet]]:
        for key, value in self._cursor.take(0, self._cursor.ends().get(0, 0)):
            if not (found := self._collect(key or b"", value or b"")):
                continue
            frame_id, frame = found
            if frame.previous is None:
                fleet = _Fleet(frame)
            elif self._held and frame.previous == self._held[0]:
                fleet = self._held[1]
            else:
                self._note_gap(frame)
                continue
            try:
                fleet.apply(frame)
            except (ValueError, LookupError, OverflowError):
                self._held = None
                pass_over(self._cursor.topic, Frame.__name__)
                continue
            self._held, self._newest = (frame_id, fleet), max(frame.tick, self._newest or frame.tick)
            yield frame.tick, fleet

    def _collect(self, key: bytes, value: bytes) -> tuple[str, Frame] | None:
        """A frame with its id, if this message is its last missing part."""
        if not (named := FRAME_KEY.fullmatch(key)):
            return pass_over(self._cursor.topic, Frame.__name__)
        if int(named[1]) > FRAME_VERSION:
            raise InputError(f"A newer release wrote {self._cursor.topic}; upgrade spacefluid.")
        frame_id = named[3].decode()
        if frame_id != self._collecting:
            self._collecting, self._parts = frame_id, {}
        self._parts[int(named[4])] = value
        if len(self._parts) < int(named[5]):
            return None
        packed, self._parts = b"".join(part for _, part in sorted(self._parts.items())), {}
        try:
            text = zlib.decompressobj(_GZIP).decompress(packed, _LARGEST_FRAME_BYTES)
        except zlib.error:
            text = b""
        frame = parse(Frame, text, self._cursor.topic)
        return frame and (frame_id, frame)

    def _note_gap(self, frame: Frame) -> None:
        """A delta that does not fit is a repeat, unless it is newer than all before it."""
        if self._newest and frame.tick > self._newest:
            logging.getLogger(__name__).warning("%s lacks a frame; waiting for a key frame.", self._cursor.topic)
            self._newest = None
