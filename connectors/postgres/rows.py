"""Reads the rows of the next few ticks through the folder's views, which know every store and every age."""

import json
import math
from dataclasses import dataclass
from functools import partial

import duckdb
import numpy as np
import pyarrow as pa

from ...schemas.errors import SpacefluidError
from ...sql.kept import KeptViews, fetch
from ..store.destination import CopyUnavailable
from ..store.folder import Folder

_ROWS_AT_ONCE, _TICKS_AT_ONCE = 250_000, 20_000
_SPAN = "BETWEEN make_timestamptz($first::BIGINT) AND make_timestamptz($last::BIGINT)"
_QUERIES = {
    "device_values": "SELECT tick, device_id, value, estimate, region_id FROM reconstructed",
    "samples": """SELECT tick, region_id, leader_id, value, sampled_at, size, mean, std, min, max, max_error
        FROM samples""",
    "episodes": """SELECT tick, episode_id, array_literal(members) AS members, size, peak, peak_device_id, centre_lat,
        centre_lon, centre_x, centre_y, side, threshold, started, array_literal(absorbed) AS absorbed FROM episodes""",
    "ticks": "SELECT tick, tick_end(tick) AS ends_at, devices, regions, tolerance, rounding FROM ticks",
}
_ARRAY_LITERAL = r"""CREATE OR REPLACE MACRO array_literal(items) AS
    '{' || array_to_string(['"' || regexp_replace(item, '["\\]', '\\\0', 'g') || '"' FOR item IN items], ',') || '}'"""
_DEVICES = f"""SELECT * REPLACE (greatest(from_tick, make_timestamptz($first::BIGINT)) AS from_tick) FROM (
        SELECT *, lead(from_tick) OVER (PARTITION BY device_id ORDER BY from_tick, removed DESC) AS to_tick
        FROM stored.devices WHERE from_tick {_SPAN.replace("$first", "$since")}
    )
    WHERE to_tick IS NULL OR to_tick > greatest(from_tick, make_timestamptz($first::BIGINT))"""
_PLACES = "lat", "lon", "x", "y"
_DAWN = -(1 << 57)


@dataclass(frozen=True)
class Batch:
    first: int
    last: int
    tables: dict[str, pa.Table]


class Rows:
    def __init__(self, folder: Folder) -> None:
        self._folder, self._views = folder, KeptViews(folder)

    def batch(self, since: int | None, *, whole_fleet: bool) -> Batch | None:
        """With `whole_fleet`, devices that were there before the first tick get a row in it.

        It is read into memory, so that a slow server never keeps the folder's files in use.
        """
        with self._folder.reading():
            try:
                return self._read(_DAWN if since is None else since, whole_fleet)
            except (duckdb.Error, SpacefluidError) as error:
                self._views.forget()
                cause = str(error).splitlines()[0].rstrip(".")
                raise CopyUnavailable(f"{self._folder.path} cannot be read for Postgres: {cause}.") from None

    def _read(self, since: int, whole_fleet: bool) -> Batch | None:
        views = self._views.current()
        views.execute(f"SET threads = 1; {_ARRAY_LITERAL}")
        ask = partial(fetch, views)
        query = "SELECT epoch_us(tick), devices FROM ticks WHERE tick >= make_timestamptz($since::BIGINT) ORDER BY tick"
        if not len(ticks := ask(f"{query} LIMIT {_TICKS_AT_ONCE}", since=since)):
            return None
        count = max(1, int(np.searchsorted(np.cumsum(ticks[1].to_numpy()), _ROWS_AT_ONCE, "right")))
        span = {"first": ticks[0][0].as_py(), "last": ticks[0][count - 1].as_py()}
        with self._views.within(views, **span):
            tables = {name: ask(f"{rows} WHERE tick {_SPAN} ORDER BY 1, 2", **span) for name, rows in _QUERIES.items()}
        devices = ask(_DEVICES, since=_DAWN if whole_fleet else since, **span)
        return Batch(span["first"], span["last"], tables | {"devices": _with_attributes(devices)})


def _with_attributes(devices: pa.Table) -> pa.Table:
    """The device table's own columns become one of JSON, so that an edit of them never alters a table."""
    places = [name for name in _PLACES if name in devices.column_names and _is_number(devices[name].type)]
    own = devices.drop_columns(plain := ["from_tick", "to_tick", "device_id", "removed", *places])
    rows = own.to_pylist() if own.num_columns else [{}] * len(devices)
    return devices.select(plain).append_column("attributes", pa.array(map(_as_json, rows), pa.string()))


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind)


def _as_json(row: dict[str, object]) -> str:
    """jsonb has neither NaN nor the character 0."""
    cells = {
        without_nul(name): without_nul(cell) if isinstance(cell, str) else cell
        for name, cell in row.items()
        if cell is not None and (not isinstance(cell, float) or math.isfinite(cell))
    }
    return json.dumps(cells, default=str)


def without_nul(text: str) -> str:
    return text.replace("\0", "␀")
