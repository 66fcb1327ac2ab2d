"""Kafka's record format to and from Arrow columns, in compiled kernels.

kafka-python builds Python objects for every record, which costs far more than all else that the service does with
it. So it keeps the network, batch headers, checksums and compression, and the records inside a batch come here.
Each is a run of zigzag varints and bytes (https://kafka.apache.org/documentation/#record):

    length, attributes (one byte), timestamp delta, offset delta, key length, key, value length, value, headers

The headers are a count, and for each a name and a value with their lengths. A length of -1 stands for null.
Every length is checked against the batch before it is used.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ....sampler.compiled import kernel, subkernel
from ....schemas.records import Header

_Bytes = NDArray[np.uint8]
_Ints = NDArray[np.int64]
# A large binary column's bytes, and each row's start and length.
_Parts = tuple[_Bytes, _Ints, _Ints]
# The most that a record adds to its key and value: five varints, its attributes and its count of headers.
_OVERHEAD = 24
_SMALLEST_RECORD = 7


class Batch(NamedTuple):
    """The uncompressed records of one batch. With `appended`, the broker gave all of them the one timestamp."""

    body: bytes | memoryview
    records: int
    base_offset: int
    base_timestamp: int
    appended: bool


def decode(batches: list[Batch]) -> tuple[_Ints, _Ints, pa.Array, pa.Array, dict[str, pa.Array]]:
    """Offsets, timestamps, keys, values and headers. Raises ValueError if a batch is damaged."""
    if any(not 0 <= batch.records * _SMALLEST_RECORD <= len(batch.body) for batch in batches):
        raise ValueError("a batch claims more records than it can hold")
    data = np.frombuffer(b"".join(batch.body for batch in batches), np.uint8)
    if len(data) >= 2**31:
        raise ValueError("a batch unpacks to more than 2 GiB")
    layout = np.array([(len(batch.body), *batch[1:]) for batch in batches], np.int64)
    fields = np.empty((8, layout[:, 1].sum()), np.int64)
    if not _locate(data, layout, fields):
        raise ValueError("a record does not fit its batch")
    headers, found = {}, np.empty((2, fields.shape[1]), np.int64)
    # Without headers, a record ends in one byte: their count.
    for name in Header if fields[7].max(initial=0) > 1 else ():
        if _find_header(data, fields[6], fields[7], np.frombuffer(name.encode(), np.uint8), found):
            headers[name] = _column(data, *found)
    return fields[0].copy(), fields[1].copy(), _column(data, *fields[2:4]), _column(data, *fields[4:6]), headers


def encode(keys: pa.Array, values: pa.Array, rows: _Ints, batch_bytes: int) -> Iterator[tuple[memoryview, int]]:
    """These rows as batch bodies with their counts. Only a batch of one record can pass `batch_bytes`."""
    key_parts, value_parts = _parts(keys), _parts(values)
    sizes = np.maximum(key_parts[2][rows], 0) + np.maximum(value_parts[2][rows], 0) + _OVERHEAD
    totals = np.concatenate(([0], np.cumsum(sizes)))
    first = 0
    while first < len(rows):
        last = max(int(np.searchsorted(totals, totals[first] + batch_bytes, side="right")) - 1, first + 1)
        body = np.empty(totals[last] - totals[first], np.uint8)
        yield body[: _write(key_parts, value_parts, rows[first:last], body)].data, last - first
        first = last


def place(keys: pa.Array, partitions: int, without_key: int) -> _Ints:
    """Each key's partition, as the Java client chooses it."""
    places = np.empty(len(keys), np.int64)
    _place(*_parts(keys), partitions, without_key, places)
    return places


def _parts(column: pa.Array) -> _Parts:
    _, offsets, data = column.buffers()
    starts = np.frombuffer(offsets, np.int64)[column.offset : column.offset + len(column) + 1].copy()
    lengths = np.diff(starts)
    if column.null_count:
        lengths[column.is_null().to_numpy(zero_copy_only=False)] = -1
    content = np.frombuffer(data or b"", np.uint8)
    # One type of array, so that each kernel is compiled once.
    content.flags.writeable = False
    return content, starts, lengths


def _column(data: _Bytes, starts: _Ints, lengths: _Ints) -> pa.Array:
    content, offsets = np.empty(np.maximum(lengths, 0).sum(), np.uint8), np.empty(len(starts) + 1, np.int32)
    _gather(data, starts, lengths, content, offsets)
    valid = pa.py_buffer(np.packbits(lengths >= 0, bitorder="little")) if lengths.min(initial=0) < 0 else None
    return pa.Array.from_buffers(pa.binary(), len(starts), [valid, pa.py_buffer(offsets), pa.py_buffer(content)])


@subkernel
def _read_varint(data: _Bytes, at: int, end: int) -> tuple[int, int]:
    """The number and the place after it, which is past `end` if it is cut off."""
    bits, shift = np.uint64(0), 0
    while at < end and shift < 64:
        byte = data[at]
        at += 1
        bits |= np.uint64(byte & 0x7F) << np.uint64(shift)
        if byte < 0x80:
            return int(np.int64(bits >> np.uint64(1)) ^ -np.int64(bits & np.uint64(1))), at
        shift += 7
    return 0, end + 1


