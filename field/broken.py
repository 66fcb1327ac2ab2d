"""Asks the rules of `health` which devices are broken, and since when.

Those rules hold medians for every device and period in memory. So a large fleet is judged in compact parts, each with
the two rings of neighbours that its verdicts depend on.
"""

from collections.abc import Iterator

import duckdb
import numpy as np
import pyarrow as pa

from ..sampler.field.frames import Frames
from ..sampler.field.search import search_order
from ..schemas.tables import TIME

_FIRST, _LAST = "make_timestamptz($first::BIGINT)", "make_timestamptz($last::BIGINT)"
_VERDICTS = """
SELECT spacefluid_column, epoch_us(since), symptom IN ('stuck', 'erratic')
FROM (FROM {} WHERE symptom <> 'silent') JOIN field_devices USING (device_id)"""
_SPANS = f"""
CREATE OR REPLACE TEMP TABLE field_spans AS
SELECT spans.*, one.spacefluid_column AS one, other.spacefluid_column AS other
FROM stored.link_spans spans JOIN field_devices one ON one.device_id = a JOIN field_devices other ON other.device_id = b
WHERE from_tick <= {_LAST} AND to_tick > {_FIRST}"""
_STAYS = """
CREATE OR REPLACE TEMP TABLE field_stays AS
SELECT device_id, from_tick, to_tick, removed, field_devices.spacefluid_column AS number
FROM devices JOIN field_devices USING (device_id)"""
_PART = """
CREATE OR REPLACE TEMP TABLE field_fleet AS FROM field_stays SEMI JOIN field_part USING (number);
CREATE OR REPLACE TEMP TABLE field_links AS SELECT * EXCLUDE (one, other) FROM field_spans
WHERE one IN (FROM field_part) AND other IN (FROM field_part)"""
# As in sql/health.sql.
_PERIODS = 48
_LEVELS_AT_ONCE = 150_000

# A device's column, when its fault began, and whether its readings have been useless since.
Verdict = tuple[int, int, bool]


def is_judged_in_parts(ticks: int, devices: int) -> bool:
    return devices * min(ticks, _PERIODS) > _LEVELS_AT_ONCE


def verdicts(
    connection: duckdb.DuckDBPyConnection, ticks: np.ndarray, ids: pa.Array, frames: Frames, links: np.ndarray | None
) -> Iterator[list[Verdict]]:
    """For each part. The table field_devices must give each device's column."""
    span = {"first": int(ticks[0]), "last": int(ticks[-1])}
    if links is None or not is_judged_in_parts(len(ticks), len(ids)):
        yield connection.sql(_VERDICTS.format(f"device_health_between({_FIRST}, {_LAST})"), params=span).fetchall()
        return
    query = _VERDICTS.format(f"stored.health_of({_FIRST}, {_LAST}, 'field_values', 'field_fleet', 'field_links')")
    order = search_order(frames.points[frames.entries.max(axis=0)])
    connection.execute(_SPANS, span)
    connection.execute(_STAYS)
    for own in np.array_split(order, -(-len(ids) * min(len(ticks), _PERIODS) // _LEVELS_AT_ONCE)):
        inside = np.zeros(len(ids), bool)
        inside[own] = True
        for _ in range(2):
            inside[links[inside[links[:, 0]] | inside[links[:, 1]]]] = True
        part = np.flatnonzero(inside)
        rows, columns = np.nonzero(frames.fresh[:, part])
        times, columns = pa.array(ticks[rows], TIME), part[columns]
        values = {
            "tick": times,
            "device_id": ids.take(columns),
            "value": frames.values[rows, columns],
            "read_at": times,
            "rounding": frames.rounding[rows],
        }
        connection.register("field_values", pa.table(values))
        connection.register("field_part", pa.table({"number": part}))
        connection.execute(_PART)
        wanted = set(own.tolist())
        yield [verdict for verdict in connection.sql(query, params=span).fetchall() if verdict[0] in wanted]
    for table in ("spans", "stays", "fleet", "links"):
        connection.execute(f"DROP TABLE field_{table}")
