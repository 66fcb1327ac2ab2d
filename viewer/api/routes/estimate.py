"""/v1/estimate"""

from datetime import datetime
from typing import Self

import pyarrow as pa
from pydantic import BaseModel, Field, model_validator

from ....sampler.field.trials import LEVEL
from ....schemas.times import iso
from ..arguments import FormatWithPlaces, Spanned, Time
from ..estimates import Level, Reason, estimating
from ..pages import Page, points
from ..reader import Reader
from ..routing import route

_COORDINATES = ("lat", "lon", "x", "y")


class EstimateAsked(Spanned):
    format: FormatWithPlaces = "json"  # pyright: ignore[reportIncompatibleVariableOverride]
    lat: float | None = Field(None, ge=-90, le=90, examples=[25.03])
    lon: float | None = Field(None, ge=-180, le=360, examples=[121.56])
    x: float | None = Field(None, ge=-1e100, le=1e100, description="With y, for a fleet on a plane.")
    y: float | None = Field(None, ge=-1e100, le=1e100)
    side: str | None = Field(
        None, description="The place's cell in the column of --barrier. Default: the nearest device's."
    )
    at: Time = Field(None, description="Only the tick that covers this time. Default, without a span: the newest.")
    level: Level = LEVEL

    @property
    def place(self) -> dict[str, float]:
        return {name: number for name in _COORDINATES if (number := getattr(self, name)) is not None}

    @model_validator(mode="after")
    def _one_place_and_time(self) -> Self:
        if tuple(self.place) not in (_COORDINATES[:2], _COORDINATES[2:]):
            raise ValueError("a place is `lat` and `lon`, or else `x` and `y`")
        if self.at is not None and (self.start, self.end) != (None, None):
            raise ValueError("`at` cannot go with `from` or `to`")
        return self


class Estimate(BaseModel):
    tick: datetime
    lat: float | None
    lon: float | None
    x: float | None
    y: float | None
    estimate: float | None = Field(description="A statistical estimate, which the tolerance does not cover.")
    low: float | None
    high: float | None
    reason: Reason


@route("/estimate", Estimate)
def estimate(reader: Reader, asked: EstimateAsked) -> Page:
    """A statistical estimate of the value at any place, with an interval. The tolerance guarantees nothing of it."""
    from ....field.places import targets_in

    tick, has_span = reader.tick_at(asked.at), (asked.start, asked.end) != (None, None)
    span = reader.between(asked.start, asked.end) if has_span else reader.between(tick, tick)
    if span.start >= span.stop:
        return Page(pa.table({}))
    stop, place = min(span.stop, span.start + asked.limit), dict[str, object](asked.place)
    if reader.rule.barrier and asked.side is not None:
        place.setdefault(reader.rule.barrier, asked.side)
    with estimating(reader, asked.level) as estimator:
        rows = pa.concat_tables(
            estimator.at_places(slice(span.start, stop), *targets_in(pa.Table.from_pylist([place])))
        )
    for name in _COORDINATES:
        rows = rows.append_column(name, pa.array([getattr(asked, name)] * len(rows), pa.float64()))
    left = reader.ticks[stop : span.stop].tolist()
    rest = {"from": iso(left[0]), "to": iso(left[-1])} if left else None
    return Page(rows, rest, points(rows) if asked.format == "geojson" else ())
