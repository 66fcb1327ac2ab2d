"""The coordinates that readings carry. A bad one costs the reading its place, and nothing else."""

import logging
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.conventions import Conventions, Refusal
from ...schemas.limits import FURTHEST_ON_A_PLANE
from .angles import parse_angle
from .batches import Cells
from .buffers import Indices, as_strings, pc, take
from .convert import Converted, Converter
from .notes import say_once
from .points import from_minus_180, with_points_opened

Axes = tuple[str, str]
BOUNDS = {"lat": ("latitude", 90), "lon": ("longitude", 180)}
LAT_LON, X_Y = ("lat", "lon"), ("x", "y")
COORDINATES = (*LAT_LON, *X_Y)


def degrees_in(cells: pa.Array, name: str) -> Converted:
    """Of the coordinate `lat` or `lon`."""
    found = _as_written(with_points_opened(cells, name), name)
    return replace(found, results=from_minus_180(found.results)) if name == "lon" else found


def _as_written(cells: pa.Array, name: str) -> Converted:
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


def places_in(cells: Cells, rows: Indices, conventions: Conventions) -> NDArray[np.float64]:
    """The COORDINATES of each of the rows. A pair of them is NaN where it is no fix, as at 0,0.

    Both kinds are kept, since only the fleet knows which is its own, and no reading may decide for its batch.
    """
    places = np.full((len(rows), len(COORDINATES)), np.nan)
    plain = Conventions(
        decimal=conventions.decimal, marks_seen=conventions.marks_seen, has_numbers=conventions.has_numbers
    )
    for axes in LAT_LON, X_Y:
        if not len(rows) or not all(_is_filled(cells.columns.get(name)) for name in axes):
            continue
        first, second = (pair := _pair(places, axes)).T
        for name, numbers in zip(axes, (first, second), strict=True):
            column = cells.columns[name] if len(rows) == len(cells) else take(cells.columns[name], rows)
            found = degrees_in(column, name) if name in BOUNDS else Converter(plain).values(column)
            found.results[found.refused] = np.nan
            furthest = BOUNDS[name][1] if name in BOUNDS else FURTHEST_ON_A_PLANE
            numbers[:] = np.where(np.abs(found.results) <= furthest, found.results, np.nan)
        pair[np.isnan(first) | np.isnan(second) | ((first == 0) & (second == 0))] = np.nan
    return places


def first_axes(places: NDArray[np.float64]) -> Axes | None:
    """The kind of the first fix, if there is one."""
    has_fix = ~np.isnan(places[:, ::2]).ravel()
    return (LAT_LON, X_Y)[has_fix.argmax() % 2] if has_fix.any() else None


def fixes_on(places: NDArray[np.float64], axes: Axes) -> NDArray[np.float64]:
    """The pairs of the fleet's kind, with a warning if a reading has only the other."""
    own = _pair(places, axes)
    if theirs := first_axes(places[np.isnan(own[:, 0])]):
        problem = f"Positions in {','.join(theirs)} count as no fix, since the fleet's are in {','.join(axes)}."
        say_once(problem, level=logging.WARNING)
    return np.ascontiguousarray(own)


def _pair(places: NDArray[np.float64], axes: Axes) -> NDArray[np.float64]:
    start = COORDINATES.index(axes[0])
    return places[:, start : start + 2]


def _is_filled(column: pa.Array | None) -> bool:
    """JSON gives `null` for a field that is not there."""
    if column is None or column.type != pa.string():
        return column is not None
    return bool(len(column)) and (
        column[0].as_py() not in (None, "null") or bool(pc.any(pc.not_equal(column, "null")).as_py())
    )
