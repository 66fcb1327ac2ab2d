"""Making messages, and looking at what was decoded."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from spacefluid.connectors.files.readings import read_readings
from spacefluid.connectors.kafka.decoder import MessageDecoder
from spacefluid.schemas.inputs import InputSettings
from spacefluid.schemas.records import Records
from spacefluid.schemas.times import iso

NOON = "2024-03-01T12:00:00Z"
NOON_MS = 1_709_294_400_000


def cases(name):
    listed = tomllib.loads((Path(__file__).parents[1] / "inputs" / "cases" / f"{name}.toml").read_text("utf-8"))
    return pytest.mark.parametrize("case", listed.values(), ids=listed)


def reading(device_id="V1", time=NOON, value=1.5, **more):
    return {"device_id": device_id, "time": time, "value": value, **more}


def records(messages, keys=None, first=0):
    """Anything but bytes and None is sent as JSON."""
    values = [item if item is None or isinstance(item, bytes) else json.dumps(item).encode() for item in messages]
    count = len(values)
    keys = pa.array(keys or [None] * count, pa.binary())
    return Records("air", 3, first + np.arange(count), np.full(count, NOON_MS), keys, pa.array(values, pa.binary()))


def decode(messages, keys=None, **settings):
    return MessageDecoder(InputSettings(**settings)).decode(records(messages, keys))


def read(*paths, **settings):
    return list(read_readings(list(paths), InputSettings(**settings)))


def readings_of(*batches):
    columns = ((batch.device_id.to_pylist(), map(iso, batch.time), batch.value.tolist()) for batch in batches)
    return [list(row) for batch in columns for row in zip(*batch, strict=True)]


def rejects_of(*batches):
    """[line or offset, reason] of each."""
    rows = (row for batch in batches for row in batch.rejects.to_pylist())
    return sorted([int(row["origin"].rpartition(" ")[2]), row["reason"]] for row in rows)
