"""A page as JSON, CSV or GeoJSON."""

import json
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import shapely.geometry
from pydantic_core import to_json

from ...connectors.csv_cells import csv_cell
from ...schemas.times import iso
from .pages import Page

MEDIA_TYPES = {"json": "application/json", "csv": "text/csv", "geojson": "application/geo+json"}
# A row that has this field gets its geometry there.
_OUTLINE = "outline"


def encode(page: Page, names: Sequence[str], kind: str, next_url: str | None) -> bytes:
    columns = {name: _cells(page, name) for name in names if (name, kind) != (_OUTLINE, "geojson")}
    if kind == "csv":
        lines = zip(*(map(_in_csv, column) for column in columns.values()), strict=True)
        return "".join(",".join(line) + "\n" for line in (names, *lines)).encode()
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if kind == "json":
        return to_json({"rows": rows, "next": next_url}, inf_nan_mode="null")
    features = [
        {"type": "Feature", "properties": row, "geometry": geometry}
        for row, geometry in zip(rows, page.geometries, strict=True)
    ]
    return to_json({"type": "FeatureCollection", "features": features, "next": next_url}, inf_nan_mode="null")


def _cells(page: Page, name: str) -> Sequence[Any]:
    if name == _OUTLINE or not len(page.rows):
        return page.geometries
    column = page.rows[name]
    if not pa.types.is_timestamp(column.type):
        return (column.cast(pa.string()) if pa.types.is_date(column.type) else column).to_pylist()
    times = column.cast(pa.int64()).to_pylist()
    texts = {time: None if time is None else iso(time) for time in set(times)}
    return [texts[time] for time in times]


def _in_csv(cell: object) -> str:
    """Lists are JSON, and outlines WKT."""
    match cell:
        case None | str():
            return csv_cell(cell)
        case bool() | list():
            return csv_cell(json.dumps(cell, ensure_ascii=False, separators=(",", ":")))
        case dict():
            return csv_cell(shapely.geometry.shape(cell).wkt)
    return repr(cell)
