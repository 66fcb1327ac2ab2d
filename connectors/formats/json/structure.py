"""Finds where the items of JSON arrays begin and end, without parsing them, so that a bad item costs only itself.

With escapes blanked out, a byte is inside a string if an odd number of quotes precede it. Outside strings, depth is
a running sum of brackets, and items lie between the commas at depth 1. Both counts start afresh with each text.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ....sampler.readings.buffers import Indices, bytes_of, cut, pc, take, trim
from ....schemas.errors import InputError
from ....schemas.limits import DOCUMENT_BYTES

BLANKS = b" \t\r\n\0"
BLANKS_AND_MARK = BLANKS + b"\xef\xbb\xbf"

_IS_SIGN = bytes(byte in b'[]{},"' for byte in range(256))
_STEP = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], np.int8)


@dataclass(frozen=True)
class _Signs:
    """The brackets and commas outside strings."""

    places: Indices
    characters: NDArray[np.uint8]
    depths_after: NDArray[np.int32]
    owners: Indices


def _signs(data: bytes, bounds: NDArray[np.integer]) -> _Signs:
    if b"\\" in data:
        data = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    places = np.flatnonzero(np.frombuffer(data.translate(_IS_SIGN), bool))
    characters = np.frombuffer(data, np.uint8)[places]
    quotes = characters == ord('"')
    firsts = np.searchsorted(places, bounds)
    inside = np.bitwise_xor.accumulate(quotes)
    left_open = np.append(False, inside)[firsts[:-1]]
    if left_open.any():
        inside ^= np.repeat(left_open, np.diff(firsts))
    outside = np.flatnonzero(~(inside | quotes))
    places, characters = places[outside], characters[outside]
    firsts = np.searchsorted(places, bounds)
    owners = np.repeat(np.arange(len(bounds) - 1), np.diff(firsts))
    depths = np.cumsum(_STEP[characters], dtype=np.int32)
    before = np.append(np.int32(0), depths)[firsts[:-1]]
    return _Signs(places, characters, depths - before[owners] if before.any() else depths, owners)


def nesting(text: bytes) -> int:
    return int(_signs(text, np.array([0, len(text)])).depths_after.max(initial=0))


def split_arrays(texts: pa.Array) -> tuple[pa.Array, Indices, NDArray[np.bool_]]:
    """The items of the texts that are balanced arrays, the text that each came from, and which texts those are."""
    data, bounds = bytes_of(trim(texts, BLANKS_AND_MARK))
    signs = _signs(data.tobytes(), bounds)
    closing = np.flatnonzero(signs.depths_after <= 0)
    owners, places = signs.owners[closing], signs.places[closing]
    balanced = np.zeros(len(texts), bool)
    balanced[owners[(places == bounds[owners + 1] - 1) & (data[places] == ord("]"))]] = True
    balanced &= np.bincount(owners, minlength=len(texts)) == 1
    balanced[balanced] = data[bounds[:-1][balanced]] == ord("[")
    edges = np.flatnonzero(_are_edges(signs) & balanced[signs.owners])
    opens = np.flatnonzero(signs.depths_after[edges] == 1)
    items = trim(cut(data, signs.places[edges[opens]] + 1, signs.places[edges[opens + 1]]), BLANKS)
    owners = signs.owners[edges[opens]]
    filled = np.flatnonzero(np.diff(bytes_of(items)[1]))
    return (items, owners, balanced) if len(filled) == len(items) else (take(items, filled), owners[filled], balanced)


def _are_edges(signs: _Signs) -> NDArray[np.bool_]:
    """The outermost brackets, and the commas directly inside them."""
    return (signs.depths_after == 0) | ((signs.depths_after == 1) & (_STEP[signs.characters] >= 0))


def document_items(pieces: Iterable[bytes], name: str, line: int) -> Iterator[tuple[pa.Array, Indices, Indices]]:
    """Streams a file of arrays, or of objects, that may span lines. Gives items, their lines and their arrays' numbers.

    The first piece starts with a bracket, on the given line.
    """
    held, in_arrays, arrays_before, retry_at = b"", None, 0, 0
    for piece in chain(filter(None, pieces), [b""]):
        held += piece
        # Scanning again only at twice the size keeps one huge item linear.
        if piece and len(held) < min(retry_at, DOCUMENT_BYTES):
            continue
        in_arrays = held.startswith(b"[") if in_arrays is None else in_arrays
        signs = _signs(held, np.array([0, len(held)]))
        steps = _STEP[signs.characters]
        outermost = (signs.depths_after == 0) & (steps < 0) | (signs.depths_after == 1) & (steps > 0)
        stray = (signs.depths_after < 0) | outermost & (np.isin(signs.characters, list(b"[]")) != in_arrays)
        edges = np.flatnonzero(outermost | (signs.depths_after == 1) & (steps == 0) & in_arrays)
        places, inner = signs.places[edges], signs.depths_after[edges] == 1
        starts, ends = places[:-1][inner[:-1]], places[1:][inner[:-1]]
        line_ends = np.flatnonzero(np.frombuffer(held, np.uint8) == ord("\n"))
        gaps = np.append(0, places[:-1][~inner[:-1]] + 1)[: len(places)], places[steps[edges] > 0]
        between = np.diff(bytes_of(trim(cut(held, *gaps), BLANKS + b","))[1]) if len(places) else np.zeros(0)
        if stray.any() or between.any():
            at = signs.places[stray][0] if stray.any() else gaps[1][between > 0][0]
            raise InputError(
                f"{name}, line {line + np.searchsorted(line_ends, at)}: the JSON is broken at or before here."
            )
        if len(starts):
            spans = cut(held, starts + 1, ends) if in_arrays else cut(held, starts, ends + 1)
            items = trim(spans, BLANKS)
            lengths = np.diff(bytes_of(items)[1])
            padded = np.diff(bytes_of(pc.ascii_rtrim(spans.view(pa.string()), BLANKS))[1])
            lines = line + np.searchsorted(line_ends, starts + in_arrays + padded - lengths)
            arrays = arrays_before + np.cumsum(steps[edges] > 0)[:-1][inner[:-1]]
            filled = np.flatnonzero(lengths)
            yield take(items, filled), lines[filled], arrays[filled]
        if len(places):
            still_open = bool(inner[-1])
            arrays_before += int(np.count_nonzero(steps[edges] > 0)) - still_open
            line += int(np.searchsorted(line_ends, places[-1]))
            held = (b"[" if in_arrays else b"{") * still_open + held[places[-1] + 1 :]
        retry_at = 2 * len(held)
        if len(held) > DOCUMENT_BYTES:
            raise InputError(f"{name}, line {line}: an item is broken, or larger than {DOCUMENT_BYTES // 2**20} MiB.")
    if held.strip(BLANKS + b",`\x1a"):
        raise InputError(f"{name} is cut off or broken: the JSON from line {line} on does not end.")
