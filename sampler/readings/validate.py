"""Decides each row's fate, the same way for every source: filtered out, rejected for one reason, or a reading."""

import logging
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.conventions import Conventions, Refusal, quoted
from ...schemas.formulas.syntax import VALUE
from ...schemas.inputs import InputSettings, split_condition, split_range
from ...schemas.reading import clean_text
from ...schemas.spelled_numbers import MAY_BE_FLAGGED, decimal_marks, flagged
from ...schemas.spelled_times import day_comes_first, zone_named
from ..time.passes import Stamps, stamps_of
from ..time.surprises import DAY_ZONE, TIME_MARKS, may_end_periods, other_ticks_in
from .batches import NO_REJECTS, Cells, Decoded
from .buffers import Indices, as_strings, different_texts, distinct, matches, pc, take
from .convert import Converted, Converter
from .notes import Warn, say_once, warn_once
from .places import places_in
from .values.operands import FORMULA_ROLE, Operand, OperandReader
from .zones import ZonedTimes

Shared = dict[str, "_Common"]

DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}

_GOOD, _FILTERED, _DECORATION = -1, -2, -3
_MOST_EVIDENCE = 2000
_EITHER_ORDER = r"\s*\d\d?[-/.]\d\d?[-/.]\d{4}.*"
DATE_AND_HOUR = r"\s*(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[01]\d|2[0-4])\s*"


class _Common(NamedTuple):
    ids: Converted
    times: Converted
    places: NDArray[np.float64] | None
    stamps: Stamps | None


def conventions_of(settings: InputSettings, *, has_numbers: bool, warn: Warn = warn_once) -> Conventions:
    def tell(about: str, warning: str | None) -> None:
        if warning:
            warn(warning, about)

    low, high = split_range(settings.valid)
    sentinels: set[str | float] = set(settings.missing)
    for text in settings.missing:
        with suppress(ValueError):
            sentinels.add(float(text.replace(",", ".")))
    scale = Fraction(repr(settings.scale))
    form = "unix" if settings.format == "senml" else settings.time_format
    return Conventions(
        time_format=f"{form} %H:%M" if form and settings.hour_columns and "%H" not in form else form,
        zone=zone_named(settings.timezone) if settings.timezone else None,
        repeated_hour=settings.repeated_hour,
        marks_end=settings.time_marks == "end",
        decimal=DECIMAL_MARKS[settings.decimal],
        has_numbers=has_numbers,
        id_pattern=re.compile(settings.id_pattern) if settings.id_pattern else None,
        compass=getattr(settings, "period", None) == 360,
        value_part=settings.value_part,
        below_limit=settings.below_limit,
        unit=settings.unit,
        scale=(float(scale.numerator), float(scale.denominator)),
        sentinels=frozenset(sentinels),
        low=low,
        high=high,
        on_assuming_utc=lambda: say_once("Times with no offset are read as UTC; --timezone names another zone."),
        on_hour_24=lambda text: tell(TIME_MARKS, may_end_periods("The input", text, settings)),
        on_stated_zone=lambda zone: tell(DAY_ZONE, other_ticks_in(zone, settings)),
    )


