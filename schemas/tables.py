"""The Arrow schema of every stored table."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

import pyarrow as pa

TIME = pa.timestamp("us", tz="UTC")

Reason = Literal[
    "malformed", "too_large", "unknown_device", "bad_time", "future", "late", "bad_value", "missing", "out_of_range"
]
REASONS: tuple[Reason, ...] = get_args(Reason)

ASSIGNMENTS = pa.schema(
    {
        "tick": TIME,
        "device_id": pa.string(),
        "region_id": pa.string(),
        "leader_id": pa.string(),
        "value": pa.float64(),
        "path_error": pa.float64(),
        "read_at": TIME,
    }
)

SAMPLES = pa.schema(
    {
        "tick": TIME,
        "region_id": pa.string(),
        "leader_id": pa.string(),
        "value": pa.float64(),
        "sampled_at": TIME,
        "size": pa.int64(),
        "mean": pa.float64(),
        "std": pa.float64(),
        "min": pa.float64(),
        "max": pa.float64(),
        "max_error": pa.float64(),
    }
)

# Published after its tick's other rows, so a row here says that the tick is whole.
TICKS = pa.schema(
    {
        "tick": TIME,
        "devices": pa.int64(),
        "regions": pa.int64(),
        "used": pa.int64(),
        "superseded": pa.int64(),
        "rounds": pa.int64(),
        "messages": pa.int64(),
        "tolerance": pa.float64(),
    }
)

REJECTS = pa.schema(
    {"time": TIME, "reason": pa.string(), "detail": pa.string(), "origin": pa.string(), "payload": pa.binary()}
)

# The device table's own columns stand between device_id and from_tick.
DEVICES = pa.schema({"device_id": pa.string(), "from_tick": TIME, "removed": pa.bool_()})

LINKS = pa.schema({"a": pa.string(), "b": pa.string(), "from_tick": TIME, "removed": pa.bool_()})

# `grace_needed` is the --grace, in seconds, that would have kept the reading.
LATE_READINGS = pa.schema({"device_id": pa.string(), "time": TIME, "value": pa.float64(), "grace_needed": pa.float64()})

# With --all-readings: all readings of a device and tick whose value is not simply its only reading.
# `repeat` counts from 0 through a device's readings of one time: as they came under --same-time, and else by value.
SUPERSEDED_READINGS = pa.schema(
    {"device_id": pa.string(), "time": TIME, "value": pa.float64(), "tick": TIME, "repeat": pa.int64()}
)

# The exact rows of the view `daily`, up to `last_tick`. With a period, `resultant` is the mean unit vector's length.
DAILY = pa.schema(
    {"day": pa.date32(), "device_id": pa.string(), "count": pa.int64()}
    | dict.fromkeys(("mean", "min", "max"), pa.float64())
    | {"ticks_past_limit": pa.int64(), "last_tick": TIME, "resultant": pa.float64()}
)

# With --above or --below. `absorbed` has the episodes that ended in this tick by merging into this one.
EPISODES = pa.schema(
    {
        "tick": TIME,
        "episode_id": pa.string(),
        "members": pa.list_(pa.string()),
        "size": pa.int64(),
        "peak": pa.float64(),
        "peak_device_id": pa.string(),
        "centre_lat": pa.float64(),
        "centre_lon": pa.float64(),
        "centre_x": pa.float64(),
        "centre_y": pa.float64(),
        "side": pa.string(),
        "threshold": pa.float64(),
        "started": TIME,
        "absorbed": pa.list_(pa.string()),
    }
)

# The changes store has these in place of assignments and samples. A device that falls silent has no region_id.
ASSIGNMENT_CHANGES = pa.schema(ASSIGNMENTS.field(name) for name in ("tick", "device_id", "region_id"))
SAMPLE_CHANGES = pa.schema(SAMPLES.field(name) for name in ("tick", "region_id", "leader_id", "value", "sampled_at"))
# A last column of `ticks` in a changes store, and one of assignments or their changes under --offsets.
# The column of `devices` that says which tile a device is in, where there are several.
TILE = "spacefluid_tile"
KEY_FRAME = pa.field("key_frame", pa.bool_())
DEVICE_OFFSET = pa.field("device_offset", pa.float64())

# Those of a folder with default settings.
TABLES = {
    "devices": DEVICES,
    "links": LINKS,
    "rejects": REJECTS,
    "late_readings": LATE_READINGS,
    "assignments": ASSIGNMENTS,
    "samples": SAMPLES,
    "ticks": TICKS,
}
# The column that dates a row.
DAY_COLUMN: dict[str, str] = dict.fromkeys(("rejects", "late_readings"), "time")
DAY_COLUMN |= dict.fromkeys(("superseded_readings", "episodes"), "tick")
DAY_COLUMN |= dict.fromkeys(("assignments", "samples", "assignment_changes", "sample_changes", "ticks"), "tick")
# With --positions latest the fleet changes in every tick, so its tables have day folders too.
MOVING_DAY_COLUMN = DAY_COLUMN | dict.fromkeys(("devices", "links"), "from_tick")
# Of any kind of folder, in the order in which a commit publishes them.
TABLE_NAMES = ("devices", "links", *DAY_COLUMN)
# These may stay empty while ticks are written.
SELDOM_FILLED = ("links", "rejects", "late_readings", "superseded_readings", "episodes")


def tables_of(settings: Mapping[str, Any]) -> dict[str, pa.Schema]:
    """The tables of a folder whose manifest has these settings."""
    tables, by_device = dict(TABLES), "assignments"
    if settings.get("store") == "changes":
        del tables["assignments"], tables["samples"], tables["ticks"]
        by_device = "assignment_changes"
        tables |= {by_device: ASSIGNMENT_CHANGES, "sample_changes": SAMPLE_CHANGES, "ticks": TICKS.append(KEY_FRAME)}
    if settings.get("offsets"):
        tables[by_device] = tables[by_device].append(DEVICE_OFFSET)
    if settings.get("above") is not None or settings.get("below") is not None:
        tables["episodes"] = EPISODES
    if settings.get("all_readings"):
        tables["superseded_readings"] = SUPERSEDED_READINGS
    return tables
