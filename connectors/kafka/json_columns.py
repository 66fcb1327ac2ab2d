"""Arrow columns to one JSON object a row, with no Python per row. The same row always gives the same bytes."""

import json
from typing import Any

import pyarrow as pa

from ...sampler.readings.buffers import pc

_TEXT = pa.large_string()


def json_objects(rows: pa.Table | pa.RecordBatch) -> pa.Array:
    """Columns are text, integers, floats or UTC times. Floats read back exactly; what JSON cannot hold is null."""
    parts: list[Any] = []
    for name, column in zip(rows.column_names, rows.columns, strict=True):
        whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        parts += [f"{',' if parts else '{'}{json.dumps(name)}:", _literals(whole).fill_null("null")]
    return _joined(*parts, "}").cast(pa.large_binary())


def _joined(*parts: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*(pa.scalar(p, _TEXT) if isinstance(p, str) else p for p in (*parts, "")))


def _literals(column: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(column.type):
        times = column.dictionary_encode()
        text = pc.binary_replace_slice(times.dictionary.cast(pa.timestamp("us")).cast(_TEXT), 10, 11, "T")
        return _joined('"', pc.replace_substring(text, ".000000", ""), 'Z"').take(times.indices)
    text = column.cast(_TEXT)
    if pa.types.is_integer(column.type):
        return text
    if pa.types.is_floating(column.type):
        # 31.0 is written as 31, which readers that guess types would take for an integer.
        whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
        return pc.if_else(pc.is_finite(column), pc.if_else(whole, _joined(text, ".0"), text), None)
    special = pc.match_substring_regex(text, r'["\\\x00-\x1f]').fill_null(False)
    quoted = _joined('"', text, '"')
    if not special.true_count:
        return quoted
    escaped = [json.dumps(value, ensure_ascii=False) for value in text.filter(special).to_pylist()]
    return pc.replace_with_mask(quoted, special, pa.array(escaped, _TEXT))
