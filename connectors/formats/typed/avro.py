"""Avro: whole batches through pyruhvro, and through fastavro whatever that cannot take."""

import io
import json
from itertools import count
from typing import Any

import fastavro
import numpy as np
import pyarrow as pa
from fastavro import _read_py
from fastavro.read import LOGICAL_READERS
from numpy.typing import NDArray
from pyruhvro import deserialize_array  # pyright: ignore[reportAttributeAccessIssue]

from ....sampler.readings.buffers import pc

# pyruhvro does not notice bytes that are left over. So each message is followed by this number, which is read back
# only if the message ends where its schema does.
_END, _END_BYTES = -(2**62), b"\xff" * 8 + b"\x7f"
_PLAIN = ("null", "boolean", "int", "long", "float", "double", "string")
_KEPT_LOGICAL = ("timestamp-millis", "timestamp-micros", "date")
# The float nearest to 31.1 is to be 31.1, as it is in a column.
LOGICAL_READERS["float-spacefluid-shortest"] = lambda number, *_: float(str(np.float32(number)))


class _NotForColumns(Exception):
    """pyruhvro panics on such a type."""


class AvroSchema:
    hides_absence = False

    def __init__(self, text: str, references: dict[str, str]) -> None:
        self._named: dict[str, Any] = {}
        try:
            sources = (_with_short_floats(json.loads(source)) for source in (*references.values(), text))
            *_, parsed = (fastavro.parse_schema(source, self._named) for source in sources)
        except Exception as error:  # fastavro has no one class for them.
            raise ValueError(f"it is no Avro schema ({error})") from None
        self._parsed, self._numbers = parsed, count()
        # The compiled reader overflows the stack on a message that nests deeply enough.
        self._read: Any = (_read_py if self._holds_itself(parsed, ()) else fastavro).schemaless_reader
        try:
            fields = [{"name": "body", "type": self._inlined(parsed, ())}, {"name": "end", "type": "long"}]
            self._wrapped = json.dumps({"type": "record", "name": "Wrapped", "fields": fields})
            self.row_type = self.rows(pa.array([], pa.binary()))[0].type
        except (_NotForColumns, ValueError):
            self.row_type = None

    def rows(self, bodies: pa.Array) -> tuple[pa.Array, NDArray[np.bool_]]:
        ended = pc.binary_join_element_wise(bodies, _END_BYTES, b"")
        batch = deserialize_array(ended.to_numpy(zero_copy_only=False).tolist(), self._wrapped)
        batch.validate(full=True)
        return batch["body"], batch["end"].to_numpy() == _END

    def document(self, body: bytes) -> Any:
        stream = io.BytesIO(body)
        try:
            document = self._read(stream, self._parsed)
        except (EOFError, StopIteration):
            raise ValueError("it is cut off") from None
        except (LookupError, ArithmeticError, MemoryError, RecursionError, OSError) as error:
            raise ValueError(str(error) or type(error).__name__) from None
        if left := len(body) - stream.tell():
            raise ValueError(f"it has {left:,} bytes too many")
        return document

    def _holds_itself(self, schema: Any, within: tuple[str, ...]) -> bool:
        if isinstance(schema, str):
            return schema in within or (schema in self._named and self._holds_itself(self._named[schema], within))
        if isinstance(schema, dict):
            within = (*within, schema["name"]) if "fields" in schema else within
            schema = [schema[key] for key in ("type", "fields", "items", "values") if key in schema]
        return any(self._holds_itself(part, within) for part in schema)

    def _inlined(self, schema: Any, within: tuple[str, ...]) -> Any:
        """The same bytes, under a schema that refers to no other."""
        if isinstance(schema, list):
            return [self._inlined(branch, within) for branch in schema]
        schema = {"type": schema} if isinstance(schema, str) else schema
        kind, logical = schema["type"], schema.get("logicalType", "")
        if kind in _PLAIN and not logical.startswith("local-"):
            return {"type": kind, "logicalType": logical} if logical in _KEPT_LOGICAL else kind
        if kind in self._named:
            return self._inlined(self._named[kind], within)
        if kind in ("array", "map"):
            key = "items" if kind == "array" else "values"
            return {"type": kind, key: self._inlined(schema[key], within)}
        name = f"T{next(self._numbers)}"
        if kind == "enum":
            return {"type": kind, "name": name, "symbols": schema["symbols"]}
        if kind != "record" or schema["name"] in within or not schema["fields"]:
            raise _NotForColumns
        inner = (*within, schema["name"])
        fields = [{"name": field["name"], "type": self._inlined(field["type"], inner)} for field in schema["fields"]]
        return {"type": kind, "name": name, "fields": fields}


def _with_short_floats(schema: Any) -> Any:
    if isinstance(schema, list):
        return list(map(_with_short_floats, schema))
    if not isinstance(schema, dict):
        return {"type": "float", "logicalType": "spacefluid-shortest"} if schema == "float" else schema
    if schema.get("type") == "float" and "name" not in schema:
        return _with_short_floats("float")
    # A writer's defaults play no part in reading, and registries accept some that fastavro does not.
    kept = {key: part for key, part in schema.items() if key != "default"}
    return kept | {key: _with_short_floats(kept[key]) for key in kept.keys() & {"type", "fields", "items", "values"}}
