"""Decodes JSON texts of one shape as columns.

A fleet's messages differ only in their strings and numbers. One of them gives a shape: its literal text, with holes
for those. A text fits if it is that literal with a valid token in each hole, and so is valid JSON with the sample's
keys in the sample's places. Texts that do not fit are left for others.
"""

import codecs
import json
import re
from functools import lru_cache

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ....sampler.readings.buffers import bytes_of, distinct, take
from ....schemas.conventions import Refusal
from .envelopes import Envelopes
from .fields import Fields, parse_json

_LONGEST_SAMPLE = 8192
_ROWS = re.compile(rb"\[\s*\[")
_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*"(\s*:)?|-?\d[\d.eE+-]*|true|false|null|NaN|-?Infinity')


class Shape:
    def __init__(
        self, literals: tuple[bytes, ...], are_strings: tuple[bool, ...], holes: dict[str, int | None]
    ) -> None:
        """`holes` gives each role the number of its hole, or None if the shape lacks its field."""
        # Imported late, so that tables are read without numba.
        from .scan import INTEGER, SCALAR, STRING, scan

        self._scan, self._holes, self._are_strings = scan, holes, are_strings
        self._wanted = sorted({hole for hole in holes.values() if hole is not None})
        ids = {hole for role, hole in holes.items() if role.startswith("device_id")}
        kinds = [STRING if is_text else INTEGER if hole in ids else SCALAR for hole, is_text in enumerate(are_strings)]
        columns = np.full(len(kinds), -1)
        columns[self._wanted] = np.arange(len(self._wanted))
        text, bounds = np.frombuffer(b"".join(literals), np.uint8), np.cumsum([0, *map(len, literals)])
        self._plan = text, bounds, np.array(kinds, np.int64), columns

    def read(self, texts: pa.Array) -> tuple[NDArray[np.bool_], dict[str, pa.Array]]:
        """Which texts fit, and each role's cells in those."""
        data, bounds = bytes_of(texts)
        # Read-only or not is part of a type to numba, and each type is compiled.
        data.flags.writeable = False
        fits = np.empty(len(texts), bool)
        cells = np.empty((len(self._wanted), len(data)), np.uint8)
        cell_bounds = np.zeros((len(self._wanted), len(texts) + 1), np.int32)
        self._scan(data, bounds, *self._plan, fits, cells, cell_bounds)
        count, columns = np.count_nonzero(fits), {}
        for hole, cell, ends in zip(self._wanted, cells, cell_bounds, strict=True):
            buffers = [None, pa.py_buffer(ends), pa.py_buffer(cell[: ends[count]].copy())]
            column = pa.Array.from_buffers(pa.string(), count, buffers)
            columns[hole] = _unescape(column) if self._are_strings[hole] else column
        return fits, {
            role: pa.repeat("" if role.startswith("device_id") else "null", count) if hole is None else columns[hole]
            for role, hole in self._holes.items()
        }


class Shapes:
    """Learns shapes from samples."""

    def __init__(self, fields: Fields, envelopes: Envelopes) -> None:
        self._fields, self._envelopes = fields, envelopes
        self._build = lru_cache(maxsize=64)(self._build_anew)

    def of(self, sample: bytes) -> Shape | None:
        if len(sample) > _LONGEST_SAMPLE or sample.lstrip(b" \t\r\n\0").startswith(codecs.BOM_UTF8):
            return None
        literals, are_strings, end = [], [], 0
        for token in _TOKEN.finditer(sample):
            if not token[1]:
                literals.append(sample[end : token.start()])
                are_strings.append(token[0].startswith(b'"'))
                end = token.end()
        return self._build((*literals, sample[end:]), tuple(are_strings))

    def _build_anew(self, literals: tuple[bytes, ...], are_strings: tuple[bool, ...]) -> Shape | None:
        # With each hole's number in its place, the general code says which hole plays which role.
        numbered = b"".join(b"%s %d " % (text, number) for number, text in enumerate(literals[:-1])) + literals[-1]
        try:
            document = parse_json(numbered)
            if self._envelopes.readings(document) is not None:
                return None
            picked = dict(zip(self._fields.roles, self._fields.pick(document), strict=True))
        except Refusal:
            return None
        if any(number is not None and type(number) is not int for number in picked.values()):
            return None
        # Whether rows are a table depends on the names beside them, of which a shape knows nothing.
        if None in picked.values() and any(_ROWS.search(text) for text in literals):
            return None
        return Shape(literals, are_strings, picked)


def _unescape(strings: pa.Array) -> pa.Array:
    if not (bytes_of(strings)[0] == ord("\\")).any():
        return strings
    different, codes = distinct(strings)
    return take(pa.array(json.loads('["' + '","'.join(different.to_pylist()) + '"]'), pa.string()), codes)
