"""Decodes Avro and Protobuf messages as the service does, with no Kafka."""

from datetime import UTC, datetime

import numpy as np
import pyarrow as pa

from spacefluid.connectors.kafka.decoder import MessageDecoder
from spacefluid.schemas.records import Records
from spacefluid.schemas.settings import InspectSettings
from spacefluid.schemas.times import micros

NOON = datetime(2024, 3, 1, 12, tzinfo=UTC)
READINGS = [{"device_id": f"d{number}", "time": NOON, "value": number + 0.1} for number in range(40)]
EXPECTED = [(row["device_id"], micros(NOON), row["value"]) for row in READINGS]


def decoder(**flags):
    registry = {} if "schema_file" in flags else {"schema_registry": "http://127.0.0.1:9"}
    return MessageDecoder(InspectSettings(**registry | flags), warns=False)


def as_records(messages, first=0):
    """A message may be a pair of its value and a dict of its headers."""
    values, headers = zip(*(one if isinstance(one, tuple) else (one, {}) for one in messages), strict=True)
    columns = {name: pa.array([one.get(name) for one in headers], pa.binary()) for name in set().union(*headers)}
    offsets, keys = np.arange(len(messages)) + first, pa.array([b"key"] * len(messages))
    return Records("in", 0, offsets, offsets * 0 + micros(NOON) // 1000, keys, pa.array(values, pa.binary()), columns)


def decode(messages, reader=None, first=0, **flags):
    """The readings, and the rejects by their offsets."""
    decoded = (reader or decoder(**flags)).decode(as_records(messages, first))
    rejects = {int(row["origin"].rpartition(" ")[2]): row for row in decoded.rejects.to_pylist()}
    return list(zip(decoded.device_id.to_pylist(), decoded.time.tolist(), decoded.value.tolist(), strict=True)), rejects


def framed(start, bodies):
    return [start + body for body in bodies]
