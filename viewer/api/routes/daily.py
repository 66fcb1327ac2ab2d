"""/v1/daily"""

import re
from contextlib import suppress
from datetime import date, timedelta
from typing import Annotated

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, BeforeValidator, Field

from ....sampler.time.days import DayZone
from ..arguments import Devices, Paged, parse_time, text_schema
from ..pages import Page, cut, gather
from ..reader import Reader, Refusal, of_devices
from ..routing import route


def _parse_day(given: object) -> date | int:
    """A date is one of --day-zone, and not the day there that holds its midnight in UTC."""
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text := str(given).strip()):
        with suppress(ValueError):
            return date.fromisoformat(text)
    return parse_time(given)


Day = Annotated[date | int | None, BeforeValidator(_parse_day), text_schema("2026-03-01", "1772341200000")]


class DailyAsked(Paged):
    device: Devices = []  # noqa: RUF012
    start: Day = Field(None, alias="from", description="The first day, as a date or as any time in it.")
    end: Day = Field(None, alias="to", description="The last day.")


class Daily(BaseModel):
    day: date = Field(description="In the zone of --day-zone.")
    device_id: str
    count: int = Field(description="The ticks in which the device reported.")
    mean: float | None
    min: float | None
    max: float | None
    ticks_past_limit: int | None = Field(description="Null without --above or --below.")
    rounding: float | None


@route("/daily", Daily)
def daily(reader: Reader, asked: DailyAsked) -> Page:
    """Each device's count, mean, least and greatest for each day, in order of day and device."""
    if not reader.rule.has_readings:
        cause = "daily needs the readings, which --store changes does not keep; /v1/values?every=1d has the estimates."
        raise Refusal(400, cause)
    reader.require_devices(asked.device)
    zone = DayZone.named(reader.rule.day_zone)
    start, end = (zone.day_of(time) if isinstance(time, int) else time for time in (asked.start, asked.end))
    if start and end and start > end:
        raise Refusal(400, "`from` is later than `to`.")
    if not len(reader.ticks):
        return Page(pa.table({}))
    first = max(zone.day_of(int(reader.ticks[0])), start or date.min)
    last = min(zone.day_of(int(reader.ticks[-1])), end or date.max)
    condition, ids = of_devices(asked.device)
    query = f"""FROM daily WHERE day BETWEEN $first AND $last AND {condition}
        AND (day <> $start OR device_id > $after OR $after IS NULL) ORDER BY day, device_id LIMIT $wanted"""
    resumed = {"start": start or date.min, "after": asked.after}

    def fetch(since: int, until: int, wanted: int) -> pa.Table:
        days = {"first": first + timedelta(since), "last": first + timedelta(until)}
        return reader.query(query, wanted=wanted, **days | resumed | ids)

    found = gather(np.full(max((last - first).days + 1, 0), len(ids) or reader.live.max()), asked.limit, fetch)
    return cut(
        found, asked.limit, lambda row: {"from": str(row["day"]), "to": str(last), "after": str(row["device_id"])}
    )
