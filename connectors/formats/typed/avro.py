"""Avro: whole batches through pyruhvro, and through fastavro whatever that cannot take.

Each library gets the writer's schema in a form of its own, which describes the same bytes and which it cannot fail on.
"""

import io
import json
import uuid
from collections.abc import Callable
from contextlib import suppress
from datetime import date, timedelta
from itertools import count
from typing import Any

import fastavro
import numpy as np
import pyarrow as pa
from fastavro.read import LOGICAL_READERS
from numpy.typing import NDArray
from pyruhvro import deserialize_array  # pyright: ignore[reportAttributeAccessIssue]

from ....sampler.readings.buffers import pc
from .schema import MOST_COLUMNS, Instant, decimal_text, shortest

# pyruhvro does not notice bytes that are left over. So each message is followed by this number, which is read back
# only if the message ends where its schema does.
_END, _END_BYTES = -(2**62), b"\xff" * 8 + b"\x7f"
_PLAIN = ("null", "boolean", "int", "long", "float", "double", "string")
_INNER = {"items", "values"}
_IN_COLUMNS = ("long-timestamp-millis", "long-timestamp-micros", "int-date")
# fastavro's compiled reader overflows the stack on a message that nests deeply enough.
_DEEPEST = 64


def _day(days: int, _: Any) -> str:
    with suppress(OverflowError):
        return (date(1970, 1, 1) + timedelta(days)).isoformat()
    return f"{days} days since 1970"


