"""/v1/regions"""

from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, Field

from ....sampler.readings.buffers import index_of
from ....schemas.times import iso
from ...fleet import load_fleet
from ...geojson import outline
from ...history import History
from ..arguments import AtTick, FormatWithPlaces
from ..pages import Geometry, Page, cut
from ..reader import BETWEEN, Reader
from ..routing import route


class RegionsAsked(AtTick):
    format: FormatWithPlaces = "json"  # pyright: ignore[reportIncompatibleVariableOverride]


class Region(BaseModel):
    tick: datetime
    region_id: str
    leader_id: str
    value: float = Field(description="The sample.")
    sampled_at: datetime
    size: int
    mean: float | None = Field(description="Of the members' values. Null in a changes store, as are the next four.")
    std: float | None
    min: float | None
    max: float | None
    max_error: float | None
    members: list[str]
    centroid_lat: float | None
    centroid_lon: float | None
    centroid_x: float | None
    centroid_y: float | None
    outline: dict[str, Any] | None = Field(description="A GeoJSON MultiPolygon, or in CSV its WKT.")


@route("/regions", Region)
def regions(reader: Reader, asked: RegionsAsked) -> Page:
    """One tick's regions, with their samples, members and outlines."""
    tick = reader.tick_at(asked.at)
    if tick is None or tick not in reader.ticks:
        return Page(pa.table({}))
    rows = reader.query_ticks(
        f"""FROM regions_at(make_timestamptz($first::BIGINT))
        WHERE {BETWEEN} AND (region_id > $after OR $after IS NULL) ORDER BY region_id LIMIT $wanted""",
        tick,
        tick,
        after=asked.after,
        wanted=asked.limit + 1,
    )
    page = cut(rows, asked.limit, lambda row: {"at": iso(tick), "after": row["region_id"].as_py()})
    return Page(page.rows, page.next, _outlines(reader, tick, page.rows))


def _outlines(reader: Reader, tick: int, rows: pa.Table) -> list[Geometry]:
    if rows["centroid_lat"].null_count == rows["centroid_x"].null_count == len(rows):
        return [None] * len(rows)
    history = History(reader.connection, reader.rule)
    start = history.fleet_starts([tick])[tick]
    fleet = reader.keep(("fleet", start), lambda: load_fleet(history, start))
    members = rows["members"].combine_chunks()
    region_of = np.append(members.value_parent_indices(), -1)[index_of(fleet.ids, members.flatten())]
    reader.check_time()
    return [outline(area, fleet) for area in fleet.areas.of_regions(region_of, len(rows))]
