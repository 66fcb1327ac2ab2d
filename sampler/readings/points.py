"""Positions in one cell, as WKT, GeoJSON or WKB has them: the longitude first."""

import struct

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .buffers import as_strings, bytes_of, distinct, matches, pc, take

_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_WKT = rf"\s*(?i:(?:SRID=\d+;\s*)?POINT\s*Z?M?)\s*\(\s*{_NUMBER}(?:[\s,]+{_NUMBER}){{1,3}}\s*\)\s*"
_PAIR = rf"\s*\[\s*{_NUMBER}(?:\s*,\s*{_NUMBER}){{1,3}}\s*\]\s*"
_GEOJSON = (
    rf"""(?s)\s*\{{(?:.*["']Point["'].*coordinates["']\s*:{_PAIR}|.*coordinates["']\s*:{_PAIR}.*["']Point["']).*"""
)
_FIRST_TWO = rf"(?s)(?:.*coordinates|[^(\[]*)[^(\[]*[(\[]\s*(?P<lon>{_NUMBER})[\s,]+(?P<lat>{_NUMBER})"
# Little-endian, with or without PostGIS' flags.
_HEX_WKB = r"(?i)01010000[02468ace]0(?:[0-9a-f]{8}){4,9}"
_WKB_START = b"\x01\x01\x00\x00"
_HAS_AN_SRID = 0x20


def is_a_point_column(name: str, names: list[str], cells: pa.Array) -> bool:
    """By its first cells. A bare pair counts only beside its `type`, since others put the latitude first."""
    cells = _as_text(cells[:200])
    filled = np.count_nonzero(matches(cells, r"(?s).*\S.*"))
    is_flattened = name.endswith("coordinates") and name.removesuffix("coordinates") + "type" in names
    points = int(np.count_nonzero(matches(cells, _PAIR) if is_flattened else are_points(cells)))
    return points >= max(1, int(filled) / 2)


def are_points(cells: pa.Array) -> NDArray[np.bool_]:
    if not _may_hold_points(cells):
        return np.zeros(len(cells), bool)
    return matches(cells, rf"{_WKT}|(?:{_GEOJSON})|(?:{_HEX_WKB})|(?s:\x01\x01\x00\x00.*)")


def with_points_opened(cells: pa.Array, name: str) -> pa.Array:
    """Each point gives way to its coordinate of that name. Other cells stay."""
    if cells.type not in (pa.string(), pa.binary(), pa.large_binary()) or not _may_hold_points(
        texts := _as_text(cells)
    ):
        return cells
    texts, codes = distinct(texts)
    if (are_hex := matches(texts, _HEX_WKB)).any():
        texts = pa.array(
            [_wkt(text) if is_hex else text for text, is_hex in zip(texts.to_pylist(), are_hex, strict=True)]
        )
    parts = pc.struct_field(pc.extract_regex(texts, _FIRST_TWO), "lon" if name in ("lon", "x") else "lat")
    return take(pc.if_else(pa.array(matches(texts, rf"{_WKT}|{_PAIR}|(?:{_GEOJSON})")), parts, texts), codes)


def from_minus_180(longitudes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Oceanographers count on from 180 to 360. Rounding makes 180.4 just what -179.6 is."""
    is_past = (longitudes > 180) & (longitudes <= 360)
    return np.where(is_past, np.round(longitudes.clip(0, 360) - 360, 12), longitudes) if is_past.any() else longitudes


def _may_hold_points(texts: pa.Array) -> bool:
    """Plain coordinates have no bracket, and are shorter than WKB."""
    data, bounds = bytes_of(texts)
    return bool(((data == ord("(")) | (data == ord("[")) | (data == 1)).any() or np.diff(bounds).max(initial=0) >= 42)


def _as_text(cells: pa.Array) -> pa.Array:
    if cells.type not in (pa.binary(), pa.large_binary()):
        return as_strings(cells)
    items = (item or b"" for item in cells.to_pylist())
    texts = [item.hex() if item.startswith(_WKB_START) else item.decode(errors="replace") for item in items]
    return pa.array(texts, pa.string())


def _wkt(digits: str) -> str:
    data = bytes.fromhex(digits)
    start = 9 if data[4] & _HAS_AN_SRID else 5
    return "POINT ({!r} {!r})".format(*struct.unpack_from("<2d", data, start)) if len(data) >= start + 16 else digits
