"""The coordinates that readings carry. A bad one costs the reading its place, and nothing else."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.conventions import Conventions, Refusal
from ...schemas.limits import FURTHEST_ON_A_PLANE
from .angles import parse_angle
from .batches import Cells
from .buffers import Indices, as_strings, pc, take
from .convert import Converted, Converter

BOUNDS = {"lat": ("latitude", 90), "lon": ("longitude", 180)}
LAT_LON, X_Y = ("lat", "lon"), ("x", "y")


def degrees_in(cells: pa.Array, name: str) -> Converted:
    """Of the coordinate `lat` or `lon`."""
    # No angle runs to thousands, so either mark is a decimal one.
    found = Converter(Conventions(decimal=",", has_numbers=True)).values(cells)
    if not found.refusals:
        return found
    # Each refusal stands for one text.
    examples = found.refused[np.unique(found.causes, return_index=True)[1]]
    angles = [parse_angle(text or "", name) for text in as_strings(take(cells, examples)).to_pylist()]
    degrees = np.array([angle if isinstance(angle, float) else np.nan for angle in angles])[found.causes]
    found.results[found.refused] = np.nan_to_num(degrees)
    refusals = [new if isinstance(new, Refusal) else old for new, old in zip(angles, found.refusals, strict=True)]
    return Converted(found.results, found.refused[np.isnan(degrees)], found.causes[np.isnan(degrees)], refusals)


def places_in(cells: Cells, rows: Indices, conventions: Conventions) -> tuple[NDArray[np.float64], tuple[str, str]]:
    """A pair for each of the rows, and what the pairs are. Both are NaN where there is no fix, as at 0,0."""
    axes = next((axes for axes in (LAT_LON, X_Y) if all(_is_filled(cells.columns.get(name)) for name in axes)), None)
    places = np.full((len(rows), 2), np.nan)
    if axes is None or not len(rows):
        return places, axes or LAT_LON
    plain = Conventions(
        decimal=conventions.decimal, marks_seen=conventions.marks_seen, has_numbers=conventions.has_numbers
    )
    for number, name in enumerate(axes):
        column = cells.columns[name] if len(rows) == len(cells) else take(cells.columns[name], rows)
        found = degrees_in(column, name) if name in BOUNDS else Converter(plain).values(column)
        found.results[found.refused] = np.nan
        furthest = BOUNDS[name][1] if name in BOUNDS else FURTHEST_ON_A_PLANE
        places[:, number] = np.where(np.abs(found.results) <= furthest, found.results, np.nan)
    first, second = places.T
    places[np.isnan(first) | np.isnan(second) | ((first == 0) & (second == 0))] = np.nan
    return places, axes


def _is_filled(column: pa.Array | None) -> bool:
    """JSON gives `null` for a field that is not there."""
    if column is None or column.type != pa.string():
        return column is not None
    return bool(len(column)) and (
        column[0].as_py() not in (None, "null") or bool(pc.any(pc.not_equal(column, "null")).as_py())
    )
