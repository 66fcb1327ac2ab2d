"""Gives the columns under one header their roles."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import pyarrow as pa

from ....sampler.readings.batches import Cells
from ....sampler.readings.hours import HOUR, at_hours, hour_columns
from ....sampler.readings.notes import say_once, warn_once
from ....sampler.readings.points import is_a_point_column
from ....sampler.readings.values.operands import FORMULA_ROLE
from ....sampler.readings.zones import ZONE_ROLE
from ....sampler.time.surprises import TIME_MARKS, may_end_periods, sign_of_ends
from ....schemas.conventions import Refusal, quoted
from ....schemas.inputs import InputSettings
from ....schemas.spelled_numbers import MAY_BE_FLAGGED, flagged
from ..joining import joined
from ..roles import SIGNAL, ZONE, Role, listed, may_be_absent
from ..stated_zones import (
    is_obeyed,
    need_a_zone,
    notes_on_times,
    warn_of_local_times,
    zone_column,
    zone_in_names,
    zone_in_notes,
)
from .layout import holds_data, is_number_or_time
from .wide import device_columns, lengthen, looks_wide, signals_in, sites_and_signals

_DAY = Role("date", "--time-field", ("date day datum",))
NO_HEADER = "the first row holds data, but must name the columns; if there is no header, give --columns A,B,..."
_CLOCK = re.compile(r"\s*\d\d?:\d\d")


class Header:
    """What is known of a table before its rows are read."""

    settings: InputSettings
    name: str
    names: list[str]
    # The first rows, as text.
    sample: list[list[str]]
    # The rows above the names, what they state about the whole table, and the rows of units below the names.
    above: Sequence[list[str]] = ()
    facts: dict[str, str] = {}  # noqa: RUF012 (replaced, never changed)
    units: Sequence[list[str]] = ()

    def skip_units(self, keys: Sequence[int]) -> None:
        """Pass over rows of units below the header."""


class Mapping:
    def __init__(self, table: Header, roles: dict[str, Role]) -> None:
        self._table, self._settings, self._roles = table, table.settings, roles
        self.time: list[int] = []
        self.signals: list[str] = []
        # Of several signals, those whose column is not under this header.
        self.lacking: dict[str, Refusal] = {}
        self._columns: dict[str, list[int]] = {}
        # Roles that the header fills for all rows alike.
        self._constants: dict[str, str] = {}
        # A wide table's column for each device.
        self._devices: dict[int, str] = {}
        # Under --hour-columns, each one's time of day.
        self._hours: dict[int, str] = {}

    def find(self) -> None:
        """Raises a Refusal if a role has no column, or more than one."""
        table, roles = self._table, dict(self._roles)
        time = roles.pop("time")
        if holds_data(table.names, table.sample):
            raise Refusal("malformed", NO_HEADER)
        self.time = self._time_columns(time)
        has_no_id = "device_id" in roles and not roles["device_id"].given and not self._has(roles["device_id"])
        may_be_wide = self._settings.format == "wide" or (self._settings.format == "auto" and has_no_id)
        may_be_wide &= not self._settings.hour_columns
        if may_be_wide and not self.time and table.names and not table.names[0] and not self._has(roles.get("value")):
            self.time = [0]
        if not self.time:
            if sum(map(is_number_or_time, table.names)) >= 2 and not any(map(self._has, roles.values())):
                raise Refusal("malformed", NO_HEADER)
            raise time.absence(table.names)
        self._columns["time"] = self.time
        ids = roles["device_id"].find_parts(table.names) if "device_id" in roles and not may_be_wide else []
        table.skip_units((ids or self.time)[:1])
        if may_be_wide and "value" in roles and self._find_devices(roles):
            del roles["device_id"], roles["value"]
        if pattern := self._settings.hour_columns:
            self._hours = hour_columns(pattern, tuple(table.names))
            roles.pop("value", None)
        for name, role in roles.items():
            self._find_role(name, role)
        if "lat" in roles and not any({*axes} <= self._columns.keys() for axes in (("lat", "lon"), ("x", "y"))):
            self._columns |= {name: numbers for numbers in [point_columns(table)] if numbers for name in ("lat", "lon")}
        if not self._settings.zone_field:
            self._find_zone()
        self._check_values()

    def wanted(self) -> list[int]:
        return [*(number for numbers in self._columns.values() for number in numbers), *self._devices, *self._hours]

    def apply(self, rows: Cells) -> Iterator[Cells]:
        columns = {role: pa.repeat(text, len(rows)) for role, text in self._constants.items()}
        for role, numbers in self._columns.items():
            names, parts = [self._table.names[n] for n in numbers], [rows.columns[n] for n in numbers]
            columns[role] = joined(role, names, parts, self._settings.time_format)
        if self._devices:
            yield from lengthen(replace(rows, columns=rows.columns | columns), list(columns), self._devices)
        elif self._hours:
            hourly = lengthen(replace(rows, columns=rows.columns | columns), list(columns), self._hours, HOUR)
            yield from (replace(cells, columns=at_hours(cells.columns)) for cells in hourly)
        else:
            yield replace(rows, columns=columns)

    def describe(self) -> str:
        nouns = {"device_id": "device id", "time": "time", "value": "value"}
        sources = {role: "+".join(self._table.names[n] for n in numbers) for role, numbers in self._columns.items()}
        sources |= dict.fromkeys(self._constants, "a note above the header")
        parts = [f"{noun} from {sources[role]}" for role, noun in nouns.items() if role in sources]
        parts += ["value from the formula"] * bool(self._settings.formula and "value" not in sources)
        parts += [f"a column for each of {len(self._hours)} times of day"] * bool(self._hours)
        return ", ".join(parts + [f"a column for each of {len(self._devices):,} devices"] * bool(self._devices))

    def _has(self, role: Role | None) -> bool:
        return bool(role and role.candidates(self._table.names))

    def _time_columns(self, role: Role) -> list[int]:
        found, day = role.find_parts(self._table.names), _DAY.candidates(self._table.names)
        is_a_clock = len(found) == 1 and any(_CLOCK.match(row[found[0]]) for row in self._table.sample[:9])
        return day + found if is_a_clock and len(day) == 1 and day != found else found

    def _find_devices(self, roles: dict[str, Role]) -> bool:
        """Whether the table is a wide one."""
        table, value, insisted = self._table, roles["value"], self._settings.format == "wide"
        beside = [ZONE, *(role for name, role in roles.items() if name.startswith(("where ", ZONE_ROLE, FORMULA_ROLE)))]
        taken = self.time + [number for role in beside for number in role.candidates(table.names)]
        others = [number for number in range(len(table.names)) if number not in taken]
        rows = sites_and_signals(table.names, table.above, table.units, self.time, others, value)
        self.signals = signals_in(rows[1], others) if rows else []
        if not insisted and not rows:
            named = [number for number in others if table.names[number]]
            if value.given or self._has(value) or not looks_wide(table.names, table.sample, self.time, named):
                return False
        if any(name.startswith("value ") for name in roles):
            raise Refusal("malformed", "several signals under each device's name need --format wide", True)
        self._devices = device_columns(rows or (table.names, None), table.sample, others, value)
        say_once(f"{table.name} is read as a wide table, with a column for each device.")
        return True

    def _find_role(self, name: str, role: Role) -> None:
        table, values = self._table, [other for other in self._roles if other.startswith("value")]
        if name.startswith("other "):
            if numbers := role.candidates(table.names)[:1]:
                self._columns[name] = numbers
        elif numbers := role.find_parts(table.names):
            self._columns[name] = numbers
        elif role.given and name not in values and (fact := role.find(list(table.facts))) is not None:
            self._constants[name] = list(table.facts.values())[fact]
        elif name in values and any(self._has(self._roles[other]) for other in values):
            self._constants[name], self.lacking[name] = "", role.absence(table.names)
        elif name == "device_id" and not role.given:
            notes = list(table.facts)
            stated = "".join(f", such as the note {quoted(notes[n])}" for n in role.candidates(notes)[:1])
            raise Refusal("malformed", f"{role.absence(table.names)}{stated}, or give --id-from-filename")
        elif not may_be_absent(name, role):
            raise role.absence(table.names)

    def _find_zone(self) -> None:
        table, settings = self._table, self._settings
        titles = [row[n] for row in (table.names, *table.units) for n in self.time]
        notes = [" ".join(filter(None, row)) for row in table.above]
        if self.time and (warning := may_end_periods(table.name, sign_of_ends(titles, notes), settings)):
            warn_once(warning, TIME_MARKS)
        if not need_a_zone(" ".join(row[n].strip() for n in self.time) for row in table.sample):
            return
        zone = zone_in_names(titles)
        column = None if zone else zone_column(table.name, table.names, table.sample, settings)
        if column is not None and (stated := next(filter(None, (row[column].strip() for row in table.sample)), "")):
            if is_obeyed(table.name, table.names[column], stated, settings):
                self._columns[ZONE_ROLE + table.names[column]] = [column]
        elif zone := zone or zone_in_notes(table.facts, notes):
            if is_obeyed(table.name, None, zone, settings):
                self._constants[ZONE_ROLE] = zone
        else:
            warn_of_local_times(table.name, titles + notes_on_times(notes), settings)

    def _check_values(self) -> None:
        """Says what the other columns show about the chosen ones."""
        table, settings = self._table, self._settings
        for name, numbers in self._columns.items():
            role = self._roles.get(name)
            if role and role.flag and len(numbers) == 1 and (others := role.passed_over(table.names)):
                chosen = f"the {role.noun} is read from {quoted(table.names[numbers[0]])}"
                say_once(f"In {table.name} {chosen}, not {listed(others)}; {role.flag} says otherwise.")
        if "value" in self._columns and not settings.decimal and not settings.value_part:
            _refuse_flags([row[self._columns["value"][0]].strip() for row in table.sample], table.sample)
        for number in SIGNAL.candidates(table.names)[:1] if not settings.where and not self._devices else ():
            if len(signals := sorted({row[number].strip() for row in table.sample} - {""})) > 1:
                mixture = f"{table.name} mixes {listed(signals)} in {quoted(table.names[number])}"
                say_once(f"{mixture}; --where picks one signal.", level=logging.WARNING)


def point_columns(table: Header) -> list[int]:
    """The first column of WKT, GeoJSON or WKB points, if there is one."""
    columns = (pa.array([row[number] for row in table.sample], pa.string()) for number in range(len(table.names)))
    found = (n for n, cells in enumerate(columns) if is_a_point_column(table.names[n], table.names, cells))
    return list(islice(found, 1))


def _refuse_flags(values: list[str], sample: list[list[str]]) -> None:
    """10132,1 looks like a decimal, but not beside +0155,1. The validator sees only the value's own column."""
    if values and all(re.fullmatch(r"[+-]?\d{3,},\w", value) for value in values):
        shown = (cell for row in sample for cell in row if re.fullmatch(MAY_BE_FLAGGED, cell))
        if any(shown) and not any(re.fullmatch(MAY_BE_FLAGGED, value) for value in values):
            raise flagged(values[0])
