"""Guesses which columns tell devices apart, from many rows: the first few may all be one device's."""

import re
from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...sampler.fleet.lookup import IdIndex
from ...sampler.readings.batches import Cells
from ...sampler.readings.buffers import as_strings, distinct, matches
from .second_look import other_cells

_MOST_ROWS = 300_000
_HINTS = (
    r"(dev|sensor|station|node|site|meter).*(id|eui|code|index|no|num)$",
    r"station|sensor|device|location|host|instance|site|stn|tags|estaci|stazion|messstelle|standort|thing|sampling.?point",
    r"id$|eui|mac|serial",
    r"name$",
)
_COUNTS_ROWS = re.compile(r"|#|n|no\.?|nr\.?|index|record|row|seq|table|unnamed.*|_measurement", re.IGNORECASE)
_OF_A_READING = re.compile(
    r"(?:obs|observation|message|msg|event|record|row|reading|measurement|sample|result|data|entry|packet|activity|seq"
    r"|object|correlation|deduplication)[\W_]?(?:id|identifier|uuid|no|nr|num|number)$|^(?:_id|fid|oid)$",
    re.IGNORECASE,
)
# Columns of one device's signals, which devices are seldom called.
SIGNALS = re.compile(r"temp|humid|press|batt|volt|wind|rain|precip|pm_?\d|co2|no2|^rh\b|^o3\b", re.IGNORECASE)
_OF_A_SPAN = re.compile(r"(?:interval|period|duration|resolution|frequency|timestep|granularity)[\W_]?(?:id)?$", re.I)
# Times, clocks, pairs of either, and lengths of time.
_SPAN = (
    r".*(?:\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}).*|\d\d?:\d\d(?::\d\d)?(?: ?[-/–] ?\d\d?:\d\d(?::\d\d)?)?"
    r"|PT[\d.]+[HMS].*|(?i:\d+ ?(?:sec|min|hour|day)\w*|hourly|daily|hour|day)|"
)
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
        self.are_spans = bool(_OF_A_SPAN.search(name)) or matches(self.texts, _SPAN).all()
        self.are_tokens = matches(self.texts, r"(?i)[0-9a-f]{8}-[-0-9a-f]{27}|[0-9a-f]{24,}").all()
        self.are_codes = not self.are_numbers and matches(self.texts, r".*\d.*").all()
        self.are_signals = matches(self.texts, f"(?i).*(?:{SIGNALS.pattern}).*").any()


class Profile:
    """The named columns of an input's first rows, and a code for each row's time."""

    def __init__(self, batches: Iterable[Cells], names: list[str]) -> None:
        times, parts = [pa.array([], pa.string())], {name: [pa.array([], pa.string())] for name in names}
        for cells in batches:
            rows = np.delete(np.arange(len(cells)), list(cells.faults))
            times.append(as_strings(cells.columns["time"]).take(rows))
            for name, part in parts.items():
                part.append(other_cells(cells, name, rows))
            if sum(map(len, times)) > _MOST_ROWS:
                break
        self._columns = {name: Column(name, pa.concat_arrays(part)) for name, part in parts.items()}
        self.times = distinct(pa.concat_arrays(times))[1].astype(np.int64)

    def columns(self, names: list[str]) -> list[Column]:
        return [self._columns[name] for name in names]

    def codes(self, names: list[str]) -> NDArray[np.int64]:
        """Rows that agree in all these columns share one."""
        return reduce(_pairs, (column.codes for column in self.columns(names)), np.zeros_like(self.times))

    def count(self, names: list[str]) -> int:
        return _count(self.codes(names))


class IdGuess(NamedTuple):
    # The id's columns, which are none if no column can be the id.
    parts: list[str]
    # They are none if the usual name will do.
    settings: dict[str, Any]
    # Columns that fit about as well, but would give other devices.
    rivals: list[str]


