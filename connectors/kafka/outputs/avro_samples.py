"""Samples as Avro, in Confluent's wire format. The outbox holds them as JSON, and they are converted on the way out."""

import io
import json
from functools import cache
from typing import Any

import fastavro
import pyarrow as pa
import pyarrow.json
from pyruhvro import avro_to_arrow_schema, serialize_record_batch  # pyright: ignore[reportAttributeAccessIssue]

from ....schemas.broker import RegistrySettings
from ....schemas.messages import CountedSample
from ...schema_registry import HEADER_BYTES, SchemaRegistry
from ..json_columns import pc

_TIME = {"type": "long", "logicalType": "timestamp-micros"}
# A later release may only append to these, since a follower reads them without asking the registry.
_REQUIRED = {"tick": _TIME, "region_id": "string", "leader_id": "string", "value": "double", "sampled_at": _TIME}
_REQUIRED |= {"size": "long", "regions": "long"}
_OPTIONAL = dict.fromkeys(("mean", "std", "min", "max", "max_error", "lat", "lon", "x", "y"), "double")
_OPTIONAL |= dict.fromkeys(("signal", "unit"), "string")

SCHEMA = {
    "type": "record",
    "name": "Sample",
    "namespace": "spacefluid",
    "doc": CountedSample.__doc__,
    "fields": [{"name": name, "type": kind} for name, kind in _REQUIRED.items()]
    + [{"name": name, "type": ["null", kind], "default": None} for name, kind in _OPTIONAL.items()],
}


class AvroSamples:
    def __init__(self, settings: RegistrySettings, topic: str) -> None:
        self._registry, self._topic, self._text = SchemaRegistry(settings), topic, json.dumps(SCHEMA)
        self._columns = avro_to_arrow_schema(self._text)
        self._header: bytes | None = None

    def converted(self, outbox: pa.Table) -> pa.Table:
        """The same rows, with the samples topic's values as Avro."""
        values = outbox["value"].combine_chunks()
        chosen = pc.equal(outbox["topic"], self._topic).combine_chunks()
        if not chosen.true_count:
            return outbox
        self._header = self._header or b"\0" + self._registry.register(f"{self._topic}-value", self._text).to_bytes(4)
        lines = pa.LargeListArray.from_arrays([0, chosen.true_count], values.filter(chosen))
        text = pc.binary_join(lines, pa.scalar(b"\n", pa.large_binary()))[0].as_buffer()
        zoned = [f.with_type(pa.timestamp("us", "UTC")) if pa.types.is_timestamp(f.type) else f for f in self._columns]
        options = pyarrow.json.ParseOptions(explicit_schema=pa.schema(zoned), unexpected_field_behavior="ignore")
        rows = pyarrow.json.read_json(pa.BufferReader(text), parse_options=options).cast(self._columns)
        bodies = pa.concat_arrays(serialize_record_batch(rows.combine_chunks().to_batches()[0], self._text, 1))
        framed = pc.binary_join_element_wise(self._header, bodies, b"").cast(pa.large_binary())
        return outbox.set_column(
            outbox.column_names.index("value"), "value", pc.replace_with_mask(values, chosen, framed)
        )


def sample_fields(value: bytes) -> Any:
    """None if it is no sample."""
    try:
        return fastavro.schemaless_reader(io.BytesIO(value[HEADER_BYTES:]), _parsed())
    except (EOFError, StopIteration, ValueError, LookupError, ArithmeticError, MemoryError):
        return None


@cache
def _parsed() -> Any:
    return fastavro.parse_schema(SCHEMA)
