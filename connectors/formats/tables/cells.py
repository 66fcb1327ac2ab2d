"""Gives the columns of a table of readings their roles. A wide table, with a column per device, is made long."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ....sampler.readings.batches import Cells
from ....sampler.readings.buffers import as_strings, pc, take, trim
from ....sampler.readings.notes import say_once
from ....schemas.conventions import Refusal, quoted, sentence
from ....schemas.inputs import InputSettings
from ....schemas.limits import ID_CHARACTERS
from ..roles import COORDINATES, SIGNAL, Role, listed
from .layout import is_number_or_time

_DAY = Role("date", "--time-field", ("date day datum",))
_CLOCK = re.compile(r"\s*\d\d?:\d\d")
_MOST_WIDE_CELLS = 2**18


class Table:
    """A format of named columns. It supplies the columns by number, and this module gives them their roles."""

    flags: tuple[str, ...] = ("auto", "csv", "wide")
    messages: Any = None
    has_numbers: bool = True
    settings: InputSettings
    name: str
    header_place: str
    names: list[str]
    # The first rows, as text.
    sample: list[list[str]]
    mapping = ""

    def batches(self, wanted: Sequence[int]) -> Iterator[Cells]:
        raise NotImplementedError

    def skip_units(self, keys: Sequence[int]) -> None:
        """Pass over rows of units below the header."""

    def cells(self, roles: dict[str, Role]) -> Iterator[Cells]:
        cells = TableCells(self, self.settings, roles)
        self.mapping = cells.describe()
        return filter(len, cells)

    def glimpse(self) -> dict[str, list[str]]:
        return {name: [row[number].strip() for row in self.sample] for number, name in enumerate(self.names)}


class TableCells:
    def __init__(self, table: Table, settings: InputSettings, roles: dict[str, Role]) -> None:
        self._table = table
        # The columns of each role. Only a time has two: its date and its clock.
        self.mapping: dict[str, list[int]] = {}
        self.device_columns: list[int] = []
        try:
            self._map(settings, dict(roles))
        except Refusal as refusal:
            if sum(map(is_number_or_time, table.names)) >= 2 and not self.mapping:
                raise sentence(table.header_place, "the first row holds data, but must name the columns") from None
            raise sentence(table.header_place, refusal) from None
        table.skip_units(self.mapping["time" if self.device_columns else "device_id"])
        for name, numbers in self.mapping.items():
            if len(numbers) == 1 and (others := roles[name].passed_over(table.names)) and roles[name].flag:
                chosen = f"the {roles[name].noun} is read from {quoted(table.names[numbers[0]])}"
                say_once(f"In {table.name} {chosen}, not {listed(others)}; {roles[name].flag} says otherwise.")
        if not settings.where and not self.device_columns:
            self._warn_of_mixed_signals()

    def __iter__(self) -> Iterator[Cells]:
        wanted = [number for numbers in self.mapping.values() for number in numbers]
        for rows in self._table.batches(wanted + self.device_columns):
            columns = {role: _joined([rows.columns[n] for n in numbers]) for role, numbers in self.mapping.items()}
            if self.device_columns:
                yield from self._lengthen(replace(rows, columns=rows.columns | columns))
            else:
                yield replace(rows, columns=columns)

    def describe(self) -> str:
        nouns = {"device_id": "device id", "time": "time", "value": "value"}
        columns = {role: "+".join(self._table.names[n] for n in numbers) for role, numbers in self.mapping.items()}
        parts = [f"{noun} from {columns[role]}" for role, noun in nouns.items() if role in columns]
        return ", ".join(
            parts + [f"a column for each of {len(self.device_columns):,} devices"] * bool(self.device_columns)
        )

    def _map(self, settings: InputSettings, roles: dict[str, Role]) -> None:
        names = self._table.names
        time = self._time_columns(roles.pop("time"))
        id_is_absent = not roles["device_id"].given and not roles["device_id"].candidates(names)
        value_is_absent = not roles["value"].given and not roles["value"].candidates(names)
        may_be_wide = settings.format == "wide" or (settings.format == "auto" and id_is_absent and value_is_absent)
        if may_be_wide and not time and names and not names[0]:
            time = [0]
        if not time:
            raise Role("time", "--time-field", given=settings.time_field).absence(names)
        if may_be_wide:
            taken = time + [
                n for name, role in roles.items() if name.startswith("where") for n in role.candidates(names)
            ]
            others = [number for number, name in enumerate(names) if name and number not in taken]
            if settings.format == "wide" or self._looks_wide(time, others):
                if not others:
                    raise Refusal("malformed", "a wide table has a column for each device, and here is none")
                if max(len(names[number]) for number in others) > ID_CHARACTERS:
                    raise Refusal("too_large", f"a device's column has a name of over {ID_CHARACTERS} characters")
                self.device_columns = others
                roles = {name: role for name, role in roles.items() if name.startswith("where")}
                say_once(f"{self._table.name} is read as a wide table, with a column for each device.")
        self.mapping["time"] = time
        for name, role in roles.items():
            if (number := role.find(names)) is not None:
                self.mapping[name] = [number]
            elif role.given or name not in COORDINATES:
                raise role.absence(names)

    def _time_columns(self, role: Role) -> list[int]:
        names = self._table.names
        if (number := role.find(names)) is None:
            parts = [role.named(part).find(names) for part in (role.given or "").split("+") if part]
            return [part for part in parts if part is not None] if None not in parts else []
        day = _DAY.candidates(names)
        if len(day) == 1 and day[0] != number and any(_CLOCK.match(row[number]) for row in self._table.sample[:9]):
            return [day[0], number]
        return [number]

    def _looks_wide(self, time: list[int], others: list[int]) -> bool:
        """Times seldom repeat, and no other column is one of words."""
        rows = self._table.sample
        if len(others) < 2 or len({tuple(row[number] for number in time) for row in rows}) < 0.9 * len(rows):
            return False
        for number in others:
            cells = [row[number] for row in rows if row[number].strip().lower() not in ("", "nan", "na", "null", "-")]
            if len(cells) >= min(2, len(rows) or 2) and not any(map(is_number_or_time, cells)):
                return False
        return True

    def _warn_of_mixed_signals(self) -> None:
        for number in SIGNAL.candidates(self._table.names)[:1]:
            signals = sorted({row[number].strip() for row in self._table.sample} - {""})
            if len(signals) > 1:
                column = self._table.names[number]
                say_once(
                    f"{self._table.name} mixes {listed(signals)} in {quoted(column)}; --where picks one signal.",
                    level=logging.WARNING,
                )

    def _lengthen(self, rows: Cells) -> Iterator[Cells]:
        rows = rows.without(rows.decorative(np.arange(len(rows))))
        ids = pa.array([self._table.names[number] for number in self.device_columns], pa.string())
        if rows.faults:
            broken = rows.without(np.delete(np.arange(len(rows)), list(rows.faults)))
            nothing = pa.nulls(len(broken), pa.string())
            yield replace(broken, columns=dict.fromkeys((*self.mapping, "device_id", "value"), nothing))
            rows = rows.without(np.array(list(rows.faults)))
        step = max(1, _MOST_WIDE_CELLS // len(ids))
        for start in range(0, len(rows), step):
            count = min(step, len(rows) - start)
            row, device = np.divmod(np.arange(count * len(ids)), len(ids))
            values = pa.concat_arrays([as_strings(rows.columns[n].slice(start, count)) for n in self.device_columns])
            columns = {role: take(rows.columns[role], start + row) for role in self.mapping}
            columns |= {"device_id": take(ids, device), "value": take(values, device * count + row)}
            # A whole line for each empty cell of it would make `rejects` far larger than the file.
            source = [columns["device_id"], columns["time"], columns["value"]]
            yield Cells(columns, replace(rows.origins.take(start + row), source=source, slots=np.arange(len(row))))


def _joined(columns: list[pa.Array]) -> pa.Array:
    if len(columns) == 1:
        return columns[0]
    day, *others = (trim(as_strings(column), b" \t") for column in columns)
    # A workbook's date is a time at midnight.
    return pc.binary_join_element_wise(pc.replace_substring(day, "T00:00:00.000", ""), *others, " ")
