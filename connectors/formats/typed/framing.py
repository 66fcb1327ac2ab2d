"""How a record names its schema, with no registry in sight.

Confluent's prefix is a zero byte and the schema's id in four. Apicurio's has an id of eight, so that its first five
bytes are zero. Either serializer can put the id into a header of the record instead.

Protobuf must also name a message of the schema's file. Confluent gives its indexes, as a count and that many zigzag
varints, where a count of 0 stands for the first message. Apicurio gives its name, in a header or before the body.
"""

import uuid
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....sampler.readings.buffers import Indices, bytes_of, distinct, pc, take
from ....schemas.records import Header
from ...schema_registry import HEADER_BYTES, SchemaId

LONG_PREFIX_BYTES = 9
ID_HEADERS = Header.CONFLUENT_ID, Header.GLOBAL_ID, Header.CONTENT_ID
_LONGEST_INDEXES = 32


class Group(NamedTuple):
    # The places of some messages in their batch, and what is left of them.
    rows: Indices
    bodies: pa.Array

    def only(self, chosen: np.ndarray) -> "Group":
        """By a mask, or by rising places."""
        chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return self if len(chosen) == len(self.rows) else Group(self.rows[chosen], take(self.bodies, chosen))

    def after(self, length: int) -> "Group":
        return Group(self.rows, pc.binary_replace_slice(self.bodies, 0, length, b""))

    def by(self, column: pa.Array) -> Iterator[tuple[bytes | None, "Group"]]:
        values, codes = distinct(column)
        if len(values) == 1:
            yield values[0].as_py(), self
        elif len(values):
            parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
            yield from zip(values.to_pylist(), map(self.only, parts), strict=True)

    def by_header(self, headers: Mapping[str, pa.Array], name: str) -> Iterator[tuple[bytes | None, "Group"]]:
        return self.by(take(headers[name], self.rows)) if name in headers else iter([(None, self)])

    def by_start(self, lengths: int | np.ndarray) -> Iterator[tuple[bytes, "Group"]]:
        """The groups keep their first bytes."""
        for length in np.flatnonzero(np.bincount(np.atleast_1d(lengths))).tolist():
            same = self if isinstance(lengths, int) else self.only(lengths == length)
            for start, group in same.by(pc.binary_slice(same.bodies, 0, length)):
                yield start or b"", group

    def starting(self, start: bytes, length: int) -> np.ndarray:
        """Which of them have that start, and at least that length."""
        found = pc.and_(pc.starts_with(self.bodies, start), pc.greater_equal(pc.binary_length(self.bodies), length))
        return found.to_numpy(zero_copy_only=False)


def id_in_header(name: str, value: bytes) -> tuple[SchemaId | None, bytes | None]:
    """None if it is garbled. Confluent's header goes on with Protobuf's indexes."""
    if name != Header.CONFLUENT_ID:
        kind = "globalId" if name == Header.GLOBAL_ID else "contentId"
        return SchemaId(kind, int.from_bytes(value)) if len(value) in (4, 8) else None, None
    if value[:1] == b"\1" and len(value) > 16:
        return SchemaId("guid", uuid.UUID(bytes=value[1:17]).int), value[17:]
    whole = value[:1] == b"\0" and len(value) >= HEADER_BYTES
    return SchemaId("id", int.from_bytes(value[1:HEADER_BYTES])) if whole else None, value[HEADER_BYTES:]


def lengths_of_names(bodies: pa.Array) -> np.ndarray:
    """Apicurio's name is a message with its length before it, and the text in field 1. 0 where there is none."""
    data, bounds = bytes_of(bodies)
    data, starts = np.append(data, np.zeros(3, np.uint8)), bounds[:-1]
    size = data[starts].astype(np.int32)
    return np.where((data[starts + 1] == 0x0A) & (data[starts + 2] == size - 2) & (size < np.diff(bounds)), size + 1, 0)


def lengths_of_indexes(bodies: pa.Array) -> np.ndarray:
    """0 where they are cut off or absurd."""
    data, bounds = bytes_of(bodies)
    starts, ends = bounds[:-1], bounds[1:]
    data = np.append(data, np.zeros(_LONGEST_INDEXES + 1, np.uint8))
    left, at = (data[starts].astype(np.int32) + 1) // 2, starts + 1
    for _ in range(_LONGEST_INDEXES):
        if not (going := left > 0).any():
            break
        left, at = left - (going & (data[at] < 0x80)), at + going
    return np.where((left == 0) & (at <= ends), at - starts, 0)


def indexes_in(written: bytes) -> list[int]:
    indexes, number, shift = [], 0, 0
    for byte in written[1 : _LONGEST_INDEXES + 1]:
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            indexes.append(number >> 1 ^ -(number & 1))
            number = shift = 0
    return indexes or [0]
