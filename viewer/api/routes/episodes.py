"""/v1/episodes"""

from dataclasses import replace
from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from ..arguments import FormatWithPlaces, Spanned
from ..pages import Page, by_tick, points
from ..reader import Reader
from ..routing import route


class EpisodesAsked(Spanned):
    format: FormatWithPlaces = "json"  # pyright: ignore[reportIncompatibleVariableOverride]


class Episode(BaseModel):
    tick: datetime
    episode_id: str
    members: list[str]
    size: int
    peak: float = Field(description="The value furthest past the limit.")
    peak_device_id: str
    centre_lat: float | None
    centre_lon: float | None
    centre_x: float | None
    centre_y: float | None
    side: Literal["above", "below"]
    threshold: float
    started: datetime
    absorbed: list[str] = Field(description="The episodes that ended in this tick by merging into this one.")


@route("/episodes", Episode)
def episodes(reader: Reader, asked: EpisodesAsked) -> Page:
    """Connected devices past a limit: a row for each tick and episode."""
    page = by_tick(reader, asked, "FROM episodes", "episode_id", size=1)
    return replace(page, geometries=points(page.rows, "centre_")) if asked.format == "geojson" else page
