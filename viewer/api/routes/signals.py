"""/v1/signals"""

from datetime import datetime
from typing import Literal

import pyarrow as pa
from pydantic import BaseModel, Field

from ....schemas.times import format_duration, iso
from ..arguments import Arguments
from ..pages import Page
from ..reader import Reader
from ..routing import Route
from ..sources import Sources


class Signal(BaseModel):
    signal: str
    unit: str | None
    tick: str = Field(description="The length of a tick, such as 1h.")
    tick_seconds: float
    tolerance: float = Field(description="The one that holds from now on.")
    first_tick: datetime | None
    last_tick: datetime | None
    store: Literal["full", "changes"] = Field(description="A changes store has estimates, but no values.")


def _signals(sources: Sources, asked: Arguments) -> Page:
    def describe(reader: Reader) -> Page:
        rule, ticks = reader.rule, reader.ticks
        row = {
            "signal": reader.name,
            "unit": sources.unit or reader.folder.manifest().settings.get("unit"),
            "tick": format_duration(rule.tick),
            "tick_seconds": rule.tick.total_seconds(),
            "tolerance": rule.tolerance,
            "first_tick": iso(ticks[0]) if len(ticks) else None,
            "last_tick": iso(ticks[-1]) if len(ticks) else None,
            "store": rule.store,
        }
        return Page(pa.Table.from_pylist([row]))

    pages = [source.page("/signals", describe) for source in sources.named(asked.signal).values()]
    return Page(pa.Table.from_pylist([row for page in pages for row in page.rows.to_pylist()]))


signals = Route(
    "/signals", "Each signal's unit, tick, tolerance and span.", Arguments, (Signal,), lambda _: Signal, _signals
)
