"""Finds each message's schema: in --schema-file, or in the registry by the id that its record gives."""

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa

from ....sampler.readings.buffers import bytes_of
from ....schemas.broker import RegistrySettings
from ....schemas.conventions import Refusal
from ....schemas.errors import InputError, SpacefluidError
from ....schemas.limits import MESSAGE_BYTES
from ....schemas.records import Header
from ...schema_registry import HEADER_BYTES, SchemaId, SchemaRegistry, patiently
from .avro import AvroSchema
from .framing import (
    ID_HEADERS,
    LONG_PREFIX_BYTES,
    Group,
    id_in_header,
    indexes_in,
    lengths_of_indexes,
    lengths_of_names,
)
from .proto_files import ProtoFile
from .schema import Schema, trusted_rows

_SECONDS_UNKNOWN = 10
_MOST_REMEMBERED = 10_000
_NO_MESSAGE = Refusal("malformed", "its header names no message of its schema")

# What is to be done with some messages' bodies.
Fate = Schema | Refusal | Literal["json"]
_Found = AvroSchema | ProtoFile | Refusal | Literal["json"]
_Sorted = Iterator[tuple[Fate, Group]]
_Headers = Mapping[str, pa.Array]


class Catalogue:
    def __init__(self, settings: RegistrySettings, *, patient: bool) -> None:
        """A patient one waits for a registry that is away."""
        self._patient = patient
        self._kind: Literal["globalId", "contentId"] | None = settings.apicurio_id
        file = settings.schema_file
        self._local = file and _stored(file, settings.schema_message)
        self._registry = None if file else SchemaRegistry(settings)
        self._by_id: dict[SchemaId, _Found] = {}
        self._unknown_at: dict[SchemaId, float] = {}

    def sort(self, messages: pa.Array, headers: _Headers) -> _Sorted:
        """Each message once, in groups that have one fate."""
        sizes = np.diff(bytes_of(messages)[1])
        batch, fitting = Group(np.arange(len(messages)), messages), (sizes > 0) & (sizes <= MESSAGE_BYTES)
        groups = [("json", batch.only(~fitting)), *self._by_headers(batch.only(fitting), headers, ID_HEADERS)]
        return ((fate, group) for fate, group in groups if len(group.rows))  # pyright: ignore[reportReturnType]

    def _by_headers(self, batch: Group, headers: _Headers, names: tuple[str, ...]) -> _Sorted:
        if not names:
            yield from self._by_file(self._local, batch) if self._local else self._by_prefix(batch)
            return
        for value, group in batch.by_header(headers, names[0]):
            if value is None:
                yield from self._by_headers(group, headers, names[1:])
                continue
            schema_id, indexes = id_in_header(names[0], value)
            found = self._local or (self._registered(schema_id) if schema_id else None)
            if not isinstance(found, ProtoFile):
                for encoding, part in group.by_header(headers, Header.AVRO_ENCODING):
                    fate = "json" if encoding == b"JSON" else found
                    yield fate or Refusal("malformed", f"its header {names[0]} holds no id of a schema"), part
            elif indexes is not None:
                yield found.at(indexes_in(indexes)) or _NO_MESSAGE, group
            else:
                for schema, unnamed in _by_names(found, group):
                    for name, part in unnamed.by_header(headers, Header.PROTOBUF_TYPE):
                        yield schema or (found.called(name) if name else found.at([0])) or _NO_MESSAGE, part

    def _by_prefix(self, batch: Group) -> _Sorted:
        assert self._registry
        lengths = batch.starting(b"\0", HEADER_BYTES) * HEADER_BYTES
        if self._registry.apicurio:
            lengths[batch.starting(bytes(HEADER_BYTES), LONG_PREFIX_BYTES)] = LONG_PREFIX_BYTES
        for prefix, group in batch.by_start(lengths):
            kind = self._kind or ("globalId" if len(prefix) == LONG_PREFIX_BYTES else "id")
            found = self._registered(SchemaId(kind, int.from_bytes(prefix))) if prefix else "json"
            group = group.after(len(prefix))
            if isinstance(found, ProtoFile):
                yield from _by_messages(found, group)
            else:
                yield found, group

    def _by_file(self, local: AvroSchema | ProtoFile, batch: Group) -> _Sorted:
        """A prefix is passed over."""
        if isinstance(local, ProtoFile):
            # No body starts with a zero, so at most six zeros are Confluent's.
            lengths = batch.starting(b"\0", HEADER_BYTES) * HEADER_BYTES
            lengths[batch.starting(bytes(7), LONG_PREFIX_BYTES)] = LONG_PREFIX_BYTES
            yield local.at([0]) or _NO_MESSAGE, batch.only(lengths == 0)
            for length in (HEADER_BYTES, LONG_PREFIX_BYTES):
                yield from _by_messages(local, batch.only(lengths == length).after(length))
            return
        # Bare Avro can start with a zero too, so there the rest must fit the schema.
        for start, length in (bytes(7), LONG_PREFIX_BYTES), (b"\0", HEADER_BYTES):
            framed = batch.starting(start, length)
            framed[framed] = _fit(local, batch.only(framed).after(length).bodies)
            yield local, batch.only(framed).after(length)
            batch = batch.only(~framed)
        yield local, batch

    def _registered(self, schema_id: SchemaId) -> _Found:
        assert self._registry
        if schema_id in self._by_id:
            return self._by_id[schema_id]
        if time.monotonic() > self._unknown_at.get(schema_id, 0):
            ask = partial(self._registry.schema, schema_id)
            if found := patiently(ask) if self._patient else ask():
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


def _by_names(file: ProtoFile, batch: Group) -> Iterator[tuple[Schema | None, Group]]:
    """None for those that do not start with the name of one of the file's messages."""
    for start, group in batch.by_start(lengths_of_names(batch.bodies)):
        schema = file.called(start[3:])
        yield schema, group.after(len(start)) if schema else group


def _by_messages(file: ProtoFile, batch: Group) -> _Sorted:
    for schema, unnamed in _by_names(file, batch):
        if schema:
            yield schema, unnamed
            continue
        for start, group in unnamed.by_start(lengths_of_indexes(unnamed.bodies)):
            yield (start and file.at(indexes_in(start))) or _NO_MESSAGE, group.after(len(start))


def _fit(schema: AvroSchema, bodies: pa.Array) -> np.ndarray:
    fits = np.zeros(len(bodies), bool)
    fits[trusted_rows(schema, bodies)[0]] = True
    for row in np.flatnonzero(~fits):
        with suppress(ValueError):
            schema.document(bodies[row].as_py())
            fits[row] = True
    return fits


def _stored(path: Path, message: str | None) -> AvroSchema | ProtoFile:
    try:
        content = path.read_bytes()
        if path.suffix.lower() in (".avsc", ".json"):
            return AvroSchema(content.decode(json.detect_encoding(content)), {})
        return ProtoFile.stored(path, message)
    except (OSError, ValueError) as error:
        raise InputError(f"--schema-file {path} cannot be used: {getattr(error, 'strerror', error)}.") from None
