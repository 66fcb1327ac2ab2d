"""Reads some successive ticks of a history into arrays, through the views."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import duckdb
import numpy as np
import pyarrow as pa

from ..sampler.field.frames import Frames
from ..sampler.field.search import points_of
from ..sampler.fleet.places import Places
from ..sampler.fleet.topology import column_named
from ..sampler.readings.buffers import index_of
from ..sampler.time.grid import TickGrid
from ..sql.rule import StoredRule
from .broken import is_judged_in_parts, verdicts

_FIRST, _LAST = "make_timestamptz($first::BIGINT)", "make_timestamptz($last::BIGINT)"
_IN_SPAN = f"tick BETWEEN {_FIRST} AND {_LAST}"
_FLEET = f"""
SELECT *, epoch_us(from_tick::TIMESTAMPTZ) AS spacefluid_since FROM (
    SELECT * EXCLUDE (to_tick), false AS removed FROM devices_at({_FIRST})
    UNION ALL BY NAME FROM stored.devices WHERE from_tick > {_FIRST} AND from_tick <= {_LAST}
) ORDER BY spacefluid_since, device_id"""
# Rows of format 1 have no read_at, and only the view of readings can tell which of them were retained.
_VALUES = "SELECT tick, device_id, value, read_at >= tick AS fresh, rounding FROM stored.live_values"
_UNDATED = "SELECT tick, device_id, value, true AS fresh, rounding FROM stored.used_readings"
# In a changes store, the estimates are the readings rounded by at most their bound.
_ESTIMATES = """
SELECT tick, device_id, estimate AS value, true AS fresh, stored.bound(estimate, tolerance) AS rounding
FROM reconstructed JOIN ticks USING (tick)"""
_LINKS = f"""
SELECT one.spacefluid_column, other.spacefluid_column
FROM links_at({_LAST}) JOIN field_devices one ON one.device_id = a JOIN field_devices other ON other.device_id = b"""

_ROWS_AT_ONCE = 1 << 18
# A value that lies so many times the fleet's range outside it is taken for a sentinel.
_WILD, _WILD_SAMPLE = 1000, 100_000


@dataclass(frozen=True)
class Fleet:
    """The devices that were in the fleet in any of the ticks, in the order of their ids."""

    ids: pa.Array
    # One for each row of the frames' points. None if the fleet has no coordinates.
    places: Places | None
    # The cells of the barrier's column, by side.
    sides: list[str]
    # Pairs of devices, if any has no position or the fleet is large.
    links: np.ndarray | None


def read_frames(
    connection: duckdb.DuckDBPyConnection, rule: StoredRule, ticks: np.ndarray, on_progress: Callable[[], None]
) -> tuple[Frames, Fleet]:
    span = {"first": int(ticks[0]), "last": int(ticks[-1])}
    rows = connection.sql(_FLEET, params=span).to_arrow_table()
    ids = rows["device_id"].unique().sort()
    connection.register("field_devices", pa.table({"device_id": ids, "spacefluid_column": np.arange(len(ids))}))
    try:
        places, (sides, names) = _places(rows), _sides(rows, rule.barrier)
        points = np.full((len(rows), 4), np.nan) if places is None else points_of(places, sides)
        values, fresh, rounding = _values(connection, rule, ticks, len(ids), span)
        broken, useless = np.zeros((2, *values.shape), bool)
        steps, entries, links = TickGrid.of(rule).number(ticks), _entries(rows, ids, ticks), None
        frames = Frames(steps, rounding, values, fresh, broken, useless, entries, points)
        if np.isnan(points[~rows["removed"].to_numpy()]).any() or is_judged_in_parts(*values.shape):
            links = np.column_stack(connection.sql(_LINKS, params={"last": span["last"]}).to_arrow_table().columns)
        for part in verdicts(connection, ticks, ids, frames, links) if rule.has_readings else ():
            on_progress()
            for column, since, is_useless in part:
                broken[:, column] = ticks >= since
                useless[:, column] = broken[:, column] & is_useless
    finally:
        connection.unregister("field_devices")
    wild = _wild(values, rule.tolerance)
    values[wild], broken[wild], useless[wild] = np.nan, True, True
    return frames, Fleet(ids, places, names, links)


def side_cells(table: pa.Table, barrier: str | None) -> pa.Array | None:
    """As the links go by them. None if there is no such column."""
    column = None if barrier is None else column_named(table, barrier)
    return None if column is None else column.cast(pa.string()).fill_null("").combine_chunks()


def _places(rows: pa.Table) -> Places | None:
    """A column that is only named like a coordinate, or is empty, gives no position."""
    numeric = [name for name in ("lat", "lon", "x", "y") if name in rows.column_names]
    numeric = [name for name in numeric if pa.types.is_floating(rows[name].type) and rows[name].null_count < len(rows)]
    return Places.of(rows.select(numeric))


def _sides(rows: pa.Table, barrier: str | None) -> tuple[np.ndarray | int, list[str]]:
    if (cells := side_cells(rows, barrier)) is None:
        return 0, []
    encoded = cells.dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


def _entries(rows: pa.Table, ids: pa.Array, ticks: np.ndarray) -> np.ndarray:
    """The rows are in order of time, so the one that holds is the greatest so far."""
    entries = np.full((len(ticks), len(ids)), -1, np.int32)
    at = np.searchsorted(ticks, rows["spacefluid_since"].to_numpy()), index_of(rows["device_id"], ids)
    np.maximum.at(entries, at, np.arange(len(rows), dtype=np.int32))
    np.maximum.accumulate(entries, out=entries)
    entries[np.append(rows["removed"].to_numpy(), True)[entries]] = -1
    return entries


def _values(
    connection: duckdb.DuckDBPyConnection, rule: StoredRule, ticks: np.ndarray, devices: int, span: dict[str, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values, fresh = np.full((len(ticks), devices), np.nan), np.zeros((len(ticks), devices), bool)
    rounding, queries = np.zeros(len(ticks)), [_VALUES if rule.has_readings else _ESTIMATES]
    for query in queries:
        for time, columns, value, is_fresh, rounded in _batches(connection, query, span):
            rows = np.searchsorted(ticks, time)
            values[rows, columns], fresh[rows, columns] = value, is_fresh > 0
            if rounded.any():
                np.maximum.at(rounding, rows, rounded)
            if (is_fresh < 0).any() and _UNDATED not in queries:
                queries.append(_UNDATED)
    return values, fresh, rounding


def _batches(connection: duckdb.DuckDBPyConnection, query: str, span: dict[str, int]) -> Iterator[list[np.ndarray]]:
    columns = "epoch_us(tick), spacefluid_column, value, coalesce(fresh::TINYINT, -1), rounding"
    rows = f"SELECT {columns} FROM ({query}) JOIN field_devices USING (device_id) WHERE {_IN_SPAN}"
    for batch in connection.sql(rows, params=span).to_arrow_reader(_ROWS_AT_ONCE):
        yield [column.to_numpy(zero_copy_only=False) for column in batch.columns]


def _wild(values: np.ndarray, tolerance: float) -> np.ndarray:
    known = values[~np.isnan(values)]
    if not len(known):
        return np.zeros(values.shape, bool)
    low, high = np.quantile(known[:: len(known) // _WILD_SAMPLE | 1], (0.05, 0.95), method="nearest")
    margin = _WILD * max(high - low, tolerance)
    return (values < low - margin) | (values > high + margin)
