"""Tables from a notebook, as the sampler needs them. Cells mean what they would in a file: `Reading` decides."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute
from pydantic import ValidationError

from ...schemas.conventions import Conventions, Refusal
from ...schemas.errors import InputError
from ...schemas.reading import Reading, as_text
from ...schemas.spelled_times import EARLIEST, LATEST, UNSET
from ...schemas.tables import REJECTS, TIME
from ...schemas.times import DAY, SECOND
from ..fleet.lookup import IdIndex
from ..fleet.topology import did_you_mean

_CONVENTIONS = Conventions(has_numbers=True)
_GOOD_READING = {"device_id": "a", "time": "2000-01-01T00:00:00Z", "value": "0"}
_NANOSECONDS = {"s": 1000 * SECOND, "ms": SECOND, "us": 1000, "ns": 1}


def as_table(frame: Any, what: str, needed: tuple[str, ...]) -> pa.Table:
    """An Arrow table, a pandas or polars frame, or a dict of columns."""
    if not isinstance(frame, Mapping) and not hasattr(frame, "__arrow_c_stream__") and not hasattr(frame, "columns"):
        raise InputError(
            f"{what} must be a data frame, an Arrow table or a dict of columns, not {type(frame).__name__}."
        )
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
        ids, codes, refusals = _judge_distinct(table[name], "device_id")
        if refusals:
            row = int(np.isin(codes, list(refusals)).argmax())
            raise InputError(f"{what}, row {row + 1}: {refusals[codes[row]]}.")
        table = table.set_column(table.column_names.index(name), name, pa.array(ids, pa.string()).take(codes))
    return table


@dataclass(frozen=True)
class Readings:
    """The good readings as columns, and the others as rows of `rejects`."""

    devices: np.ndarray
    times: np.ndarray
    values: np.ndarray
    rejects: pa.Table

    @classmethod
    def of(cls, frame: Any, known_ids: pa.StringArray) -> "Readings":
        table = as_table(frame, "readings", tuple(_GOOD_READING)).select(list(_GOOD_READING))
        faults = _Faults(len(table))
        ids, codes = faults.judge(table["device_id"], "device_id")
        devices = IdIndex(known_ids).find(pa.array(ids, pa.string()))[codes]
        times, values = _times(table["time"], faults), _values(table["value"], faults)
        faults.note(devices < 0, Refusal("unknown_device", "the device is not in the device table"))
        good = faults.causes < 0
        return cls(devices[good], times[good], values[good], faults.rejects(table))


class _Faults:
    """Each row's first fault, as a place in a list of refusals, or -1."""

    def __init__(self, size: int) -> None:
        self.causes = np.full(size, -1)
        self._refusals: list[Refusal] = []

    def note(self, failing: np.ndarray, refusal: Refusal) -> None:
        self.causes[failing & (self.causes < 0)] = len(self._refusals)
        self._refusals.append(refusal)

    def judge(self, column: pa.ChunkedArray, field: str) -> tuple[list[Any], np.ndarray]:
        meanings, codes, refusals = _judge_distinct(column, field)
        causes = np.full(len(meanings), -1)
        causes[list(refusals)] = len(self._refusals) + np.arange(len(refusals))
        self._refusals += refusals.values()
        self.causes = np.where(self.causes < 0, causes[codes], self.causes)
        return meanings, codes

    def rejects(self, readings: pa.Table) -> pa.Table:
        rows = np.flatnonzero(self.causes >= 0)
        reasons = pa.array([refusal.reason for refusal in self._refusals], pa.string()).take(self.causes[rows])
        details = pa.array([refusal.detail for refusal in self._refusals], pa.string()).take(self.causes[rows])
        origins = _joined([pa.scalar("row"), pa.array(rows + 1).cast(pa.string())], " ")
        payloads = _joined([cells.cast(pa.string()).fill_null("") for cells in readings.take(rows).columns], ",")
        return pa.table([pa.nulls(len(rows), TIME), reasons, details, origins, payloads], schema=REJECTS)