def with_evidence(conventions: Conventions, name: str, head: Cells, whole: Iterable[Cells] = ()) -> Conventions:
    """Adds what the first rows prove. A sorted file may reach the 13th of a month only later, in its `whole`."""
    numbers = (column for role, column in head.columns.items() if role == VALUE or role.startswith(FORMULA_ROLE))
    if texts := [column for column in numbers if column.type == pa.string()]:
        values = pc.unique(pa.chunked_array(texts)).drop_null()
        if not conventions.value_part and (commas := matches(values, ".*,.*")).any():
            if not conventions.decimal:
                _refuse_flags(head, take(values, np.flatnonzero(commas)))
            kinds = (take(values, np.flatnonzero(kind)[:_MOST_EVIDENCE]).to_pylist() for kind in (commas, ~commas))
            conventions = replace(conventions, marks_seen=decimal_marks(chain(*kinds)))
    if conventions.time_format or pa.types.is_temporal(head.columns["time"].type):
        return conventions
    times = different_texts(head.columns["time"])
    if matches(times, _EITHER_ORDER).sum() > len(times) / 2:
        orders = (day_comes_first(different_texts(cells.columns["time"]).to_pylist()) for cells in chain([head], whole))
        day_first = next((order for order in orders if order is not None), None)
        if day_first is not None:
            say_once(f"{name} has its {'days before its months' if day_first else 'months before its days'}.")
        return replace(conventions, day_first=day_first)
    if len(times) and matches(times, DATE_AND_HOUR).all():
        problem = f"times like {quoted(times[0].as_py().strip())} may be dates with an hour, or seconds since 1970"
        raise head.error(0, f"{problem}; give --time-format %Y%m%d%H or unix")
    return conventions


def _refuse_flags(head: Cells, with_commas: pa.Array) -> None:
    """A flag after -0012 shows that there is one after -1234 too. So does the sentinel of such files, 99999,9."""
    if matches(with_commas, r"\s*[+-]?\d{3,},\w\s*").all():
        padded = matches(with_commas, rf"\s*(?:{MAY_BE_FLAGGED})\s*")
        one_width = len(pc.unique(pc.utf8_length(with_commas))) == 1
        if padded.any() or (one_width and matches(with_commas, "99999,9").any()):
            cell = with_commas[int(padded.argmax())].as_py()
            rows = (column.index(cell).as_py() for column in head.columns.values() if column.type == pa.string())
            raise head.error(next(row for row in rows if row >= 0), flagged(cell.strip()))


