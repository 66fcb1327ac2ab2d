"""/v1/health"""

from datetime import datetime
from typing import Literal

import pyarrow as pa
from pydantic import BaseModel, Field

from ....schemas.times import iso
from ..arguments import FormatWithPlaces, Spanned
from ..pages import Page, cut, points
from ..reader import Reader, Refusal
from ..routing import route
from .devices import PLACES


class HealthAsked(Spanned):
    format: FormatWithPlaces = "json"  # pyright: ignore[reportIncompatibleVariableOverride]


class Health(BaseModel):
    device_id: str
    symptom: Literal["silent", "stuck", "erratic", "drifted", "biased"] | None = Field(
        description="Null for a sound device."
    )
    since: datetime | None
    evidence: float | None
    gap: float | None = Field(description="How far above its neighbours it has read of late.")
    readings: int
    last_read: datetime | None
    last_value: float | None


@route("/health", Health, heavy=True)
def health(reader: Reader, asked: HealthAsked) -> Page:
    """Which devices look broken, judged on the ticks from `from` to `to`. On each page, suspects come first."""
    if not reader.rule.has_readings:
        raise Refusal(400, "Health needs the readings, which a folder made with --store changes does not keep.")
    if not len(ticks := reader.ticks[reader.between(asked.start, asked.end)]):
        return Page(pa.table({}))
    # Pages go by id alone, because ageing may change a verdict between two of them.
    rows = reader.query(
        f"""FROM device_health_between(make_timestamptz($first::BIGINT), make_timestamptz($tick::BIGINT))
        LEFT JOIN {PLACES} USING (device_id)
        WHERE device_id > $after OR $after IS NULL ORDER BY device_id LIMIT $wanted""",
        first=int(ticks[0]),
        tick=int(ticks[-1]),
        after=asked.after,
        wanted=asked.limit + 1,
    )
    page = cut(rows, asked.limit, lambda row: {"to": iso(ticks[-1]), "after": row["device_id"].as_py()})
    rows = page.rows.sort_by("symptom")
    return Page(rows, page.next, points(rows) if asked.format == "geojson" else ())
