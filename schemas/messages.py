"""The messages that the service writes to Kafka. A later release may add fields, but changes none."""

import re
from typing import Any

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, TypeAdapter
from pydantic.json_schema import SkipJsonSchema

# Markers have the second version under --offsets, since a reader of the first would give estimates without them.
FEED_VERSION, OFFSETS_VERSION = 1, 2
FRAME_VERSION = 1
# The version, the kind and the id of a frame, which of its parts this message is, and how many it has.
FRAME_KEY = re.compile(rb"(\d{1,9}):(key|delta):([0-9a-f]{8}):(\d{1,9})/(\d{1,9})")
NOT_LIVE = -1
POSITION_FIELDS = ("lat", "lon", "x", "y")
# No device or region has an empty id, and compaction keeps the newest marker under this key.
MARKER_KEY = b""
MARKER_PARTITION = 0
CHECKSUM_MODULUS = 2**32


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class Sample(_Message):
    """A region's sample, keyed by region_id. With --samples-on-change it stands until the next, or a tombstone."""

    tick: AwareDatetime = Field(description="Start of the tick for which this message was sent.")
    region_id: str
    leader_id: str = Field(description="The device that reported the value.")
    value: float = Field(description="The reading that stands for every member of the region.")
    sampled_at: AwareDatetime = Field(description="When the value was read.")
    size: int = Field(description="Members of the region in that tick.")
    mean: float | None = Field(description="Of the members' readings in that tick, as are std, min and max.")
    std: float | None
    # Never null in a message. Only a follower of the feed, or of a changes store, does not know them.
    min: float | SkipJsonSchema[None]
    max: float | SkipJsonSchema[None]
    max_error: float | None = Field(description="The largest distance of a member's reading from its estimate.")
    lat: float | None = Field(default=None, description="With lon, the leader's position, if the fleet has these.")
    lon: float | None = None
    x: float | None = Field(default=None, description="With y, the leader's position, if the fleet has these instead.")
    y: float | None = None
    signal: str | None = Field(default=None, description="What is measured: --signal, or else the value's field.")
    unit: str | None = Field(default=None, description="The value's unit, from --unit.")


class CountedSample(Sample):
    """A row of the samples table, keyed by region_id. Each tick sends one for every region."""

    regions: int = Field(description="How many samples the tick has.")


class Assignment(_Message):
    """A device's new region or offset, keyed by device_id. It stands until the next, or a tombstone."""

    tick: AwareDatetime = Field(description="Start of the first tick for which it holds.")
    device_id: str
    region_id: str
    device_offset: float | None = Field(
        default=None, description="Only with --offsets. The device's estimate is its region's sample plus this."
    )


class _Bounded(_Message):
    relative: float | None = Field(
        default=None, description="Only with --relative: a device's bound is at least this share of its value's size."
    )
    period: float | None = Field(
        default=None, description="Only with --period: values that differ by this are the same. Estimates do not wrap."
    )


class Marker(_Bounded):
    """Ends a tick, under the empty key in partition 0."""

    format_version: int = Field(description="Raised only if a reader of an earlier version would be misled.")
    tick: AwareDatetime
    regions: int = Field(description="Regions in the tick.")
    devices: int = Field(description="Live devices in the tick.")
    offsets: dict[str, dict[int, int]] = Field(
        description="By topic and partition, an offset below which lie all of this tick's messages and no later ones."
    )
    checksums: dict[str, int] = Field(
        description="By compacted topic, the sum modulo 2^32 of the CRC-32 of each key's standing value, "
        "the marker apart."
    )
    tolerance: float | None = Field(default=None, description="The tolerance in force in this tick.")
    topic_ids: dict[str, str] = Field(
        default={}, description="Kafka's id of each topic. The offsets mean nothing in a later topic of the same name."
    )


class FrameSamples(_Message):
    """The samples that are new or have changed, as columns of equal length."""

    region_step: list[int] = Field(description="The running sum of these is the region's number.")
    leader: list[int] = Field(description="The number of the device that reported the value.")
    value: list[float]
    sampled_after: list[int] = Field(description="Microseconds from the tick's start to the reading; may be negative.")


class FrameDevices(_Message):
    """The devices that have appeared, fallen silent, or changed their region or offset, as columns of equal length."""

    device_step: list[int] = Field(description="The running sum of these is the device's number.")
    region: list[int] = Field(description="The number of its region, or -1 if it is no longer live.")
    offset: list[float] | None = Field(default=None, description="Only with --offsets.")


class Frame(_Bounded):
    """One tick of the feed, after its parts have been joined and gunzipped."""

    tick: AwareDatetime
    previous: str | None = Field(description="The id of the frame that this one changes. Null in a key frame.")
    tolerance: float | None = Field(description="The tolerance in force in this tick.")
    signal: str | None = Field(default=None, description="Only in key frames, as is unit.")
    unit: str | None = None
    new_devices: list[str] = Field(description="Ids that take the next numbers. A key frame starts again from 0.")
    new_regions: list[str]
    samples: FrameSamples
    devices: FrameDevices


def json_schemas() -> dict[str, dict[str, Any]]:
    """Of every message that the service reads or writes, by the name that `spacefluid schema` takes."""
    from .episodes import Alert
    from .reading import Reading

    kinds: dict[str, Any] = {
        "reading": Reading | list[Reading],
        "sample": CountedSample,
        "sample-change": Sample,
        "assignment": Assignment,
        "marker": Marker,
        "frame": Frame,
        "alert": Alert,
    }
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {name: dialect | TypeAdapter(kind).json_schema() for name, kind in kinds.items()}