def _judge_distinct(column: pa.ChunkedArray, field: str) -> tuple[list[Any], np.ndarray, dict[int, Refusal]]:
    """What each distinct cell means (None if refused), each row's place among those, and the refusals by place."""
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    meanings, refusals = [], {}
    for place, cell in enumerate(encoded.dictionary.to_pylist()):
        try:
            meanings.append(getattr(Reading.model_validate(_GOOD_READING | {field: cell}, context=_CONVENTIONS), field))
        except ValidationError as error:
            meanings.append(None)
            refusals[place] = error.errors()[0].get("ctx", {})["error"]
    return meanings, encoded.indices.to_numpy(), refusals


def _times(column: pa.ChunkedArray, faults: _Faults) -> np.ndarray:
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    if not pa.types.is_timestamp(column.type):
        times, codes = faults.judge(column, "time")
        return np.array([time or 0 for time in times], np.int64)[codes]
    faults.note(column.is_null().to_numpy(), Refusal("bad_time", "there is no time"))
    counts, unit = column.cast(pa.int64()).fill_null(0).to_numpy(), _NANOSECONDS[column.type.unit]
    if unit == 1:
        times = counts // 1000
    else:
        # Clipped so that the product cannot wrap round into the calendar.
        limit = (LATEST + DAY) // (unit // 1000)
        times = np.clip(counts, -limit, limit) * (unit // 1000)
    unset = (times < EARLIEST) | ((times >= UNSET[0]) & (times < UNSET[1]))
    faults.note(unset, Refusal("bad_time", "the time is that of an unset clock"))
    faults.note(times >= LATEST, Refusal("bad_time", "the time is past the end of the calendar"))
    return times


def _values(column: pa.ChunkedArray, faults: _Faults) -> np.ndarray:
    if not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        values, codes = faults.judge(column, "value")
        return np.array(values, np.float64)[codes]
    if column.type == pa.float32():
        column = column.cast(pa.string())  # As from a file: the float32 nearest to 31.1 is 31.1.
    values = column.cast(pa.float64(), safe=False).to_numpy()
    faults.note(np.isnan(values), Refusal("missing", "there is no value"))
    faults.note(np.isinf(values), Refusal("bad_value", "the value is infinite"))
    return values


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
    holds_objects = isinstance(cells, list | tuple) or str(getattr(cells, "dtype", "")) == "object"
    kinds = set(map(type, cells)) - {type(None)} if holds_objects else set()
    if len(kinds) < 2 or kinds == {int, float}:
        with suppress(pa.ArrowException, OverflowError):
            return pa.array(cells, from_pandas=True)
    return pa.array([_cell_as_text(cell) for cell in cells], pa.string())


def _cell_as_text(cell: Any) -> str | None:
    if isinstance(cell, float):
        return None if cell != cell else str(cell).removesuffix(".0")
    return None if type(cell).__name__ in ("NoneType", "NAType", "NaTType") else as_text(cell)


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column with one type for all text, and no categories or nesting."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _plain(pa.chunked_array([_plain_dictionary(chunk) for chunk in column.chunks] or [pa.nulls(0)]))
    if pa.types.is_nested(kind):
        return pa.chunked_array([[None if cell is None else as_text(cell) for cell in column.to_pylist()]], pa.string())
    is_text = pa.types.is_string_view(kind) or pa.types.is_large_string(kind) or pa.types.is_null(kind)
    return column.cast(pa.string()) if is_text else column


def _plain_dictionary(chunk: pa.DictionaryArray) -> pa.Array:
    # Arrow cannot take from the string views in which polars keeps its categories.
    return _plain(pa.chunked_array([chunk.dictionary])).combine_chunks().take(chunk.indices)


def _joined(parts: list[Any], separator: str) -> pa.Array:
    return pyarrow.compute.call_function("binary_join_element_wise", [*parts, pa.scalar(separator)])
