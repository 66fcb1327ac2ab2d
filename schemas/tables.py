"""The Arrow schema of every stored table."""

from typing import Literal, get_args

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
    }
)

REJECTS = pa.schema(
    {"time": TIME, "reason": pa.string(), "detail": pa.string(), "origin": pa.string(), "payload": pa.binary()}
)

# The device table's own columns stand between device_id and from_tick.
DEVICES = pa.schema({"device_id": pa.string(), "from_tick": TIME, "removed": pa.bool_()})

LINKS = pa.schema({"a": pa.string(), "b": pa.string(), "from_tick": TIME, "removed": pa.bool_()})

# In the order in which a commit publishes them.
TABLES = {
    "devices": DEVICES,
    "links": LINKS,
    "rejects": REJECTS,
    "assignments": ASSIGNMENTS,
    "samples": SAMPLES,
    "ticks": TICKS,
}
