"""Decodes JSON texts of one shape as columns.

A fleet's messages differ only in their strings and numbers. One of them gives a shape: its literal text, with holes
for those. A regular expression of the shape admits exactly the texts that are that literal with a valid token in
each hole, and so are valid JSON with the sample's keys in the sample's places. As no hole admits a quote, they all
have the same number of quotes, and a field is found by counting them. Texts that do not fit are left for others.
"""

import codecs
import json
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.conventions import Refusal
from .buffers import bytes_of, cut, distinct, literal, matches, take, trim
from .json_fields import Fields, parse_json

_LONGEST_SAMPLE = 8192
_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*"(\s*:)?|-?\d[\d.eE+-]*|true|false|null|NaN|-?Infinity')
_AROUND_A_BARE_TOKEN = b" \t\r\n\0:,[]{}"

_INTEGER = r"(?:0|-?[1-9]\d*)"
_BARE = r"(?:-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|null|true|false|NaN|-?Infinity)"
_ASCII = r"[\x20\x21\x23-\x5b\x5d-\x7f]"
# Every escape but that of a quote or a surrogate.
_ESCAPE = r"\\(?:[\\/bfnrt]|u(?:[0-9a-cA-CefEF][0-9a-fA-F]|[dD][0-7])[0-9a-fA-F]{2})"
_UTF8 = (
    r"[\xc2-\xdf][\x80-\xbf]|(?:\xe0[\xa0-\xbf]|[\xe1-\xec\xee\xef][\x80-\xbf]|\xed[\x80-\x9f])[\x80-\xbf]"
    r"|(?:\xf0[\x90-\xbf]|[\xf1-\xf3][\x80-\xbf]|\xf4[\x80-\x8f])[\x80-\xbf]{2}"
)


@dataclass(frozen=True)
class _Hole:
    is_string: bool
    quotes_before: int


@dataclass(frozen=True)
class Shape:
    # With a NUL for each string. The pattern for one is long, and a batch seldom needs all of it.
    pattern: str
    quotes: int
    holes: dict[str, _Hole | None]

    def fits(self, texts: pa.Array) -> NDArray[np.bool_]:
        data = bytes_of(texts)[0]
        parts = [_ASCII] + [_ESCAPE] * bool((data == ord("\\")).any()) + [_UTF8] * bool(data.max(initial=0) > 127)
        try:
            return matches(texts, self.pattern.replace("\0", f'"(?:{"|".join(parts)})*"'))
        except pa.ArrowInvalid:
            # RE2 has a limit on a pattern's size.
            return np.zeros(len(texts), bool)

    def cells(self, texts: pa.Array) -> dict[str, pa.Array]:
        """For texts that all fit."""
        data, bounds = bytes_of(texts)
        quotes = np.flatnonzero(data == ord('"')).reshape(len(texts), self.quotes)
        columns = {}
        for role, hole in self.holes.items():
            if hole is None:
                columns[role] = pa.repeat("" if role == "device_id" else "null", len(texts))
            elif hole.is_string:
                at = hole.quotes_before
                columns[role] = _unescape(cut(data, quotes[:, at] + 1, quotes[:, at + 1]).view(pa.string()))
            else:
                at = hole.quotes_before
                starts = quotes[:, at - 1] + 1 if at else bounds[:-1]
                ends = quotes[:, at] if at < self.quotes else bounds[1:]
                columns[role] = trim(cut(data, starts, ends), _AROUND_A_BARE_TOKEN).view(pa.string())
        return columns


class Shapes:
    """Learns shapes from samples."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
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
            if self._fields.inner_readings(document) is not None:
                return None
            picked = dict(zip(self._fields.roles, self._fields.pick(document), strict=True))
        except Refusal:
            return None
        holes, quotes, pattern = [], 0, ""
        for number, is_string in enumerate(are_strings):
            quotes += literals[number].count(b'"')
            holes.append(_Hole(is_string, quotes))
            quotes += 2 * is_string
            token = "\0" if is_string else _INTEGER if picked.get("device_id") == number else _BARE
            pattern += literal(literals[number]) + token
        for number in picked.values():
            # Bare tokens between the same two quotes are equal holes, and counting quotes cannot tell them apart.
            if number is not None and (type(number) is not int or holes.count(holes[number]) > 1):
                return None
        roles = {role: None if number is None else holes[number] for role, number in picked.items()}
        return Shape(pattern + literal(literals[-1]), quotes + literals[-1].count(b'"'), roles)


def _unescape(strings: pa.Array) -> pa.Array:
    if not (bytes_of(strings)[0] == ord("\\")).any():
        return strings
    different, codes = distinct(strings)
    return take(pa.array(json.loads('["' + '","'.join(different.to_pylist()) + '"]'), pa.string()), codes)
