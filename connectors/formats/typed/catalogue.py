"""Finds each message's schema: in --schema-file, or in the registry by its header.

Confluent's header is a zero byte and the schema's id in four. Protobuf then has the places of the message in its file,
as a count and that many zigzag varints; a count of 0 stands for the first message.
"""

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from ....sampler.readings.buffers import Indices, bytes_of, pc, take
from ....schemas.broker import RegistrySettings
from ....schemas.conventions import Refusal
from ....schemas.errors import InputError, SpacefluidError
from ....schemas.limits import MESSAGE_BYTES
from ...schema_registry import HEADER_BYTES, SchemaRegistry, patiently
from .avro import AvroSchema
from .protobuf import ProtoFile
from .schema import Schema, trusted_rows

_LONGEST_PLACES = 32
_SECONDS_UNKNOWN = 10
_MOST_REMEMBERED = 10_000

# What is to be done with some messages' bodies.
Fate = Schema | Refusal | Literal["json"]


class Catalogue:
    def __init__(self, settings: RegistrySettings, *, patient: bool) -> None:
        """A patient one waits for a registry that is away."""
        self._patient = patient
        file = settings.schema_file
        self._local = file and _stored(file, settings.schema_message)
        self._registry = None if file else SchemaRegistry(settings)
        self._by_id: dict[int, AvroSchema | ProtoFile | Literal["json"]] = {}
        self._by_header: dict[bytes, Schema] = {}
        self._unknown_at: dict[int, float] = {}

    def sort(self, messages: pa.Array) -> Iterator[tuple[Fate, Indices, pa.Array]]:
        """Each message once, in groups: their fate, their places in the batch, and their bodies."""
        data, bounds = bytes_of(messages)
        sizes = np.diff(bounds)
        fitting = (sizes > 0) & (sizes <= MESSAGE_BYTES)
        framed = fitting & (sizes >= HEADER_BYTES)
        framed[framed] = data[bounds[:-1][framed]] == 0
        if isinstance(self._local, AvroSchema):
            # Bare Avro can start with a zero too, so there the rest must fit the schema.
            framed[framed] = self._fit(self._local, take(messages, np.flatnonzero(framed)))
        unframed: list[tuple[Fate, np.ndarray]] = [("json", ~fitting), (self._local or "json", fitting & ~framed)]
        for fate, chosen in unframed:
            if len(rows := np.flatnonzero(chosen)):
                yield fate, rows, take(messages, rows)
        for header, rows, whole in _by_start(messages, np.flatnonzero(framed), HEADER_BYTES):
            found, bodies = self._local or self._registered(int.from_bytes(header[1:])), _after(whole, HEADER_BYTES)
            if isinstance(found, ProtoFile) or (self._local and not isinstance(found, AvroSchema)):
                yield from self._by_places(found, header, rows, bodies)
            else:
                yield found, rows, bodies

    def _fit(self, schema: AvroSchema, messages: pa.Array) -> np.ndarray:
        bodies, fits = _after(messages, HEADER_BYTES), np.zeros(len(messages), bool)
        fits[trusted_rows(schema, bodies)[0]] = True
        for row in np.flatnonzero(~fits):
            with suppress(ValueError):
                schema.document(bodies[row].as_py())
                fits[row] = True
        return fits

    def _by_places(
        self, file: Any, header: bytes, rows: Indices, bodies: pa.Array
    ) -> Iterator[tuple[Fate, Indices, pa.Array]]:
        lengths = _lengths_of_places(bodies)
        for length in np.unique(lengths).tolist():
            for places, chosen, whole in _by_start(bodies, np.flatnonzero(lengths == length), length):
                schema = (self._local or self._message(file, header + places)) if length else None
                fate = schema or Refusal("malformed", "its header names no message of its schema")
                yield fate, rows[chosen], _after(whole, length)

    def _message(self, file: ProtoFile, header: bytes) -> Schema | None:
        if header not in self._by_header and (schema := file.at(_indexes(header[HEADER_BYTES:]))):
            self._by_header[header] = schema
        return self._by_header.get(header)

    def _registered(self, schema_id: int) -> AvroSchema | ProtoFile | Literal["json"] | Refusal:
        assert self._registry
        if schema_id in self._by_id:
            return self._by_id[schema_id]
        if time.monotonic() > self._unknown_at.get(schema_id, 0):
            # Ids are signed, and a registry answers a greater one with an error.
            ask = partial(self._registry.schema, schema_id)
            if found := schema_id < 2**31 and (patiently(ask) if self._patient else ask()):
                try:
                    read = {"AVRO": AvroSchema, "PROTOBUF": ProtoFile.registered}.get(found.kind)
                    self._by_id[schema_id] = read(found.text, found.references) if read else "json"
                except ValueError as error:
                    raise SpacefluidError(
                        f"Schema {schema_id} of {self._registry.url} cannot be used: {error}. "
                        "No reading is lost; --schema-file can stand in for it."
                    ) from None
                return self._by_id[schema_id]
            if len(self._unknown_at) > _MOST_REMEMBERED:
                self._unknown_at.clear()
            self._unknown_at[schema_id] = time.monotonic() + _SECONDS_UNKNOWN
        return Refusal("malformed", f"it names schema {schema_id}, which the registry does not have")


def _stored(path: Path, message: str | None) -> Schema:
    try:
        content = path.read_bytes()
        if path.suffix.lower() in (".avsc", ".json"):
            return AvroSchema(content.decode(json.detect_encoding(content)), {})
        return ProtoFile.stored(path).named(message)
    except (OSError, ValueError) as error:
        raise InputError(f"--schema-file {path} cannot be used: {getattr(error, 'strerror', error)}.") from None


def _after(messages: pa.Array, length: int) -> pa.Array:
    return pc.binary_replace_slice(messages, 0, length, b"")


def _by_start(messages: pa.Array, rows: Indices, length: int) -> Iterator[tuple[bytes, Indices, pa.Array]]:
    """These rows, grouped by their first bytes."""
    if not len(rows):
        return
    chosen = messages if len(rows) == len(messages) else take(messages, rows)
    starts = pc.binary_slice(chosen, 0, length).dictionary_encode()
    if len(starts.dictionary) == 1:
        yield starts.dictionary[0].as_py(), rows, chosen
        return
    codes = starts.indices.to_numpy()
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for start, group in zip(starts.dictionary.to_pylist(), groups, strict=True):
        yield start, rows[group], take(chosen, group)


def _lengths_of_places(bodies: pa.Array) -> np.ndarray:
    """0 where they are cut off or absurd."""
    data, bounds = bytes_of(bodies)
    starts, ends = bounds[:-1], bounds[1:]
    data = np.append(data, np.zeros(_LONGEST_PLACES + 1, np.uint8))
    left, at = (data[starts].astype(np.int32) + 1) // 2, starts + 1
    for _ in range(_LONGEST_PLACES):
        if not (going := left > 0).any():
            break
        left, at = left - (going & (data[at] < 0x80)), at + going
    return np.where((left == 0) & (at <= ends), at - starts, 0)


def _indexes(places: bytes) -> list[int]:
    indexes, number, shift = [], 0, 0
    for byte in places[1:]:
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            indexes.append(number >> 1 ^ -(number & 1))
            number = shift = 0
    return indexes or [0]
