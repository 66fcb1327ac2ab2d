"""Moves between Arrow's columns of text and the bytes beneath them, with no Python per item."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute
from numpy.typing import NDArray

# Its functions are made at import, where a type checker cannot see them.
pc: Any = pyarrow.compute

Indices = NDArray[np.intp]
Bytes = NDArray[np.uint8]


def bytes_of(texts: pa.Array) -> tuple[Bytes, NDArray[np.int32]]:
    """The items' bytes end to end, and the place where each starts and the last ends."""
    _, offsets, data = texts.buffers()
    if not len(texts) or data is None:
        return np.empty(0, np.uint8), np.zeros(len(texts) + 1, np.int32)
    bounds = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    return np.frombuffer(data, np.uint8)[bounds[0] : bounds[-1]], bounds - bounds[0]


def cut(data: Bytes | bytes, starts: NDArray[Any], ends: NDArray[Any]) -> pa.Array:
    """A binary column of data[start:end] for each pair."""
    # Every other item of this column is wanted. Those between are never read, so the pairs may come in any order.
    bounds = np.empty(2 * len(starts) + 2, np.int32)
    bounds[0], bounds[1:-1:2], bounds[2::2], bounds[-1] = 0, starts, ends, len(data)
    spans = pa.Array.from_buffers(pa.binary(), len(bounds) - 1, [None, pa.py_buffer(bounds), pa.py_buffer(data)])
    return take(spans, np.arange(1, len(bounds) - 1, 2))


def shortened(texts: pa.Array, most: int) -> pa.Array:
    return texts if np.diff(bytes_of(texts)[1]).max(initial=0) <= most else pc.binary_slice(texts, 0, most)


def index_of(wanted: pa.Array | pa.ChunkedArray, known: pa.Array | pa.ChunkedArray) -> NDArray[np.int32]:
    """Where each wanted text stands among the known ones, or -1."""
    return np.asarray(pc.index_in(wanted, known).fill_null(-1))


def take(column: pa.Array, rows: NDArray[Any]) -> pa.Array:
    return pc.take(column, from_numpy(rows.astype(np.int64, copy=False)))


def from_numpy(numbers: NDArray[Any]) -> pa.Array:
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(numbers.dtype), len(numbers), [None, pa.py_buffer(np.ascontiguousarray(numbers))]
    )


def line_spans(block: bytes) -> tuple[Indices, Indices]:
    ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))
    return np.append(0, ends + 1)[:-1], ends


def matches(texts: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Which items fit the RE2 pattern whole. In a binary column it is matched byte by byte."""
    return as_mask(pc.match_substring_regex(texts, rf"\A(?:{pattern})\z"))


def as_mask(flags: pa.Array) -> NDArray[np.bool_]:
    return (flags.fill_null(False) if flags.null_count else flags).to_numpy(zero_copy_only=False)


def literal(text: bytes) -> str:
    """An RE2 pattern for these bytes of a binary column."""
    return "".join(f"\\x{byte:02x}" for byte in text)


def trim(texts: pa.Array, characters: bytes) -> pa.Array:
    return pc.ascii_trim(texts.view(pa.string()), characters).view(texts.type)


def as_strings(column: pa.Array) -> pa.Array:
    """Any column as text, with nulls kept."""
    if column.type == pa.string():
        return column
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        items = column.to_pylist()
        texts = (item.decode(errors="replace") if isinstance(item, bytes) else item and str(item) for item in items)
        return pa.array([text or None for text in texts], pa.string())


def distinct(column: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    """The different items, null among them, and which of them each row holds."""
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    return encoded.dictionary, encoded.indices.to_numpy()


def different_texts(column: pa.Array) -> pa.Array:
    return pc.unique(as_strings(column)).drop_null()