# By type and logical type; any other logical type is ignored. fastavro's own readers know too few, and fail a whole
# message over one value, even in a field that is not used.
_MEANINGS: dict[str, Callable[[Any, Any], Any]] = {
    "float-": lambda number, _: shortest(number),
    "int-date": _day,
    "long-timestamp-millis": lambda time, _: Instant(time * 1000),
    "long-timestamp-micros": lambda time, _: Instant(time),
    "long-timestamp-nanos": lambda time, _: Instant(time // 1000),
    "long-local-timestamp-millis": lambda time, _: Instant(time * 1000).on_the_clock(),
    "long-local-timestamp-micros": lambda time, _: Instant(time).on_the_clock(),
    "long-local-timestamp-nanos": lambda time, _: Instant(time // 1000).on_the_clock(),
    "bytes-decimal": lambda digits, schema: decimal_text(digits, schema.get("scale", 0)),
    "fixed-decimal": lambda digits, schema: decimal_text(digits, schema.get("scale", 0)),
    "fixed-uuid": lambda raw, _: str(uuid.UUID(bytes=raw)) if len(raw) == 16 else raw,
}


def _read_by_meaning(value: Any, schema: Any, _: Any) -> Any:
    return _MEANINGS[schema["meaning"]](value, schema)


LOGICAL_READERS.update({f"{meaning.partition('-')[0]}-spacefluid": _read_by_meaning for meaning in _MEANINGS})


class _NotForColumns(Exception):
    """pyruhvro panics on such a type, or would lose its meaning."""


class AvroSchema:
    hides_absence = False

    def __init__(self, text: str, references: dict[str, str]) -> None:
        self._named: dict[str, Any] = {}
        self._numbers = count()
        try:
            sources = (_with_meanings(json.loads(source)) for source in (*references.values(), text))
            *_, parsed = (fastavro.parse_schema(source, self._named) for source in sources)
            self._for_documents = fastavro.parse_schema(_record("Wrapped", body=self._unrolled(parsed, 0, set())))
        except Exception as error:  # fastavro has no one class for them.
            raise ValueError(f"it is no Avro schema ({error})") from None
        try:
            self._for_columns = json.dumps(_record("Wrapped", body=self._inlined(parsed, ()), end="long"))
            self.row_type = self.rows(pa.array([], pa.binary()))[0].type
        except (_NotForColumns, ValueError):
            self.row_type = None

    def rows(self, bodies: pa.Array) -> tuple[pa.Array, NDArray[np.bool_]]:
        ended = pc.binary_join_element_wise(bodies, _END_BYTES, b"")
        batch = deserialize_array(ended.to_numpy(zero_copy_only=False).tolist(), self._for_columns)
        batch.validate(full=True)
        return batch["body"], batch["end"].to_numpy() == _END

    def document(self, body: bytes) -> Any:
        stream = io.BytesIO(body)
        try:
            wrapped: Any = fastavro.schemaless_reader(stream, self._for_documents)
        except (EOFError, StopIteration):
            raise ValueError("it is cut off") from None
        except (LookupError, ArithmeticError, MemoryError, OSError) as error:
            raise ValueError(str(error) or type(error).__name__) from None
        if left := len(body) - stream.tell():
            raise ValueError(f"it has {left:,} bytes too many")
        return wrapped["body"]

    def _unrolled(self, schema: Any, depth: int, defined: set[str]) -> Any:
        """With a copy of each named type for each depth, so that it has an end."""
        if isinstance(schema, list):
            return [self._unrolled(branch, depth, defined) for branch in schema]
        if isinstance(schema, str):
            return self._unrolled(self._named[schema], depth, defined) if schema in self._named else schema
        if "name" not in schema:
            return schema | {key: self._unrolled(schema[key], depth, defined) for key in schema.keys() & _INNER}
        if (name := f"at{depth}.{schema['name']}") in defined:
            return name
        defined.add(name)
        if "fields" not in schema:
            return schema | {"name": name}
        if depth == _DEEPEST:
            # No bytes fit this.
            return {"type": "enum", "name": name, "symbols": []}
        return _record(
            name, **{one["name"]: self._unrolled(one["type"], depth + 1, defined) for one in schema["fields"]}
        )

    def _inlined(self, schema: Any, within: tuple[str, ...]) -> Any:
        """With no reference to a named type."""
        if (number := next(self._numbers)) > MOST_COLUMNS:
            raise _NotForColumns
        if isinstance(schema, list):
            return [self._inlined(branch, within) for branch in schema]
        schema = {"type": schema} if isinstance(schema, str) else schema
        kind, meaning = schema["type"], schema.get("meaning")
        if meaning in _IN_COLUMNS:
            return {"type": kind, "logicalType": meaning.partition("-")[2]}
        # A count of nanoseconds is known by its size.
        if kind in _PLAIN and meaning in (None, "float-", "long-timestamp-nanos"):
            return kind
        if kind in self._named:
            return self._inlined(self._named[kind], within)
        if kind in ("array", "map"):
            return {"type": kind} | {key: self._inlined(schema[key], within) for key in schema.keys() & _INNER}
        if kind == "enum":
            return {"type": kind, "name": f"T{number}", "symbols": schema["symbols"]}
        if not schema.get("fields") or schema["name"] in within:
            raise _NotForColumns
        inner = (*within, schema["name"])
        return _record(f"T{number}", **{one["name"]: self._inlined(one["type"], inner) for one in schema["fields"]})


def _record(name: str, /, **fields: Any) -> dict[str, Any]:
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def _with_meanings(schema: Any) -> Any:
    """Only what bears on reading. Registries accept defaults and logical types that fastavro does not."""
    if isinstance(schema, list):
        return list(map(_with_meanings, schema))
    schema = {"type": schema} if isinstance(schema, str) else schema
    if not isinstance(kind := schema["type"], str):
        return _with_meanings(kind)
    kept = {key: _with_meanings(schema[key]) for key in schema.keys() & _INNER}
    if kind in ("record", "error", "enum", "fixed"):
        kept |= {key: schema[key] for key in schema.keys() & {"name", "namespace", "symbols", "size"}}
    if kind in ("record", "error"):
        kept["fields"] = [{"name": one["name"], "type": _with_meanings(one["type"])} for one in schema["fields"]]
    meaning = f"{kind}-{'' if kind == 'float' else schema.get('logicalType')}"
    if meaning in _MEANINGS and isinstance(scale := schema.get("scale", 0), int):
        kept |= {"logicalType": "spacefluid", "meaning": meaning, "scale": scale}
    return kept | {"type": kind} if kept else kind
