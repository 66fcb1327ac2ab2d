"""/v1/values"""

from datetime import datetime
from typing import Annotated

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, BeforeValidator, Field

from ....sampler.field.trials import LEVEL
from ....sampler.time.grid import TickGrid
from ....schemas.times import format_duration, micros, parse_duration
from ..arguments import Devices, Spanned, text_schema
from ..estimates import Level
from ..pages import Page, by_tick, cut, following, gather, resuming
from ..reader import BETWEEN, Reader, Refusal, of_devices
from ..routing import route
from .filled import FilledValue, filled

_COLUMNS = "tick, device_id, value, estimate, region_id, rounding"
Length = Annotated[int | None, BeforeValidator(lambda given: micros(parse_duration(given))), text_schema("6h", "1d")]


class ValuesAsked(Spanned):
    device: Devices = []  # noqa: RUF012
    every: Length = Field(None, description="Give the mean, least and greatest for each period of this length.")
    fill: bool = Field(False, description="Where a device has no reading, give a statistical estimate and an interval.")
    level: Level = LEVEL


class Value(BaseModel):
    tick: datetime
    device_id: str
    value: float | None = Field(description="Null in a changes store.")
    estimate: float | None
    region_id: str | None = Field(description="Null where ageing has dropped the regions.")
    rounding: float | None = Field(description="By how much ageing may have changed the value; 0 where it is exact.")


class Period(BaseModel):
    """With `every`: a device's values in one period, or in a changes store its estimates."""

    tick: datetime = Field(description="The start of the period.")
    device_id: str
    count: int = Field(description="The ticks in which the device was live.")
    mean: float | None
    min: float | None
    max: float | None
    rounding: float | None = Field(description="The greatest of its values'.")


def _row_for(asked: ValuesAsked) -> type[BaseModel]:
    return FilledValue if asked.fill else Value if asked.every is None else Period


@route("/values", Value, Period, FilledValue, row_for=_row_for)
def values(reader: Reader, asked: ValuesAsked) -> Page:
    """Devices' values and estimates over time, in order of tick and device."""
    reader.require_devices(asked.device)
    if asked.fill:
        if asked.every is not None:
            raise Refusal(400, "fill cannot go with every: a mean would mix readings with statistical estimates.")
        return filled(reader, asked, asked.device, asked.level)
    condition, ids = of_devices(asked.device)
    rows = f"SELECT {_COLUMNS} FROM reconstructed WHERE {condition}"
    if asked.every is None:
        return by_tick(reader, asked, rows, "device_id", len(ids) or None, **ids)
    return _periods(reader, asked, asked.every, rows, ids)


def _periods(reader: Reader, asked: ValuesAsked, every: int, rows: str, ids: dict[str, object]) -> Page:
    if not every or every % micros(reader.rule.tick):
        raise Refusal(400, f"every must be a whole number of ticks, and a tick is {format_duration(reader.rule.tick)}.")
    span = reader.between(asked.start, asked.end)
    ticks = reader.ticks[span]
    # Periods lie as ticks of their length would, so a day is one of --day-zone.
    grid = TickGrid(every, reader.rule.day_zone)
    starts, firsts = np.unique(grid.start(ticks), return_index=True)
    lasts = np.append(firsts[1:], len(ticks)) - 1
    condition, resumed = resuming(asked, "device_id", "period", lambda time: grid.start(reader.grid.start(time)))
    query = f"""SELECT make_timestamptz(period) AS tick, device_id, count(*) AS count, stored.mean(value) AS mean,
            min(value) AS min, max(value) AS max, max(rounding) AS rounding
        FROM (
            SELECT epoch_us(tick) AS time, device_id, coalesce(value, estimate) AS value, rounding
            FROM ({rows}) WHERE {BETWEEN}
        )
        JOIN periods USING (time)
        WHERE {condition}
        GROUP BY period, device_id ORDER BY period, device_id LIMIT $wanted"""

    def fetch(first: int, last: int, wanted: int) -> pa.Table:
        times = ticks[firsts[first] : lasts[last] + 1]
        periods = starts[np.searchsorted(starts, times, "right") - 1]
        reader.connection.register("periods", pa.table({"time": times, "period": periods}))
        return reader.query_ticks(query, times[0], times[-1], wanted=wanted, **resumed | ids)

    found = gather(np.full(len(starts), len(ids)) if ids else reader.live[span][firsts], asked.limit, fetch)
    return cut(found, asked.limit, lambda row: following(row["tick"].value, row["device_id"], ticks))
