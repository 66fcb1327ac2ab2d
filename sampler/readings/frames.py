"""Tables from a notebook, as the sampler needs them. They pass the validator that files pass."""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from ...schemas.conventions import Conventions, Refusal, sentence
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings
from ...schemas.reading import as_text
from ..fleet.places import coordinate_columns
from ..fleet.topology import column_named, did_you_mean
from .batches import Cells, Decoded, Origins
from .buffers import Indices, as_strings, take
from .convert import Converter
from .hours import HOUR, at_hours, hour_columns
from .places import LAT_LON, degrees_in
from .points import from_minus_180, is_a_point_column
from .validate import Validator, conventions_of, with_evidence
from .values.operands import FORMULA_ROLE
from .values.resolver import Resolver


def decode_frame(frame: Any, settings: InputSettings, devices: pa.Table | None = None) -> Decoded:
    """A formula may name columns of the `devices`."""
    needed, rows = ("device_id", "time", *["value"] * settings.reads_a_value), None
    table = as_table(frame, "readings", needed[:2] if settings.hour_columns else needed)
    if settings.hour_columns:
        table, rows = _by_hour(table, settings.hour_columns)
    columns = {role: table[role].combine_chunks() for role in needed}
    numbers = {name: column_named(table, name) for name in settings.formula_names or ["value"]}
    numbers = {name: column.combine_chunks() for name, column in numbers.items() if column is not None}
    columns |= {FORMULA_ROLE + name: column for name, column in numbers.items() if name != "value"}
    slots = np.arange(len(table))
    cells = Cells(columns, Origins("row ", (slots if rows is None else rows) + 1, list(columns.values()), slots))
    # Text is read as in a CSV file. Among text, a true number was written with a point just now.
    is_mixed = hasattr(frame, "items") and any(_kinds(frame.get(name)) - {str} for name in numbers)
    has_numbers = is_mixed or any(column.type != pa.string() for column in numbers.values())
    said: dict[str, str] = {}

    def warn(text: str, about: str) -> None:
        said[about] = text

    conventions = with_evidence(conventions_of(settings, has_numbers=has_numbers, warn=warn), "readings", cells)
    values = Resolver(settings, warn=warn)
    decoded = values.resolve(Validator(settings, conventions).decide(cells), lambda: [(0, devices)] if devices else [])
    values.warn_of_sentinels(at_the_end=True)
    for text in said.values():
        warnings.warn(text, stacklevel=3)
    return decoded


