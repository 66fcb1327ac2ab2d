"""The messages that the service writes to Kafka. A later release may add fields, but changes none."""

from typing import Any

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, TypeAdapter

FEED_VERSION = 1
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
    min: float
    max: float
    max_error: float | None = Field(description="The largest distance of a member's reading from the value.")


class CountedSample(Sample):
    """A row of the samples table, keyed by region_id. Each tick sends one for every region."""

    regions: int = Field(description="How many samples the tick has.")


class Assignment(_Message):
    """A device's new region, keyed by device_id. It stands until the next, or a tombstone."""

    tick: AwareDatetime = Field(description="Start of the first tick for which it holds.")
    device_id: str
    region_id: str


class Marker(_Message):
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


def json_schemas() -> dict[str, dict[str, Any]]:
    """Of every message that the service reads or writes, by the name that `spacefluid schema` takes."""
    from .reading import Reading

    kinds: dict[str, Any] = {
        "reading": Reading | list[Reading],
        "sample": CountedSample,
        "sample-change": Sample,
        "assignment": Assignment,
        "marker": Marker,
    }
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {name: dialect | TypeAdapter(kind).json_schema() for name, kind in kinds.items()}
