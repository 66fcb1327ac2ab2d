"""InfluxDB's line protocol: `measurement,tag=a field=1.5 1709272800000000000`."""

import json
import re

import numpy as np
import pyarrow as pa

from ....sampler.readings.buffers import matches, pc, take
from ..roles import MEASUREMENT

# Enough to tell it from JSON, also where the line is broken further on.
LOOKS_LIKE_IT = r"(?s)(?:\s*#[^\n]*\n)*\s*(?:[^\x00-\x20,{\[\"\\]|\\.)+[, ](?:[^\x00-\x20,=\\]|\\.)+=.*"

_NUMBER = r"-?\d+[iu]|[-+]?[\d.]+(?:[eE][-+]?\d+)?|(?i:t|f|true|false|nan|[-+]?inf)"


def _line(name: str, measurement: str, text: str) -> str:
    field = rf'{name}=(?:{_NUMBER}|"{text}")'
    fields = rf"(?P<fields>{field}(?:,{field})*)"
    return rf"(?P<name>{measurement})(?P<tags>(?:,{name}={measurement})*) +{fields}(?: +(?P<time>-?\d+))?"


_NAME, _MEASUREMENT = r"(?:[^,= \\]|\\.)+", r"(?:[^, \\]|\\.)+"
LINE = _line(_NAME, _MEASUREMENT, r'(?:[^"\\]|\\.)*')
# With no escape, and nothing in its strings that means something outside them.
_WORD = r'[^\x00-\x20,="\\]+'
_PLAIN = _line(_WORD, _WORD, r'[^\x00-\x1f,="\\]*')
_PAIR = re.compile(rf',({_NAME})=(?:"((?:[^"\\]|\\.)*)"|({_MEASUREMENT}))')


def as_objects(lines: pa.Array, stamps: pa.Array) -> pa.Array:
    """A JSON object of texts for each line, or null. A line with no time has that of its place in `stamps`."""
    is_plain = matches(lines, _PLAIN)
    plain, others = np.flatnonzero(is_plain), np.flatnonzero(~is_plain)
    pairs = zip(take(lines, others).to_pylist(), take(stamps, others).to_pylist(), strict=True)
    singly = pa.array([as_object(line, stamp) for line, stamp in pairs], pa.binary())
    objects = pa.concat_arrays([_as_columns(take(lines, plain), take(stamps, plain)), singly])
    return take(objects, np.argsort(np.concatenate([plain, others])))


def as_object(line: bytes, stamp: bytes) -> bytes | None:
    """The definition, with which `_as_columns` must agree."""
    # Bytes that are no UTF-8 pass through, for the reader of JSON to refuse.
    if not (found := re.fullmatch(LINE, line.decode("latin-1"), re.ASCII)):
        return None
    cells = {MEASUREMENT: _unescaped(found["name"]), "time": found["time"] or stamp.decode()}
    for pair in re.finditer(rf",({_NAME})=({_MEASUREMENT})", found["tags"]):
        cells[_unescaped(pair[1])] = _unescaped(pair[2])
    for pair in _PAIR.finditer("," + found["fields"]):
        text = re.sub(r"(?<=\d)[iu]$", "", pair[3]) if pair[2] is None else re.sub(r'\\(["\\])', r"\1", pair[2])
        cells[_unescaped(pair[1])] = text
    return json.dumps(cells, ensure_ascii=False).encode("latin-1")


def _unescaped(text: str) -> str:
    return re.sub(r"\\([,= ])", r"\1", text)


def _as_columns(lines: pa.Array, stamps: pa.Array) -> pa.Array:
    name, tags, fields, time = pc.extract_regex(lines, rf"\A{_PLAIN}\z").flatten()
    fields = pc.replace_substring(pc.replace_substring_regex(fields, r"(=-?\d+)[iu]", r"\1"), '"', "")
    time = pc.if_else(pc.equal(time, b""), stamps, time)
    pairs = pc.binary_join_element_wise(f"{MEASUREMENT}=".encode(), name, b",time=", time, tags, b",", fields, b"")
    pairs = pc.replace_substring(pc.replace_substring(pairs, ",", '","'), "=", '":"')
    return pc.binary_join_element_wise(b'{"', pairs, b'"}', b"")
