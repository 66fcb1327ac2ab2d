"""/v1/devices"""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, Field

from ....sampler.fleet.places import EARTH_RADIUS
from ....sampler.readings.buffers import pc
from ....schemas.times import iso
from ..arguments import AtTick, FormatWithPlaces, numbers
from ..pages import Page, cut, points
from ..reader import BETWEEN, Reader, Refusal
from ..routing import route

Box, Place = numbers("WEST,SOUTH,EAST,NORTH", "121.4,24.9,121.7,25.2"), numbers("LAT,LON", "25.03,121.56")
# The last branch supplies the coordinates that the fleet lacks.
PLACES = """(
    SELECT device_id, try_cast(lat AS DOUBLE) AS lat, try_cast(lon AS DOUBLE) AS lon, try_cast(x AS DOUBLE) AS x,
        try_cast(y AS DOUBLE) AS y
    FROM (
        FROM devices_at(make_timestamptz($tick::BIGINT))
        UNION ALL BY NAME SELECT NULL AS lat, NULL AS lon, NULL AS x, NULL AS y WHERE false
    )
)"""


class DevicesAsked(AtTick):
    format: FormatWithPlaces = "json"  # pyright: ignore[reportIncompatibleVariableOverride]
    bbox: Box = Field(None, description="WEST,SOUTH,EAST,NORTH, or the least and greatest x and y.")  # pyright: ignore
    near: Place = Field(  # pyright: ignore
        None, description="LAT,LON, or X,Y. The nearest come first, and `limit` is then how many there are in all."
    )


class Device(BaseModel):
    tick: datetime
    device_id: str
    lat: float | None
    lon: float | None
    x: float | None
    y: float | None
    value: float | None = Field(description="Null in a changes store, and for a device that is not live.")
    estimate: float | None = Field(description="Null for a device that is not live.")
    region_id: str | None
    rounding: float | None = Field(description="By how much ageing may have changed the value; 0 where it is exact.")
    distance: float | None = Field(description="From `near`: in metres, or in the unit of x and y.")


@route("/devices", Device)
def devices(reader: Reader, asked: DevicesAsked) -> Page:
    """Each device of the fleet in one tick, with its place, value, estimate and region."""
    if (tick := reader.tick_at(asked.at)) is None:
        return Page(pa.table({}))
    # Many ask about the newest tick, each for a place of their own.
    newest: dict[int, pa.Table] = reader.keep("newest", dict)
    if (rows := newest.get(tick)) is None:
        rows = _in_tick(reader, tick)
        if tick == reader.tick_at(None):
            newest.clear()
            newest[tick] = rows
    if asked.after is not None and not asked.near:
        rows = rows.filter(pc.greater(rows["device_id"], asked.after))
    if asked.bbox and len(rows):
        rows = rows.filter(_inside(rows, *asked.bbox))
    rows = _nearest_first(rows, asked) if asked.near else rows.append_column("distance", pa.nulls(len(rows)))
    page = cut(rows, asked.limit, lambda row: {"at": iso(tick), "after": row["device_id"].as_py()})
    if asked.near and "limit" in asked.model_fields_set:
        page = Page(page.rows)
    return replace(page, geometries=points(page.rows)) if asked.format == "geojson" else page


def _in_tick(reader: Reader, tick: int) -> pa.Table:
    query = f"""SELECT make_timestamptz($tick::BIGINT) AS tick, *
        FROM {PLACES} LEFT JOIN (
            SELECT device_id, value, estimate, region_id, rounding FROM reconstructed WHERE {BETWEEN}
        ) USING (device_id)
        ORDER BY device_id"""
    return reader.query_ticks(query, tick, tick, tick=tick)


def _coordinates(rows: pa.Table, argument: str) -> tuple[bool, np.ndarray, np.ndarray]:
    """Whether they are longitude and latitude, and those or x and y. NaN stands for none."""
    for first, second in (("lon", "lat"), ("x", "y")):
        if rows[first].null_count < len(rows):
            return first == "lon", rows[first].to_numpy(), rows[second].to_numpy()
    raise Refusal(400, f"{argument} needs places, but the devices have no lat and lon, and no x and y.")


def _inside(rows: pa.Table, west: float, south: float, east: float, north: float) -> np.ndarray:
    """On the globe, a box whose west is past its east crosses the date line."""
    on_earth, across, up = _coordinates(rows, "bbox")
    if south > north or (max(-south, north) > 90 if on_earth else west > east):
        order = "WEST,SOUTH,EAST,NORTH, with latitudes between -90 and 90" if on_earth else "the least x and y first"
        raise Refusal(400, f"bbox must have {order}.")
    width = east - west if west <= east else (east - west) % 360
    return ((across - west) % 360 <= width if on_earth else (west <= across) & (across <= east)) & (
        (south <= up) & (up <= north)
    )


def _nearest_first(rows: pa.Table, asked: DevicesAsked) -> pa.Table:
    """Devices with no place are left out."""
    if not len(rows):
        return rows
    on_earth, across, up = _coordinates(rows, "near")
    first, second = asked.near
    if not on_earth:
        distance = np.hypot(across - first, up - second)
    elif abs(first) > 90:
        raise Refusal(400, f"near is LAT,LON, but {first:g} is no latitude.")
    else:
        lat, own = np.radians(up), np.radians(first)
        half = np.sin((lat - own) / 2) ** 2 + np.cos(lat) * np.cos(own) * np.sin(np.radians(across - second) / 2) ** 2
        distance = 2 * EARTH_RADIUS * np.arcsin(np.sqrt(half.clip(0, 1)))
    order = np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()]
    rows = rows.append_column("distance", pa.array(distance)).take(order)
    ids = [] if asked.after is None else rows["device_id"].to_pylist()
    return rows.slice(ids.index(asked.after) + 1 if asked.after in ids else len(ids))