@kernel
def _locate(data: _Bytes, layout: _Ints, fields: _Ints) -> bool:
    at = row = 0
    for batch in range(len(layout)):
        batch_end = at + layout[batch, 0]
        for _ in range(layout[batch, 1]):
            length, at = _read_varint(data, at, batch_end)
            if length < 0 or length > batch_end - at:
                return False
            end = at + length
            time_delta, at = _read_varint(data, at + 1, end)
            offset_delta, at = _read_varint(data, at, end)
            fields[0, row] = layout[batch, 2] + offset_delta
            fields[1, row] = layout[batch, 3] + (0 if layout[batch, 4] else time_delta)
            for field in (2, 4):
                length, at = _read_varint(data, at, end)
                if max(length, 0) > end - at:
                    return False
                fields[field, row], fields[field + 1, row] = at, length
                at += max(length, 0)
            fields[6, row], fields[7, row] = at, end - at
            at = end
            row += 1
        if at != batch_end:
            return False
    return True


@kernel
def _find_header(data: _Bytes, starts: _Ints, lengths: _Ints, name: _Bytes, found: _Ints) -> bool:
    """Writes the start and length of each record's value, and says whether any has one."""
    any_found = False
    for row in range(len(starts)):
        end = starts[row] + lengths[row]
        found[0, row], found[1, row] = 0, -1
        count, at = _read_varint(data, starts[row], end)
        for _ in range(count):
            size, first = _read_varint(data, at, end)
            if size < 0 or size > end - first:
                break
            length, at = _read_varint(data, first + size, end)
            if max(length, 0) > end - at:
                break
            same = 0
            while size == len(name) and same < size and data[first + same] == name[same]:
                same += 1
            if same == len(name):
                found[0, row], found[1, row], any_found = at, length, True
            at += max(length, 0)
    return any_found


@subkernel
def _copy(source: _Bytes, start: int, length: int, target: _Bytes, at: int) -> int:
    # Slices let the loop be vectorised: their indices cannot be negative.
    length = max(length, 0)
    part, room = source[start : start + length], target[at : at + length]
    for index in range(length):
        room[index] = part[index]
    return at + length


@kernel
def _gather(data: _Bytes, starts: _Ints, lengths: _Ints, content: _Bytes, offsets: NDArray[np.int32]) -> None:
    offsets[0] = at = np.int64(0)
    for row in range(len(starts)):
        offsets[row + 1] = at = _copy(data, starts[row], lengths[row], content, int(at))


@subkernel
def _varint_size(number: int) -> int:
    bits, size = (number << 1) ^ (number >> 63), 1
    while bits >= 0x80:
        bits >>= 7
        size += 1
    return size


@subkernel
def _write_varint(number: int, body: _Bytes, at: int) -> int:
    bits = (number << 1) ^ (number >> 63)
    while bits >= 0x80:
        body[at] = bits & 0x7F | 0x80
        bits >>= 7
        at += 1
    body[at] = bits
    return at + 1


@kernel
def _write(key_parts: _Parts, value_parts: _Parts, rows: _Ints, body: _Bytes) -> int:
    (keys, key_starts, key_lengths), (values, value_starts, value_lengths) = key_parts, value_parts
    at = len(body) * 0  # Not a literal, for which numba would compile each callee again.
    for index in range(len(rows)):
        row = int(rows[index])
        key, value = key_lengths[row], value_lengths[row]
        length = 3 + _varint_size(index) + _varint_size(key) + max(key, 0) + _varint_size(value) + max(value, 0)
        at = _write_varint(length, body, at)
        body[at] = body[at + 1] = 0  # No attributes, and the batch's own timestamp.
        at = _write_varint(index, body, at + 2)
        at = _copy(keys, key_starts[row], key, body, _write_varint(key, body, at))
        at = _copy(values, value_starts[row], value, body, _write_varint(value, body, at))
        body[at] = 0  # No headers.
        at += 1
    return at


@kernel
def _place(keys: _Bytes, starts: _Ints, lengths: _Ints, partitions: int, without_key: int, places: _Ints) -> None:
    """32-bit MurmurHash2, with Kafka's seed."""
    mix, mask = 0x5BD1E995, 0xFFFFFFFF
    for row in range(len(lengths)):
        at, left = starts[row], lengths[row]
        state = 0x9747B28C ^ left
        while left > 0:
            word = 0
            for byte in range(min(left, 4)):
                word |= int(keys[at + byte]) << 8 * byte
            if left >= 4:
                word = word * mix & mask
                state = (state * mix ^ (word ^ word >> 24) * mix) & mask
            else:
                state = (state ^ word) * mix & mask
            at, left = at + 4, left - 4
        state = (state ^ state >> 13) * mix & mask
        places[row] = ((state ^ state >> 15) & 0x7FFFFFFF) % partitions if lengths[row] >= 0 else without_key
