"""The other columns of a device table, which are kept as they were given."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...sampler.readings.buffers import bytes_of, distinct, matches, pc, take, trim
from ...sampler.readings.convert import Converter
from ...schemas.conventions import Conventions
from ...schemas.reading import clean_text
from ...schemas.spelled_numbers import decimal_marks

_RESERVED = ("from_tick", "to_tick", "removed")
_INTEGER = r"0|-?[1-9]\d{0,17}"
# No zero or plus in front, and no exponent that could be part of a code such as 12E3.
_DECIMAL = r"-?(?:0|[1-9][\d.,]*)(?:[.,]\d+)?|-?\d(?:[.,]\d+[eE][+-]?|[eE][+-])\d+"
# More digits than a float holds, or groups as in an address or a version.
_LOSSY = r"-?(?:\d{16,}|(?:[.,]?\d){18,}|\d+(?:\.\d+){2,})"


def free_name(name: str, taken: Iterable[str]) -> str:
    """SQL ignores the case of names, so this does too."""
    used = {other.casefold() for other in (*taken, *_RESERVED)}
    while name.casefold() in used:
        name += "_given"
    return name


def marks_in(cells: pa.Array) -> str:
    """The decimal marks that the head of a column shows."""
    return decimal_marks(cells[:1000].drop_null().to_pylist()) if cells.type == pa.string() else ""


def typed(cells: pa.Array, conventions: Conventions) -> pa.Array:
    """Numbers if every cell is one and that loses nothing, and else text. An empty cell is null."""
    texts, codes = distinct(cells)
    data = bytes_of(texts)[0]
    if len(data) and (data.max() > 127 or data.min() < 32):
        texts = pa.array([text and clean_text(text) for text in texts.to_pylist()], pa.string())
    texts = trim(texts, b" ")
    texts = pc.if_else(pc.equal(texts, ""), pa.scalar(None, pa.string()), texts)
    filled = pc.unique(texts).drop_null()
    if len(filled) and matches(filled, _INTEGER).all():
        return take(texts.cast(pa.int64()), codes)
    if len(filled) and matches(filled, _DECIMAL).all() and not matches(filled, _LOSSY).any():
        converter = Converter(replace(conventions, marks_seen=conventions.marks_seen + marks_in(filled)))
        numbers = converter.values(filled)
        # 1.1 and 1.10 in one column may be two versions or two rooms.
        if not numbers.refusals and len(np.unique(numbers.results)) == len(filled):
            return take(pa.array(numbers.results).take(pc.index_in(texts, filled)), codes)
    return take(texts, codes)