def as_table(frame: Any, what: str, needed: tuple[str, ...]) -> pa.Table:
    """An Arrow table, a pandas or polars frame, or a dict of columns."""
    if not isinstance(frame, Mapping) and not hasattr(frame, "__arrow_c_stream__") and not hasattr(frame, "columns"):
        raise InputError(f"{what} must be a data frame, Arrow table or dict of columns, not {type(frame).__name__}.")
    try:
        table = _from_columns(frame) if hasattr(frame, "items") else pa.table(frame)
    except (pa.ArrowException, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{what} cannot be read as a table: {error}.") from None
    for name in needed:
        if name not in table.column_names:
            raise InputError(f"{what} has no column {name!r}{did_you_mean(name, table.column_names)}")
    if len(set(table.column_names)) < table.num_columns:
        raise InputError(f"{what} has two columns of one name, among {', '.join(table.column_names)}.")
    return pa.table([_plain(column) for column in table.columns], names=table.column_names)


def with_text_ids(frame: Any, what: str, columns: tuple[str, ...]) -> pa.Table:
    """A device or link table whose ids are spelled as those of readings are."""
    table = as_table(frame, what, columns)
    for name in columns:
        ids = Converter(Conventions()).ids(table[name].combine_chunks())
        if ids.refusals:
            raise sentence(f"{what}, row {ids.refused[0] + 1}", ids.refusals[ids.causes[0]])
        table = table.set_column(table.column_names.index(name), name, ids.results)
    return _with_plain_positions(table) if "device_id" in columns else table


def _by_hour(days: pa.Table, pattern: str) -> tuple[pa.Table, Indices]:
    """A row for each hour of each day, and the row that it came from."""
    try:
        clocks = hour_columns(pattern, tuple(days.column_names))
    except Refusal as refusal:
        raise sentence("readings", refusal) from None
    rows, hours = np.divmod(np.arange(len(days) * len(clocks)), len(clocks))
    cells = [column.combine_chunks() for column in days.columns]
    values = pa.concat_arrays([as_strings(cells[number]) for number in clocks])
    columns = {name: take(cells[n], rows) for n, name in enumerate(days.column_names) if n not in clocks}
    columns |= {"value": take(values, hours * len(days) + rows), HOUR: take(pa.array(clocks.values()), hours)}
    return pa.table(at_hours(columns)), rows


def _with_plain_positions(devices: pa.Table) -> pa.Table:
    """A column of points becomes lat and lon, and longitudes past 180 are counted from -180."""
    names = devices.column_names
    for name in names if coordinate_columns(devices) is None else ():
        if is_a_point_column(name, names, cells := devices[name].combine_chunks()):
            devices = devices.drop_columns(name)
            for axis, found in ((axis, degrees_in(cells, axis)) for axis in LAT_LON):
                found.results[found.refused] = np.nan
                devices = devices.append_column(axis, pa.array(found.results, from_pandas=True))
            return devices
    if "lon" in names:
        # The topology says what is wrong with a column that holds no numbers.
        with suppress(pa.ArrowException):
            wrapped = from_minus_180(devices["lon"].cast(pa.float64()).to_numpy())
            return devices.set_column(names.index("lon"), "lon", pa.array(wrapped, from_pandas=True))
    return devices


def _from_columns(frame: Any) -> pa.Table:
    """A dict, or a pandas frame with its named index."""
    if hasattr(frame, "reset_index") and set(frame.index.names) - {None, *frame.columns}:
        frame = frame.reset_index()
    return pa.table([_column_of(cells) for _, cells in frame.items()], names=[str(name) for name in frame])


def _column_of(cells: Any) -> pa.Array | pa.ChunkedArray:
    """A column of mixed types becomes text, so that one odd cell costs only its own row."""
    if isinstance(cells, pa.Array | pa.ChunkedArray):
        return cells
    if isinstance(cells, str):
        raise TypeError(f"a column is a sequence, not the single text {cells!r}")
    if len(kinds := _kinds(cells)) < 2 or kinds == {int, float}:
        with suppress(pa.ArrowException, OverflowError):
            return pa.array(cells, from_pandas=True)
    return pa.array([_cell_as_text(cell) for cell in cells], pa.string())


def _kinds(cells: Any) -> set[type]:
    holds_objects = isinstance(cells, list | tuple) or str(getattr(cells, "dtype", "")) == "object"
    return {type(cell) for cell in cells if not _is_absent(cell)} if holds_objects else set()


def _is_absent(cell: Any) -> bool:
    return cell != cell if isinstance(cell, float) else type(cell).__name__ in ("NoneType", "NAType", "NaTType")


def _cell_as_text(cell: Any) -> str | None:
    # A geometry of Shapely's.
    cell = getattr(cell, "wkt", cell)
    return None if _is_absent(cell) else str(cell).removesuffix(".0") if isinstance(cell, float) else as_text(cell)


def _nested_as_text(cell: Any) -> str:
    """A GeoJSON point is spelled out."""
    return json.dumps(cell, default=str) if isinstance(cell, dict) and "coordinates" in cell else as_text(cell)


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column with one type for all text, and no categories or nesting."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        # Arrow cannot take from the string views in which polars keeps its categories.
        chunks = [
            _plain(pa.chunked_array([part.dictionary])).combine_chunks().take(part.indices) for part in column.chunks
        ]
        return _plain(pa.chunked_array(chunks or [pa.nulls(0)]))
    if pa.types.is_nested(kind):
        return pa.chunked_array(
            [[None if cell is None else _nested_as_text(cell) for cell in column.to_pylist()]], pa.string()
        )
    is_text = pa.types.is_string_view(kind) or pa.types.is_large_string(kind) or pa.types.is_null(kind)
    return column.cast(pa.string()) if is_text else column
