"""The lists beside the map, and the evidence for what is chosen from them. Times are microseconds since the epoch."""

from collections.abc import Callable

import pyarrow as pa

from .history import History, Span, sql_time, within

# A page gets the first this many episodes in each of its three orders, which is all of them in nearly every folder.
_EPISODES_IN_AN_ORDER = 50_000
_POINTS_OF_A_PATH = 200


def episodes(history: History, span: Span) -> pa.Table:
    """Those that reach into the span."""
    start, end = span
    reaching = "true" if end is None else f"started <= {sql_time(end)}"
    reaching += "" if start is None else f" AND (ended IS NULL OR ended > {sql_time(start)})"
    return history.query(
        f"""SELECT episode_id, side, epoch_us(started) AS started, epoch_us(ended) AS ended, ticks, max_size, peak,
            epoch_us(peak_tick) AS peak_tick, peak_device_id, merged_into, count(*) OVER () AS total
        FROM episode_lifetimes WHERE {reaching}
        QUALIFY least(
            row_number() OVER (PARTITION BY side ORDER BY if(side = 'above', -peak, peak), episode_id),
            row_number() OVER (ORDER BY max_size DESC, ticks DESC, episode_id),
            row_number() OVER (ORDER BY ended IS NOT NULL, started DESC, episode_id)
        ) <= {_EPISODES_IN_AN_ORDER}
        ORDER BY started, episode_id"""
    )


def suspects(history: History, _: Span) -> pa.Table:
    if not history.rule.has_readings:
        return pa.table({"device_id": []})
    return history.query(
        """SELECT device_id, symptom, epoch_us(since) AS since, evidence, last_value, epoch_us(last_read) AS last_read
        FROM device_health WHERE symptom IS NOT NULL ORDER BY since DESC, abs(evidence) DESC, device_id"""
    )


def outliers(history: History, _: Span) -> pa.Table:
    if not history.rule.has_readings:
        return pa.table({name: [] for name in ("device_id", "share", "mean_offset")})
    return history.query(
        """SELECT device_id, share, mean_offset, epoch_us(first_tick) AS since, epoch_us(last_tick) AS last_tick
        FROM outliers ORDER BY share DESC, device_id"""
    )


def roster(history: History, _: Span) -> pa.Table:
    """The devices that some tick lacks: when each joined, when it last changed, and when it left for good."""
    return history.query(
        """SELECT device_id, epoch_us(min(from_tick)) AS joined,
            epoch_us(max(from_tick) FILTER (NOT removed)) AS changed,
            if(arg_max(removed, from_tick), epoch_us(max(from_tick)), NULL) AS gone
        FROM devices GROUP BY device_id
        QUALIFY bool_or(removed) OR min(from_tick) > min(min(from_tick)) OVER ()
        ORDER BY device_id"""
    )


# Each takes a scan of the whole history.
LISTS: dict[str, Callable[[History, Span], pa.Table]] = {
    "episodes": episodes,
    "suspects": suspects,
    "outliers": outliers,
    "roster": roster,
}


def paths(history: History, episode_ids: list[str]) -> dict[str, list[list[float]]]:
    """Each episode's centre as [tick, east, north], thinned to evenly spaced steps and the last one."""
    rows = history.query(
        f"""SELECT episode_id, [
            step FOR step, place IN steps
            IF (place - 1) % (1 + len(steps) // {_POINTS_OF_A_PATH}) = 0 OR place = len(steps)
        ] AS path
        FROM (
            SELECT episode_id, list_sort(list([epoch_us(tick), east, north])) AS steps
            FROM (FROM episodes SELECT *, coalesce(centre_lon, centre_x) east, coalesce(centre_lat, centre_y) north)
            WHERE episode_id IN (SELECT unnest(?::VARCHAR[])) AND east IS NOT NULL
            GROUP BY episode_id
        )
        ORDER BY episode_id""",
        episode_ids,
    )
    return dict(zip(rows["episode_id"].to_pylist(), rows["path"].to_pylist(), strict=True))


def series(history: History, device_ids: list[str], span: Span) -> pa.Table:
    """A row for each device, with its ticks and its values in them."""
    return history.query(
        f"""SELECT device_id, list(epoch_us(tick) ORDER BY tick) AS tick, list(value ORDER BY tick) AS value
        FROM reconstructed WHERE device_id IN (SELECT unnest(?::VARCHAR[])) AND {within(span)}
        GROUP BY device_id ORDER BY device_id""",
        device_ids,
    )


def places(history: History, device_id: str, start: int, end: int) -> pa.Table:
    """A device's rows of `devices` that hold at some time from `start` to `end`."""
    return history.query(
        f"""SELECT * REPLACE (epoch_us(from_tick) AS from_tick) FROM devices
        WHERE device_id = ? AND NOT removed
            AND from_tick <= {sql_time(end)} AND coalesce(to_tick, 'infinity') > {sql_time(start)}
        ORDER BY from_tick""",
        device_id,
    )
