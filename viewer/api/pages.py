"""Cuts answers into pages.

A page goes on from the key of the last row before it, and never from a count of rows. Published rows keep their keys
whatever upkeep does to their files, so no row is skipped or repeated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ...schemas.times import iso
from .arguments import Spanned
from .reader import BETWEEN, Reader

Geometry = dict[str, Any] | None


@dataclass(frozen=True)
class Page:
    rows: pa.Table
    # The arguments that differ for the next page. None on the last.
    next: dict[str, str] | None = None
    # As GeoJSON, one for each row.
    geometries: Sequence[Geometry] = field(default=())


def gather(sizes: np.ndarray, limit: int, fetch: Callable[[int, int, int], pa.Table]) -> pa.Table:
    """One row more than `limit`, if there are so many, from successive steps of about `sizes` rows each.

    `fetch` gives at most so many rows, from a first step to a last one. A query so reads little more than its page.
    """
    parts, first, wanted, ends = [], 0, limit + 1, np.cumsum(np.maximum(sizes, 1))
    while first < len(sizes) and wanted:
        # An earlier page may have had most of the first step. Where rows are sparse, each try reaches further.
        last = min(int(np.searchsorted(ends, int(ends[first]) + (limit << min(2 * len(parts), 40)))), len(sizes) - 1)
        parts.append(fetch(first, last, wanted))
        first, wanted = last + 1, wanted - len(parts[-1])
    return pa.concat_tables(parts) if parts else pa.table({})


def by_tick(reader: Reader, asked: Spanned, rows: str, key: str, size: int | None = None, **parameters: object) -> Page:
    """The SQL `rows` in order of `tick` and `key`. A tick has about `size`, or by default one for each device."""
    span = reader.between(asked.start, asked.end)
    ticks = reader.ticks[span]
    condition, resumed = resuming(asked, key, "epoch_us(tick)", reader.grid.start)
    query = f"FROM ({rows}) WHERE {BETWEEN} AND {condition} ORDER BY tick, {key} LIMIT $wanted"

    def fetch(first: int, last: int, wanted: int) -> pa.Table:
        return reader.query_ticks(query, ticks[first], ticks[last], wanted=wanted, **resumed | parameters)

    found = gather(reader.live[span] if size is None else np.full(len(ticks), size), asked.limit, fetch)
    return cut(found, asked.limit, lambda row: following(row["tick"].value, row[key], ticks))


def resuming(asked: Spanned, key: str, step: str, step_of: Callable[[int], object]) -> tuple[str, dict[str, object]]:
    """A condition and its parameters, to leave out the rows of the first step that earlier pages had."""
    if asked.after is None or asked.start is None:
        return "true", {}
    return f"({step} <> $step OR {key} > $after)", {"step": step_of(asked.start), "after": asked.after}


def following(time: int, key: pa.Scalar, ticks: np.ndarray) -> dict[str, str]:
    """The end is fixed too, so that a walk beside a running service comes to one."""
    return {"from": iso(max(time, ticks[0])), "to": iso(ticks[-1]), "after": key.as_py()}


def cut(rows: pa.Table, limit: int, next_after: Callable[[dict[str, Any]], dict[str, str]]) -> Page:
    """`next_after` is given the page's last row, as Arrow scalars."""
    if len(rows) <= limit:
        return Page(rows)
    return Page(rows.slice(0, limit), next_after({name: rows[name][limit - 1] for name in rows.column_names}))


def points(rows: pa.Table, prefix: str = "") -> list[Geometry]:
    """From `lon` and `lat`, or else from `x` and `y`."""
    if not len(rows):
        return []
    places = zip(*(rows[prefix + name].to_pylist() for name in ("lon", "lat", "x", "y")), strict=True)
    pairs = ([x, y] if lon is None or lat is None else [_wrapped(lon), lat] for lon, lat, x, y in places)
    return [None if None in pair else {"type": "Point", "coordinates": pair} for pair in pairs]


def _wrapped(longitude: float) -> float:
    return longitude if abs(longitude) <= 180 else (longitude + 180) % 360 - 180
