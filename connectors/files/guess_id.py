"""Guesses which columns tell devices apart, from many rows: the first few may all be one device's."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...sampler.readings.batches import Cells
from ...sampler.readings.buffers import as_mask, as_strings, distinct, matches, pc
from .second_look import other_cells

_MOST_ROWS = 300_000
_HINTS = (
    r"(dev|sensor|station|node|site|meter).*(id|eui|code|index|no|num)$",
    r"station|sensor|device|location|host|instance|site|stn|tags",
    r"id$|eui|mac|serial",
    r"name$",
)
_COUNTS_ROWS = re.compile(r"|#|n|no\.?|nr\.?|index|record|row|seq|table|unnamed.*", re.IGNORECASE)
_MAY_BE_A_PART = re.compile(r"code|id$|num|no$|network|state|county|country|site|station|region", re.IGNORECASE)


class Column:
    def __init__(self, name: str, cells: pa.Array) -> None:
        self.name = name
        self.texts, codes = distinct(cells)
        self.codes = codes.astype(np.int64)
        filled = np.count_nonzero(~matches(self.texts, "|null")[codes])
        self.is_sparse = filled < 0.5 * len(cells)
        self.hint = next((n for n, hint in enumerate(_HINTS) if re.search(hint, name, re.IGNORECASE)), len(_HINTS))
        self.are_numbers = matches(self.texts, r"[-+]?[\d.,]*(?:[eE][-+]?\d+)?|(?i:nan?|null)").all()
        self.has_fractions = self.are_numbers and matches(self.texts, r"[-+]?\d*[.,]\d*[1-9]\d*").any()


def profile(batches: Iterable[Cells], names: list[str]) -> tuple[NDArray[np.int64], list[Column]]:
    """A code for each row's time, and the named columns."""
    times, parts = [pa.array([], pa.string())], {name: [pa.array([], pa.string())] for name in names}
    for cells in batches:
        rows = np.delete(np.arange(len(cells)), list(cells.faults))
        times.append(as_strings(cells.columns["time"]).take(rows))
        for name, part in parts.items():
            part.append(other_cells(cells, name, rows))
        if sum(map(len, times)) > _MOST_ROWS:
            break
    columns = [Column(name, pa.concat_arrays(part)) for name, part in parts.items()]
    return distinct(pa.concat_arrays(times))[1].astype(np.int64), columns


def guess_id(
    times: NDArray[np.int64], columns: list[Column], usual: str | None, known: pa.Array | None
) -> dict[str, Any] | None:
    """Settings for the id, which are none if the `usual` column will do. None if no column can be the id."""
    columns = [column for column in columns if not column.is_sparse and not column.has_fractions and len(times)]
    if known is not None:
        shares = {column.name: as_mask(pc.is_in(column.texts, known)).mean() for column in columns}
        if shares.get(usual or "", 0) > 0:
            return {}
        if max(shares.values(), default=0) >= 0.5:
            return {"id_field": max(shares, key=shares.__getitem__)}
    times_repeat = _count(times) < len(times)
    # A column that names each row anew is a row's or a message's number, unless each device reports once.
    some_repeat = any(1 < len(column.texts) < len(times) and column.hint < 2 for column in columns)

    def faults(column: Column) -> tuple[Any, Any]:
        is_constant, is_unique = len(column.texts) == 1 < len(times), len(column.texts) == len(times) > 1
        counts_rows = bool(_COUNTS_ROWS.fullmatch(column.name))
        if column.are_numbers and column.hint == len(_HINTS):
            # Numbers of no telling name are ids only if about the same ones come back at each time, once each.
            once_each = _count(_pairs(times, column.codes)) == len(times)
            counts_rows |= is_unique or not once_each or len(column.texts) > 1.25 * np.bincount(times).max()
        if is_unique and column.hint > 1:
            counts_rows |= some_repeat or (_count(times) > 1 and column.are_numbers and _ascends(column))
        # With no time twice, all rows may be one device's, and any column of words would split it.
        is_idle = column.hint == len(_HINTS) and (is_constant or not times_repeat)
        return counts_rows or is_idle, is_constant and (times_repeat or column.hint > 1)

    # Beside `sensor.id`, a bare `id` or `name` is more likely the message's own.
    is_weak = usual in ("id", "name") and any(column.hint == 0 and "." in column.name for column in columns)
    ranked = sorted(
        columns, key=lambda c: (faults(c), c.name != usual or is_weak, c.hint, c.name.count("."), -len(c.texts))
    )
    if not ranked or faults(ranked[0])[0]:
        return None
    parts = _with_other_parts(ranked[0], [column for column in ranked if _MAY_BE_A_PART.search(column.name)], times)
    if len(parts) > 1:
        return {"id_field": "+".join(column.name for column in columns if column in parts)}
    guesses: dict[str, Any] = {} if ranked[0].name == usual else {"id_field": ranked[0].name}
    key = re.match(r"\w+=", ranked[0].texts[0].as_py())
    if key and matches(ranked[0].texts, f"{key[0]}[^,=]+").all():
        guesses["id_pattern"] = f"{key[0]}(.*)"
    return guesses


def _with_other_parts(best: Column, others: list[Column], times: NDArray[np.int64]) -> list[Column]:
    """Site numbers may start afresh in each county. Then a device seems to have several readings at one time."""
    parts, key = [best], _pairs(times, best.codes)
    for column in others:
        finer = _pairs(key, column.codes)
        if column is not best and _count(finer) > _count(key) and len(column.texts) < len(times):
            parts, key = [*parts, column], finer
    return parts


def _pairs(one: NDArray[np.int64], other: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]


def _count(codes: NDArray[np.int64]) -> int:
    return int(codes.max(initial=-1)) + 1


def _ascends(column: Column) -> bool:
    numbers = [int(text) for text in column.texts[:1000].to_pylist() if text.isdecimal() and len(text) < 19]
    return bool(np.all(np.diff(numbers) > 0))
