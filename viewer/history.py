"""What the map asks of a folder, as SQL over its views. Times are microseconds since the epoch."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from ..connectors.store.folder import Folder
from ..schemas.errors import SpacefluidError, unreadable
from ..sql import snapshot
from ..sql.rule import StoredRule, read_rule

# The start and the end of a stretch of history, both included; None leaves that side open.
Span = tuple[int | None, int | None]

_TICKS_FOR_COLOURS = 24
# The timeline's values need every reading of their ticks, so a long history has them for evenly spaced ticks only.
_READINGS_FOR_VALUES = 2_000_000


class NotStored(SpacefluidError):
    """The folder has no such tick, or has dropped it."""


@contextmanager
def open_history(folder: Path, connection: duckdb.DuckDBPyConnection | None = None) -> Iterator["History"]:
    """No file vanishes meanwhile. A connection to the folder that is open already saves defining its views again."""
    try:
        with Folder(folder).reading(), snapshot(folder) if connection is None else connection.cursor() as cursor:
            yield History(cursor, read_rule(Folder(folder)))
    except duckdb.Error as error:
        raise unreadable(folder, error) from None


class History:
    def __init__(self, connection: duckdb.DuckDBPyConnection, rule: StoredRule) -> None:
        self._connection, self.rule = connection, rule

    def ticks(self, span: Span = (None, None)) -> list[int]:
        return self.query(f"SELECT epoch_us(tick) FROM ticks WHERE {within(span)} ORDER BY tick")[0].to_pylist()

    def timeline(self, ticks: Sequence[int]) -> pa.Table:
        """The figures of `tick_metrics`, whose count of moves would make every new tick scan all assignments."""
        figures = self.query(
            f"""SELECT epoch_us(tick) AS tick, epoch_us(tick_end(tick)) AS "end", devices, regions, max_error, rmse,
                tolerance, rounding
            FROM (FROM ticks WHERE {among(ticks)}) LEFT JOIN (FROM stored.errors WHERE {among(ticks)}) USING (tick)"""
        )
        stride = 1 + int(figures["devices"].to_numpy().sum()) // _READINGS_FOR_VALUES
        return figures.join(self._values(ticks[::-stride][::-1]), "tick", use_threads=False).sort_by("tick")

    def _values(self, ticks: Sequence[int]) -> pa.Table:
        """The median, between the 1st and the 99th percentile. Values that wrap have only a mean."""
        figures = "quantile_disc(v, 0.01) AS low, quantile_disc(v, 0.5) AS middle, quantile_disc(v, 0.99) AS high"
        if self.rule.period is not None:
            figures = "NULL::DOUBLE AS low, stored.mean(v) AS middle, NULL::DOUBLE AS high"
        rows = f"(SELECT tick, coalesce(value, estimate) AS v FROM reconstructed WHERE {among(ticks)})"
        return self.query(f"SELECT epoch_us(tick) AS tick, {figures} FROM {rows} GROUP BY ALL")

    def usual_ranges(self, ticks: Sequence[int]) -> dict[str, Any]:
        """Of values and offsets, less the outer 2%, so that one stuck sensor does not use up the colours."""
        spread = np.unique(np.linspace(0, len(ticks) - 1, _TICKS_FOR_COLOURS).astype(int))
        return self.query(
            f"""SELECT quantile_disc(coalesce(value, estimate), [0.01, 0.99]) AS range,
                quantile_disc(abs(device_offset), 0.98) AS usual_offset
            FROM reconstructed WHERE {among([ticks[index] for index in spread if ticks])}"""
        ).to_pylist()[0]

    def fleet_starts(self, ticks: Sequence[int]) -> dict[int, int]:
        """For each tick, the first tick of its fleet: when a device or a link last changed."""
        if self.rule.positions == "latest":
            return {tick: tick for tick in ticks}
        query = "SELECT epoch_us(from_tick) FROM devices UNION SELECT epoch_us(from_tick) FROM links ORDER BY 1"
        changes = self.query(query)[0].to_numpy()
        places = np.searchsorted(changes, ticks, "right") - 1
        if (places < 0).any():
            raise SpacefluidError("The folder has assignments but no devices for them; copy its devices/ too.")
        return dict(zip(ticks, changes[places].tolist(), strict=True))

    def devices(self, tick: int) -> pa.Table:
        return self.query(f"FROM devices_at({sql_time(tick)}) ORDER BY device_id")

    def links(self, tick: int) -> pa.Table:
        return self.query(f"SELECT a, b FROM links_at({sql_time(tick)}) ORDER BY a, b")

    def assignments(self, ticks: Sequence[int]) -> pa.Table:
        """With those of `value`, `read_at` and `device_offset` that the folder has."""
        columns = "epoch_us(tick) AS tick, device_id, region_id"
        columns += ", value, epoch_us(read_at) AS read_at" if self.rule.has_readings else ""
        columns += ", device_offset" if self.rule.offsets else ""
        return self.query(f"SELECT {columns} FROM assignments WHERE {among(ticks)} ORDER BY tick")

    def samples(self, ticks: Sequence[int]) -> pa.Table:
        columns = "* REPLACE (epoch_us(tick) AS tick, epoch_us(sampled_at) AS sampled_at)"
        return self.query(f"SELECT {columns} FROM samples WHERE {among(ticks)} ORDER BY tick, region_id")

    def device(self, device_id: str, span: Span) -> pa.Table:
        rows = f"reconstructed WHERE device_id = ? AND {within(span)}"
        return self.query(
            f"SELECT epoch_us(tick) AS tick, value, sample, estimate FROM {rows} ORDER BY tick", device_id
        )

    def region(self, region_id: str, span: Span) -> pa.Table:
        rows = f"samples WHERE region_id = ? AND {within(span)}"
        return self.query(f"SELECT epoch_us(tick) AS tick, size FROM {rows} ORDER BY tick", region_id)

    def lives(self, region_ids: list[str]) -> pa.Table:
        """The figures of `region_lifetimes`."""
        wanted = "region_id = (?)[1]" if len(region_ids) == 1 else "region_id IN (SELECT unnest(?::VARCHAR[]))"
        span: Span = (None, None)
        if not self.rule.has_readings:
            # Saves rebuilding all history: a region that lives until a key frame has a row in it.
            found = self.query(
                f"""SELECT epoch_us(min(tick)),
                    (SELECT epoch_us(min(tick)) FROM ticks WHERE key_frame AND tick > max(c.tick))
                FROM sample_changes c WHERE {wanted}""",
                region_ids,
            )
            span = found[0][0].as_py(), found[1][0].as_py()
        return self.query(
            f"""SELECT region_id, epoch_us(min(tick)) AS first_tick, epoch_us(max(tick)) AS last_tick,
                count(*) AS ticks, count(DISTINCT leader_id) AS leaders
            FROM samples WHERE {wanted} AND {within(span)} GROUP BY region_id ORDER BY region_id""",
            region_ids,
        )

    def episode_members(self, ticks: Sequence[int]) -> pa.Table:
        columns = "epoch_us(tick) AS tick, episode_id, unnest(members) AS device_id"
        return self.query(f"SELECT {columns} FROM episodes WHERE {among(ticks)} ORDER BY tick, episode_id")

    def query(self, query: str, *parameters: object) -> pa.Table:
        return self._connection.sql(query, params=parameters).to_arrow_table()


def sql_time(time: int) -> str:
    return f"make_timestamptz({time:d}::BIGINT)"


def within(span: Span) -> str:
    start, end = span
    since = "true" if start is None else f"tick >= tick_of({sql_time(start)})"
    return since if end is None else f"{since} AND tick <= {sql_time(end)}"


def among(ticks: Sequence[int]) -> str:
    if not ticks:
        return "false"
    # The bounds let DuckDB skip files and row groups.
    listed = ", ".join(f"{tick:d}" for tick in ticks)
    return f"tick BETWEEN {sql_time(ticks[0])} AND {sql_time(ticks[-1])} AND epoch_us(tick) IN ({listed})"
