"""What the map asks of a folder, as SQL over its views. Times are microseconds since the epoch."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from ..connectors.store.folder import Folder
from ..schemas.errors import SpacefluidError
from ..sql import snapshot
from ..sql.rule import StoredRule, read_rule

# The start and the end of a stretch of history, both included; None leaves that side open.
Span = tuple[int | None, int | None]

_TICKS_FOR_COLOURS = 24
_LISTED = 50
# The timeline's values need every reading of their ticks, so a long history has them for evenly spaced ticks only.
_READINGS_FOR_VALUES = 2_000_000
_POINTS_OF_A_PATH = 200


@contextmanager
def open_history(folder: Path, connection: duckdb.DuckDBPyConnection | None = None) -> Iterator["History"]:
    """No file vanishes meanwhile. A connection to the folder that is open already saves defining its views again."""
    try:
        with Folder(folder).reading(), snapshot(folder) if connection is None else connection.cursor() as cursor:
            yield History(cursor, read_rule(Folder(folder)))
    except duckdb.Error as error:
        raise SpacefluidError(f"{folder} cannot be read: {str(error).splitlines()[0]}") from None


class History:
    def __init__(self, connection: duckdb.DuckDBPyConnection, rule: StoredRule) -> None:
        self._connection, self.rule = connection, rule

    def ticks(self, span: Span = (None, None)) -> list[int]:
        return self._query(f"SELECT epoch_us(tick) FROM ticks WHERE {_within(span)} ORDER BY tick")[0].to_pylist()

    def timeline(self, ticks: Sequence[int]) -> pa.Table:
        """The figures of `tick_metrics`, whose count of moves would make every new tick scan all assignments."""
        figures = self._query(
            f"""SELECT epoch_us(tick) AS tick, devices, regions, max_error, rmse, tolerance
            FROM (FROM ticks WHERE {_among(ticks)}) LEFT JOIN (FROM stored.errors WHERE {_among(ticks)}) USING (tick)"""
        )
        stride = 1 + int(figures["devices"].to_numpy().sum()) // _READINGS_FOR_VALUES
        return figures.join(self._values(ticks[::-stride][::-1]), "tick", use_threads=False).sort_by("tick")

    def _values(self, ticks: Sequence[int]) -> pa.Table:
        """The median, between the 1st and the 99th percentile. Values that wrap have only a mean."""
        figures = "quantile_disc(v, 0.01) AS low, quantile_disc(v, 0.5) AS middle, quantile_disc(v, 0.99) AS high"
        if self.rule.period is not None:
            figures = "NULL::DOUBLE AS low, stored.mean(v) AS middle, NULL::DOUBLE AS high"
        rows = f"(SELECT tick, coalesce(value, estimate) AS v FROM reconstructed WHERE {_among(ticks)})"
        return self._query(f"SELECT epoch_us(tick) AS tick, {figures} FROM {rows} GROUP BY ALL")

    def usual_ranges(self, ticks: Sequence[int]) -> dict[str, Any]:
        """Of values and offsets, less the outer 2%, so that one stuck sensor does not use up the colours."""
        spread = np.unique(np.linspace(0, len(ticks) - 1, _TICKS_FOR_COLOURS).astype(int))
        return self._query(
            f"""SELECT quantile_disc(coalesce(value, estimate), [0.01, 0.99]) AS range,
                quantile_disc(abs(device_offset), 0.98) AS usual_offset
            FROM reconstructed WHERE {_among([ticks[index] for index in spread if ticks])}"""
        ).to_pylist()[0]

    def fleet_starts(self, ticks: Sequence[int]) -> dict[int, int]:
        """For each tick, the first tick of its fleet: when a device or a link last changed."""
        if self.rule.positions == "latest":
            return {tick: tick for tick in ticks}
        query = "SELECT epoch_us(from_tick) FROM devices UNION SELECT epoch_us(from_tick) FROM links ORDER BY 1"
        changes = self._query(query)[0].to_numpy()
        places = np.searchsorted(changes, ticks, "right") - 1
        if (places < 0).any():
            raise SpacefluidError("The folder has assignments but no devices for them; copy its devices/ too.")
        return dict(zip(ticks, changes[places].tolist(), strict=True))

    def devices(self, tick: int) -> pa.Table:
        return self._query(f"FROM devices_at({_time(tick)}) ORDER BY device_id")

    def links(self, tick: int) -> pa.Table:
        return self._query(f"SELECT a, b FROM links_at({_time(tick)}) ORDER BY a, b")

    def assignments(self, ticks: Sequence[int]) -> pa.Table:
        """With those of `value`, `read_at` and `device_offset` that the folder has."""
        columns = "epoch_us(tick) AS tick, device_id, region_id"
        columns += ", value, epoch_us(read_at) AS read_at" if self.rule.has_readings else ""
        columns += ", device_offset" if self.rule.offsets else ""
        return self._query(f"SELECT {columns} FROM assignments WHERE {_among(ticks)} ORDER BY tick")

    def samples(self, ticks: Sequence[int]) -> pa.Table:
        columns = "* REPLACE (epoch_us(tick) AS tick, epoch_us(sampled_at) AS sampled_at)"
        return self._query(f"SELECT {columns} FROM samples WHERE {_among(ticks)} ORDER BY tick, region_id")

    def device(self, device_id: str, span: Span) -> pa.Table:
        rows = f"reconstructed WHERE device_id = ? AND {_within(span)}"
        return self._query(
            f"SELECT epoch_us(tick) AS tick, value, sample, estimate FROM {rows} ORDER BY tick", device_id
        )

    def region(self, region_id: str, span: Span) -> pa.Table:
        rows = f"samples WHERE region_id = ? AND {_within(span)}"
        return self._query(f"SELECT epoch_us(tick) AS tick, size FROM {rows} ORDER BY tick", region_id)

    def lives(self, region_ids: list[str]) -> pa.Table:
        """The figures of `region_lifetimes`."""
        wanted = "region_id = (?)[1]" if len(region_ids) == 1 else "region_id IN (SELECT unnest(?::VARCHAR[]))"
        span: Span = (None, None)
        if not self.rule.has_readings:
            # Saves rebuilding all history: a region that lives until a key frame has a row in it.
            found = self._query(
                f"""SELECT epoch_us(min(tick)),
                    (SELECT epoch_us(min(tick)) FROM ticks WHERE key_frame AND tick > max(c.tick))
                FROM sample_changes c WHERE {wanted}""",
                region_ids,
            )
            span = found[0][0].as_py(), found[1][0].as_py()
        return self._query(
            f"""SELECT region_id, epoch_us(min(tick)) AS first_tick, epoch_us(max(tick)) AS last_tick,
                count(*) AS ticks, count(DISTINCT leader_id) AS leaders
            FROM samples WHERE {wanted} AND {_within(span)} GROUP BY region_id ORDER BY region_id""",
            region_ids,
        )

    def outliers(self) -> pa.Table:
        if not self.rule.has_readings:
            return pa.table({name: [] for name in ("device_id", "share", "mean_offset", "total")})
        columns = "device_id, share, mean_offset, count(*) OVER () AS total"
        return self._query(f"SELECT {columns} FROM outliers ORDER BY share DESC, device_id LIMIT {_LISTED}")

    def suspects(self) -> pa.Table:
        columns = "device_id, symptom, epoch_us(since) AS since, evidence, last_value, count(*) OVER () AS total"
        if not self.rule.has_readings:
            return pa.table({"device_id": []})
        rows = "device_health WHERE symptom IS NOT NULL ORDER BY since DESC, abs(evidence) DESC, device_id"
        return self._query(f"SELECT {columns} FROM {rows} LIMIT {_LISTED}")

    def episodes(self, span: Span) -> pa.Table:
        """Of those that reach into the span: the ones that go on, and then the largest."""
        start, end = span
        within = "true" if end is None else f"started <= {_time(end)}"
        within += "" if start is None else f" AND (ended IS NULL OR ended > {_time(start)})"
        return self._query(
            f"""SELECT episode_id, side, epoch_us(started) AS started, epoch_us(ended) AS ended, ticks, max_size, peak,
                epoch_us(peak_tick) AS peak_tick, peak_device_id, merged_into, count(*) OVER () AS total,
                [
                    [epoch_us(step.tick), coalesce(step.lon, step.x), coalesce(step.lat, step.y)]
                    FOR step, place IN path
                    IF coalesce(step.lon, step.x) IS NOT NULL
                        AND ((place - 1) % (1 + ticks // {_POINTS_OF_A_PATH}) = 0 OR place = len(path))
                ] AS path
            FROM episode_lifetimes WHERE {within}
            ORDER BY ended IS NOT NULL, max_size DESC, ticks DESC, episode_id LIMIT {_LISTED}"""
        )

    def episode_members(self, ticks: Sequence[int]) -> pa.Table:
        columns = "epoch_us(tick) AS tick, episode_id, unnest(members) AS device_id"
        return self._query(f"SELECT {columns} FROM episodes WHERE {_among(ticks)} ORDER BY tick, episode_id")

    def _query(self, query: str, *parameters: object) -> pa.Table:
        return self._connection.sql(query, params=parameters).to_arrow_table()


def _time(time: int) -> str:
    return f"make_timestamptz({time:d}::BIGINT)"


def _within(span: Span) -> str:
    start, end = span
    since = "true" if start is None else f"tick >= tick_of({_time(start)})"
    return since if end is None else f"{since} AND tick <= {_time(end)}"


def _among(ticks: Sequence[int]) -> str:
    if not ticks:
        return "false"
    # The bounds let DuckDB skip files and row groups.
    listed = ", ".join(f"{tick:d}" for tick in ticks)
    return f"tick BETWEEN {_time(ticks[0])} AND {_time(ticks[-1])} AND epoch_us(tick) IN ({listed})"
