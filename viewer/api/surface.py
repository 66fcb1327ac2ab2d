"""The estimated surface, as a raster over a part of the map's plane. Only the page asks for it."""

from typing import Annotated

import numpy as np
import pyarrow as pa
from fastapi import FastAPI, Query, Response
from pydantic import BaseModel, Field
from pydantic_core import to_json

from ...sampler.fleet.places import Places
from ..plane import to_degrees
from .estimates import estimating
from .pages import Page
from .reader import Reader, Refusal
from .sources import Sources

Edge = Annotated[float, Field(ge=-1e100, le=1e100)]
Cells = Annotated[int, Field(ge=1, le=300)]


class Raster(BaseModel):
    signal: str | None = None
    tick: int = Field(ge=-(1 << 62), le=1 << 62)
    left: Edge
    bottom: Edge
    right: Edge
    top: Edge
    columns: Cells
    rows: Cells


def add_surface(app: FastAPI, sources: Sources) -> None:
    @app.get("/api/surface", include_in_schema=False)
    def surface(asked: Annotated[Raster, Query()]) -> Response:
        # As in all of the map, any name that is not a signal's means the first.
        signals = list(sources.named(None))
        source = sources.one(asked.signal if asked.signal in signals else next(iter(signals), None))
        page = source.page(("surface", repr(asked)), lambda reader: _estimated(reader, asked))
        return Response(to_json(page.rows.to_pylist()[0], inf_nan_mode="null"), media_type="application/json")


def _estimated(reader: Reader, asked: Raster) -> Page:
    """One row, with lists of the cells from the top left. `usual` is the trial's median of `half`."""
    from ...field.places import Targets

    span = reader.between(asked.tick, asked.tick)
    if span.start >= span.stop:
        raise Refusal(404, "The folder does not hold that tick.")
    across = asked.left + (np.arange(asked.columns) + 0.5) / asked.columns * (asked.right - asked.left)
    down = asked.top - (np.arange(asked.rows) + 0.5) / asked.rows * (asked.top - asked.bottom)
    centres = np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2)
    with estimating(reader) as estimator:
        if on_earth := estimator.fleet_places(span).on_earth:
            centres = to_degrees(centres.clip((-np.inf, -1e3), (np.inf, 1e3)))
        [(_, answers)] = estimator.answers(span, Targets(Places(centres[:, 0], centres[:, 1], on_earth)))
        estimate, low, high = estimator.columns(answers)
    row: dict[str, object] = {
        "estimate": estimate,
        "half": answers.half,
        "usual": estimator.trial and estimator.trial.half,
    }
    if len(centres) == 1:
        row |= {"low": low, "high": high, "reason": answers.reason}
    return Page(pa.Table.from_pylist([row]))
