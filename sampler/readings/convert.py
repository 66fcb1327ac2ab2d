"""Turns columns of cells into ids, times and values.

`Reading` says what each cell means. A kernel here takes a cell only if it has a plain form and a result that
`Reading` would give too. Every other cell goes to `Reading`, once for each different text. So a bad cell costs only
itself, and what happens to a cell does not depend on the cells around it.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pydantic import TypeAdapter, ValidationError

from ...schemas.conventions import Conventions, Refusal
from ...schemas.limits import ID_CHARACTERS
from ...schemas.reading import Reading
from ...schemas.spelled_numbers import MAY_BE_FLAGGED, TWO_MEANINGS, is_decimal_mark
from ...schemas.spelled_times import zone_named
from ...schemas.times import DAY, SECOND
from .buffers import Indices, as_strings, bytes_of, distinct, matches, pc, take, trim

# Below this many cells, compiling a kernel's pattern costs more than it saves.
FEW = 24

_MOST_REMEMBERED = 50_000
_HOUR = 3600 * SECOND
_YEAR_2200 = 7_258_118_400 * SECOND
_NUMBER = r"[+-]?\d+(?:{mark}\d+)?(?:[eE][+-]?\d+)?"
_DAY = (
    r"(?:(?:19[7-9]\d|20\d\d)-(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1\d|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30)"
    r"|(?:0[13578]|1[02])-31)|20(?:[02468][048]|[13579][26])-02-29)"
)
_LOCAL = _DAY + r"[T ](?:[01]\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d{1,9})?)?"
_WITH_OFFSET = _LOCAL + r"(?:Z|[+-](?:0\d|1[0-4])(?::?[0-5]\d)?)"
_EPOCHS = {"unix": r"[1-8]\d{9}(?:\.\d{1,9})?", "unix_ms": r"[1-8]\d{12}", "unix_us": r"[1-8]\d{15}"}
_EPOCHS["unix_ns"] = r"[1-8]\d{18}"
_NO_ROWS = np.empty(0, np.intp)


@dataclass
class Converted:
    """A result for every row, which is meaningless in the `refused` ones. `causes` indexes `refusals` for those."""

    results: Any
    refused: Indices = field(default_factory=lambda: _NO_ROWS)
    causes: Indices = field(default_factory=lambda: _NO_ROWS)
    refusals: list[Refusal] = field(default_factory=list)


@cache
def _validator(name: str) -> TypeAdapter[Any]:
    return TypeAdapter(Reading.model_fields[name].rebuild_annotation())


class Converter:
    def __init__(self, conventions: Conventions) -> None:
        self.conventions = conventions
        self._verdicts: dict[str, dict[Any, Any]] = {name: {} for name in Reading.model_fields}
        self._sentinels = [sentinel for sentinel in conventions.sentinels if isinstance(sentinel, float)]

    def ids(self, cells: pa.Array) -> Converted:
        cells = cells if cells.type == pa.binary() else as_strings(cells)
        are_whole = self.conventions.id_pattern is None
        if are_whole and _are_plain_ids(cells):
            return Converted(cells.view(pa.string()))
        texts, codes = distinct(cells)
        ids = trim(texts, b" \t").view(pa.binary())
        plain = np.zeros(len(ids), bool)
        if are_whole and len(ids) >= FEW:
            plain = matches(ids, "[!-~][ -~]*") & (np.diff(bytes_of(ids)[1]) <= ID_CHARACTERS)
        odd = np.flatnonzero(~plain)
        verdicts = self._explain("device_id", take(texts, odd))
        cleaned = pa.array([None if isinstance(verdict, Refusal) else verdict for verdict in verdicts], pa.string())
        places = np.arange(len(ids))
        places[odd] = len(ids) + np.arange(len(odd))
        results = take(pa.concat_arrays([ids.view(pa.string()), cleaned]), places[codes])
        return _with_refusals(results, odd, verdicts, len(ids), codes)

    def times(self, cells: pa.Array) -> Converted:
        if pa.types.is_timestamp(cells.type):
            return self._typed_times(cells)
        texts, codes = distinct(as_strings(cells))
        times = np.zeros(len(texts), np.int64)
        if len(texts) >= FEW:
            self._plain_times(trim(texts, b" \t"), times)
            times -= self.conventions.marks_end
        odd = np.flatnonzero(times < DAY)
        verdicts = self._explain("time", take(texts, odd))
        times[odd] = [0 if isinstance(verdict, Refusal) else verdict for verdict in verdicts]
        return _with_refusals(times[codes], odd, verdicts, len(texts), codes)

    def values(self, cells: pa.Array) -> Converted:
        if self.conventions.value_part:
            values = np.full(len(cells), np.nan)
        elif cells.type == pa.float64():
            values = cells.to_numpy(zero_copy_only=False) + 0.0
        else:
            # By way of text, so that the float32 nearest to 31.1 is 31.1.
            cells = as_strings(cells)
            values = self._plain_numbers(cells) + 0.0 if len(cells) >= FEW else np.full(len(cells), np.nan)
        for sentinel in self._sentinels:
            values[values == sentinel] = np.nan
        if self.conventions.scale != (1, 1):
            with np.errstate(over="ignore"):
                values = values * self.conventions.scale[0] / self.conventions.scale[1] + 0.0
        plain = np.isfinite(values) & (values >= self.conventions.low) & (values <= self.conventions.high)
        return self._finish("value", values, np.flatnonzero(~plain), lambda rows: as_strings(take(cells, rows)))

    def _finish(
        self, name: str, results: NDArray[Any], odd: Indices, texts: Callable[[Indices], pa.Array]
    ) -> Converted:
        if not len(odd):
            return Converted(results)
        different, codes = distinct(texts(odd))
        verdicts = self._explain(name, different)
        results[odd] = np.array([0 if isinstance(verdict, Refusal) else verdict for verdict in verdicts])[codes]
        among_odd = _with_refusals(results, np.arange(len(verdicts)), verdicts, len(verdicts), codes)
        among_odd.refused = odd[among_odd.refused]
        return among_odd

    def _explain(self, name: str, texts: pa.Array) -> list[Any]:
        """For each text, its meaning or a Refusal."""
        known, verdicts = self._verdicts[name], []
        if len(known) > _MOST_REMEMBERED:
            known.clear()
        for text in texts.to_pylist():
            if (verdict := known.get(text)) is None:
                try:
                    verdict = _validator(name).validate_python(text, context=self.conventions)
                except ValidationError as error:
                    verdict = Refusal(*error.errors()[0].get("ctx", {})["error"].args)
                if len(text or "") <= ID_CHARACTERS:
                    known[text] = verdict
            verdicts.append(verdict)
        return verdicts

    def _plain_numbers(self, cells: pa.Array) -> NDArray[np.float64]:
        """NaN for each cell that is not plain."""
        points_are_decimal = is_decimal_mark(".", self.conventions)
        # A cast that fails is slow for each cell that it fails on, so it is tried only where it may work.
        if points_are_decimal and re.fullmatch(r"[-\d.]+", cells[0].as_py() or ""):
            try:
                return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
            except pa.ArrowInvalid:
                pass
        cells = trim(cells, b" \t")
        commas_are_decimal = is_decimal_mark(",", self.conventions)
        plain = matches(cells, _NUMBER.format(mark="[.,]" if commas_are_decimal else r"\."))
        if not points_are_decimal:
            plain &= ~matches(cells, TWO_MEANINGS.replace("[.,]", r"\."))
        if commas_are_decimal and not self.conventions.decimal:
            plain &= ~matches(cells, MAY_BE_FLAGGED)
        numbers = take(cells, np.flatnonzero(plain))
        if commas_are_decimal:
            numbers = pc.replace_substring(numbers, ",", ".")
        values = np.full(len(cells), np.nan)
        values[plain] = numbers.cast(pa.float64()).to_numpy()
        return values

    def _plain_times(self, texts: pa.Array, times: NDArray[np.int64]) -> None:
        """Fills in the times that have a plain form. Forms are tried in the order in which a few cells show them."""
        form = self.conventions.time_format
        patterns = {"offset": _WITH_OFFSET, "local": _LOCAL} | _EPOCHS
        if form:
            patterns = {form: _EPOCHS[form]} if form in _EPOCHS else {}
        rows = np.arange(len(texts))
        while len(rows) >= FEW:
            probes = [text or "" for text in take(texts, np.arange(0, len(texts), len(texts) // 4 or 1)).to_pylist()]
            kind = next((k for probe in probes for k, fits in patterns.items() if re.fullmatch(fits, probe)), None)
            if kind is None:
                return
            plain = matches(texts, patterns.pop(kind))
            if plain.all():
                times[rows] = self._cast_times(texts, kind)
                return
            times[rows[plain]] = self._cast_times(take(texts, np.flatnonzero(plain)), kind)
            rows, texts = rows[~plain], take(texts, np.flatnonzero(~plain))

    def _cast_times(self, texts: pa.Array, kind: str) -> NDArray[np.int64]:
        if kind == "unix":
            # The low half of each 128-bit decimal is the time in nanoseconds.
            exact = texts.cast(pa.decimal128(19, 9))
            return np.frombuffer(exact.buffers()[1], np.int64, 2 * len(exact))[::2] // 1000
        if kind in _EPOCHS:
            counts = texts.cast(pa.int64()).to_numpy()
            return counts * 1000 if kind == "unix_ms" else counts if kind == "unix_us" else counts // 1000
        times = texts.cast(pa.timestamp("ns", "UTC" if kind == "offset" else None)).view(pa.int64()).to_numpy() // 1000
        return times if kind == "offset" else self._from_local(times)

    def _from_local(self, times: NDArray[np.int64]) -> NDArray[np.int64]:
        """Zero for times in an hour in which the zone's offset changes."""
        zone = self.conventions.zone
        if self.conventions.unclear_zone:
            return np.zeros_like(times)
        if zone is None and len(times):
            self.conventions.on_assuming_utc()
        if zone is None or zone is UTC:
            return times
        hours, codes = np.unique(times // _HOUR, return_inverse=True)
        offsets, steady = np.zeros(len(hours), np.int64), np.zeros(len(hours), bool)
        for index, hour in enumerate(hours.tolist()):
            ends = [datetime(1970, 1, 1) + timedelta(hours=hour, seconds=second) for second in (0, 3599)]
            seen = {zone.utcoffset(end.replace(fold=fold)) or timedelta(0) for end in ends for fold in (0, 1)}
            steady[index] = len(seen) == 1 and hour >= 24
            offsets[index] = seen.pop() // timedelta(microseconds=1)
        return np.where(steady[codes], times - offsets[codes], 0)

    def _typed_times(self, cells: pa.Array) -> Converted:
        counts = cells.view(pa.int64()).fill_null(0).to_numpy()
        per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[cells.type.unit]
        plain = (counts // per_second >= DAY // SECOND) & (counts // per_second < _YEAR_2200 // SECOND)
        times = np.where(plain, counts // 1000 if per_second > SECOND else counts * (SECOND // per_second), 0)
        if cells.type.tz is None:
            times = self._from_local(times)
        else:
            with suppress(ValueError):
                self.conventions.on_stated_zone(zone_named(cells.type.tz))
        times -= self.conventions.marks_end

        def texts(rows: Indices) -> pa.Array:
            local = take(cells, rows).view(pa.timestamp(cells.type.unit)).cast(pa.string())
            return pc.binary_join_element_wise(local, "Z" if cells.type.tz else "", "")

        # A time that has a type needs no format.
        standard = Converter(replace(self.conventions, time_format=None))
        return standard._finish("time", times, np.flatnonzero(times < DAY), texts)


def _are_plain_ids(cells: pa.Array) -> bool:
    data, bounds = bytes_of(cells)
    if cells.null_count or not len(data) or data.min() < ord(" ") or data.max() > ord("~"):
        return False
    lengths = bounds[1:] - bounds[:-1]
    if lengths.min() < 1 or lengths.max() > ID_CHARACTERS:
        return False
    return data.min() > ord(" ") or min(data[bounds[:-1]].min(), data[bounds[1:] - 1].min()) > ord(" ")


def _with_refusals(results: Any, odd: Indices, verdicts: list[Any], count: int, codes: NDArray[np.int32]) -> Converted:
    """`verdicts` are for the `odd` ones of `count` different texts, and `codes` says which text each row has."""
    bad = [index for index, verdict in enumerate(verdicts) if isinstance(verdict, Refusal)]
    if not bad:
        return Converted(results)
    causes = np.full(count, -1)
    causes[odd[bad]] = np.arange(len(bad))
    refused = np.flatnonzero(causes[codes] >= 0)
    return Converted(results, refused, causes[codes[refused]], [verdicts[index] for index in bad])