class Validator:
    def __init__(self, settings: InputSettings, conventions: Conventions) -> None:
        self._converter = Converter(conventions)
        self._conventions, self._has_places = conventions, settings.positions != "fixed"
        self._zoned = ZonedTimes(conventions)
        self._names, self._value_reader = settings.formula_names, OperandReader(conventions)
        self._field_reader = OperandReader(replace(conventions, scale=(1, 1), value_part=None))
        self._wanted: dict[str, set[str]] = {}
        for field, value in map(split_condition, settings.where):
            self._wanted.setdefault(f"where {field}", set()).add(_comparable(value))
        # The latest batch's first row of two meanings, as a sentence, and how many such rows it had.
        self.doubt: tuple[str, int] | None = None

    def passes(self, cells: Cells) -> NDArray[np.bool_]:
        """Which rows --where keeps."""
        passes = np.ones(len(cells), bool)
        for role, wanted in self._wanted.items():
            texts, codes = distinct(as_strings(cells.columns[role]))
            passes &= np.array([_comparable(text) in wanted for text in texts.to_pylist()], bool)[codes]
        return passes

    def decide(self, cells: Cells, shared: Shared | None = None) -> Decoded:
        """Signals of the same cells pass one `shared`, empty at first, and so convert ids, times and places once."""
        self.doubt = None
        # A refusal's index, or one of the negative fates.
        fates = np.full(len(cells), _GOOD)
        refusals = list(cells.faults.values())
        if self._wanted:
            fates[~self.passes(cells)] = _FILTERED
        fates[list(cells.faults)] = np.arange(len(refusals))
        rows = np.flatnonzero(fates == _GOOD)
        shared, key = {} if shared is None else shared, repr((self._wanted, self._has_places))
        ids, times, places, stamps = shared[key] = shared.get(key) or self._common(cells, rows)
        values, operands = self._values(cells, rows)
        if len(rows) == len(cells) and not (ids.refusals or times.refusals or values.refusals):
            columns = ids.results, times.results, values.results
            return Decoded(*columns, NO_REJECTS, 0, cells.origins, places, operands, stamps)

        # A row with several faults is refused for its id before its time, and for its time before its value.
        for converted in (values, times, ids):
            fates[rows[converted.refused]] = converted.causes + len(refusals)
            refusals += converted.refusals
        good = np.flatnonzero(fates[rows] == _GOOD)
        if cells.decoration:
            suspects = fates >= 0
            if self._wanted:
                suspects |= ~matches(as_strings(cells.columns["time"]), r"(?s)\D*\d.*")
            fates[cells.decorative(np.flatnonzero(suspects & (fates != _GOOD)))] = _DECORATION
        return Decoded(
            take(ids.results, good),
            times.results[good],
            values.results[good],
            self._rejects(cells, fates, refusals),
            int(np.count_nonzero(fates == _FILTERED)),
            cells.origins.take(rows[good]),
            None if places is None else places[good],
            operands and {name: operand.take(good) for name, operand in operands.items()},
            stamps and stamps.among(good),
        )

    def _values(self, cells: Cells, rows: Indices) -> tuple[Converted, dict[str, Operand] | None]:
        if self._names:
            roles = {name: VALUE if name == VALUE else FORMULA_ROLE + name for name in self._names}
            columns = {
                name: _of_rows(cells.columns[role], rows) for name, role in roles.items() if role in cells.columns
            }
            readers = dict.fromkeys(columns, self._field_reader) | {VALUE: self._value_reader}
            return Converted(np.full(len(rows), np.nan)), {name: readers[name].read(columns[name]) for name in columns}
        column = _of_rows(cells.columns[VALUE], rows)
        if operand := self._value_reader.with_units(column):
            return operand.as_converted(), {VALUE: operand}
        return self._converter.values(column), None

    def _common(self, cells: Cells, rows: Indices) -> _Common:
        names, written = (_of_rows(cells.columns[role], rows) for role in ("device_id", "time"))
        ids, stamps = self._converter.ids(names), None
        times = self._zoned.times(cells, rows, written) or self._converter.times(written)
        if self._conventions.repeated_hour == "order":
            zones = self._zoned.by_zone(cells, rows) or [(self._converter, np.arange(len(rows)))]
            stamps = stamps_of(written, ids, times, ((converter.conventions, group) for converter, group in zones))
        places = places_in(cells, rows, self._conventions) if self._has_places else None
        return _Common(ids, times, places, stamps)

    def warn_of_doubt(self, source: str) -> None:
        if self.doubt:
            sentence = self.doubt[0]
            # Once for each advice, which is what follows the semicolon.
            about = f"{source} {sentence.rpartition(';')[2]}"
            say_once(f"{sentence} Such readings are rejected.", about=about, level=logging.WARNING)

    def _rejects(self, cells: Cells, fates: NDArray[np.intp], refusals: list[Refusal]) -> pa.Table:
        rows = np.flatnonzero(fates >= 0)
        if not len(rows):
            return NO_REJECTS
        causes = fates[rows]
        doubtful = rows[np.array([refusal.ambiguous for refusal in refusals])[causes]]
        if len(doubtful):
            self.doubt = f"{cells.origins.place(doubtful[0])}: {refusals[fates[doubtful[0]]]}.", len(doubtful)
        reasons = pa.array([refusal.reason for refusal in refusals], pa.string())
        details = pa.array([refusal.detail for refusal in refusals], pa.string())
        return cells.origins.rejects(rows, take(reasons, causes), take(details, causes))


def _of_rows(column: pa.Array, rows: Indices) -> pa.Array:
    return column if len(rows) == len(column) else take(column, rows)


def _comparable(text: str | None) -> str:
    """Text is compared as it stands, except that 1.0 is 1 and True is true."""
    text = "null" if text is None else clean_text(text)
    whole, point, fraction = text.partition(".")
    if point and fraction.isdecimal() and whole.removeprefix("-").isdecimal():
        return text.rstrip("0").removesuffix(".")
    return text.lower() if text.lower() in ("true", "false") else text