def guess_id(times: NDArray[np.int64], columns: list[Column], usual: str | None, known: pa.Array | None) -> IdGuess:
    columns = [column for column in columns if not column.is_sparse and not column.has_fractions and len(times)]
    if known is not None:
        index = IdIndex(known)
        shares = {
            column.name: ((index.find if column.hint > 2 else index.match)(column.texts) >= 0).mean()
            for column in columns
        }
        if usual and shares.get(usual, 0) > 0:
            return IdGuess([usual], {}, [])
        if max(shares.values(), default=0) >= 0.5:
            return IdGuess([best := max(shares, key=shares.__getitem__)], {"id_field": best}, [])
    columns = [column for column in columns if not column.are_spans]
    times_repeat = _count(times) < len(times)
    # A column that names each row anew is a row's or a message's number, unless each device reports once.
    some_repeat = any(1 < len(column.texts) < len(times) and column.hint < 2 for column in columns)

    def is_once_each(column: Column) -> bool:
        return _count(_pairs(times, column.codes)) == len(times)

    # Words that come back at every time, once each, are devices whatever their column is called.
    some_repeat |= 1 < _count(times) < len(times) and any(
        1 < len(column.texts) < len(times) and not column.are_numbers and is_once_each(column) for column in columns
    )

    def faults(column: Column) -> tuple[Any, Any]:
        is_constant, is_unique = len(column.texts) == 1 < len(times), len(column.texts) == len(times) > 1
        counts_rows = bool(_COUNTS_ROWS.fullmatch(column.name))
        if column.are_numbers and column.hint == len(_HINTS):
            # Numbers of no telling name are ids only if about the same ones come back at each time, once each.
            counts_rows |= is_unique or not is_once_each(column) or len(column.texts) > 1.25 * np.bincount(times).max()
        if is_unique and (column.hint > 1 or _OF_A_READING.search(column.name)):
            counts_rows |= some_repeat or bool(_OF_A_READING.search(column.name))
            counts_rows |= _count(times) > 1 and ((column.are_numbers and _ascends(column)) or column.are_tokens)
        # With no time twice, all rows may be one device's, and any column of words would split it.
        is_idle = column.hint == len(_HINTS) and (is_constant or not times_repeat)
        return counts_rows or is_idle, is_constant and (times_repeat or column.hint > 1)

    # Beside `sensor.id`, a bare `id` or `name` is more likely the message's own.
    is_weak = usual in ("id", "name") and any(column.hint == 0 and "." in column.name for column in columns)
    merits = {column: (faults(column), column.name != usual or is_weak, column.hint) for column in columns}
    ranked = sorted(
        columns, key=lambda c: (merits[c], c.name.count("."), c.are_signals, not c.are_codes, -len(c.texts))
    )
    if not ranked or merits[best := ranked[0]][0][0]:
        return IdGuess(
            [], {}, [c.name for c in ranked if len(c.texts) > 1 and not c.are_numbers and c.hint < len(_HINTS)]
        )
    others = [c for c in ranked if _MAY_BE_A_PART.search(c.name) and not _OF_A_READING.search(c.name)]
    parts = _with_other_parts(best, others, times)
    if len(parts) > 1:
        names = [column.name for column in columns if column in parts]
        return IdGuess(names, {"id_field": "+".join(names)}, [])
    guesses: dict[str, Any] = {} if best.name == usual else {"id_field": best.name}
    key = re.match(r"\w+=", best.texts[0].as_py())
    if key and matches(best.texts, f"{key[0]}[^,=]+").all():
        guesses["id_pattern"] = f"{key[0]}(.*)"
    equals = (column for column in ranked[1:] if merits[column] == merits[best])
    rivals = [c.name for c in equals if _count(_pairs(c.codes, best.codes)) > min(len(c.texts), len(best.texts))]
    return IdGuess([best.name], guesses, rivals)


def _with_other_parts(best: Column, others: list[Column], times: NDArray[np.int64]) -> list[Column]:
    """Site numbers may start afresh in each county. Then a device seems to have several readings at one time."""
    parts, key = [best], _pairs(times, best.codes)
    for column in others:
        finer = _pairs(key, column.codes)
        if column is not best and _count(finer) > _count(key) and len(column.texts) < len(times):
            parts, key = [*parts, column], finer
    return parts


def _pairs(one: NDArray[np.int64], other: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.unique(one * (other.max(initial=0) + 1) + other, return_inverse=True)[1]


def _count(codes: NDArray[np.int64]) -> int:
    return int(codes.max(initial=-1)) + 1


def _ascends(column: Column) -> bool:
    numbers = [int(text) for text in column.texts[:1000].to_pylist() if text.isdecimal() and len(text) < 19]
    return bool(np.all(np.diff(numbers) > 0))
