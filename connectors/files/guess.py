"""Looks at an input, and guesses the settings that it lacks. Only `inspect` uses a guess."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import pyarrow as pa

from ...sampler.readings.batches import Cells
from ...schemas.conventions import Conventions, Refusal
from ...schemas.inputs import InputSettings
from ...schemas.spelled_numbers import parse_number
from ...schemas.spelled_times import parse_time
from ..formats.joining import calendar_columns, hour_column
from ..formats.roles import LAT, LON, SIGNAL, ZONE, Role, X, Y, other_roles, reading_roles
from .guess_id import guess_id, profile
from .second_look import MOST_COLUMNS

# Each column or JSON path, with its cells in the first rows.
Glimpse = dict[str, list[str]]

_YEAR_1990, _YEAR_2100 = 631_152_000_000_000, 4_102_444_800_000_000
_HINTS = {
    "time": (r"utc|gmt", r"reported|measured|observed|seen|data_?time", r"time", r"date|datum|_at$"),
    "value": (
        r"value$",
        r"concentration|measurement",
        r"reading|payload|fields\.|object\.|values\.",
        r"pm|temp|airt|tmp",
    ),
}
_NO_VALUE = re.compile(
    r"id$|index$|code$|num$|no$|lat|lon|altitude|elevation|ttl|record|batt|^#$|^table$", re.IGNORECASE
)
# Columns of one device's signals, which a wide table's devices are seldom called.
_SIGNALS = re.compile(r"temp|humid|press|batt|volt|wind|rain|precip|pm_?\d|co2|no2|^rh\b|^o3\b", re.IGNORECASE)
_CLOCK = re.compile(r"\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?", re.IGNORECASE)


def guess_settings(
    glimpse: Glimpse,
    is_json: bool,
    settings: InputSettings,
    read: Callable[[InputSettings, dict[str, Role]], Iterable[Cells]],
    known: pa.Array | None = None,
) -> dict[str, Any]:
    """Settings to add, for each role that has no one column. `read` gives the input's cells anew, by any roles.

    `id_from_filename` stands for an id that is in no column.
    """
    columns = {name: cells for name, cells in glimpse.items() if cells}
    names = list(columns)
    if is_json and "v" in columns and {"n", "bn"} & columns.keys():
        units = [*columns.get("bu", ()), *columns.get("u", ())]
        where = {"where": (f"u={units[0]}",)} if len(set(units)) > 1 and not settings.where else {}
        return where | ({"format": "senml"} if settings.format == "auto" else {})
    roles = reading_roles(settings)
    outermost = [name for name in names if not is_json or "." not in name]
    usual = {name: [outermost[n] for n in role.candidates(outermost)] for name, role in roles.items()}
    taken = {name for name in names if any(role.candidates([name.rpartition(".")[2]]) for role in (LAT, LON, X, Y))}
    taken |= {name for role in (SIGNAL, ZONE) for name in names if role.candidates([name])}
    taken |= {name for role, found in usual.items() if role != "device_id" for name in found}
    usual.setdefault("value", [])
    guesses: dict[str, Any] = {}
    if not settings.time_field and not settings.time_from_record and (time := _guess_time(columns, usual["time"])):
        guesses["time_field"] = time
    time = guesses.get("time_field") or settings.time_field or ""
    taken |= {time, *time.split("+"), *calendar_columns(names), *(name for name in names if _are_times(columns[name]))}
    free = [name for name in names if name not in taken]
    if settings.format == "wide" or (not is_json and _seems_wide(columns, free, time, usual, settings)):
        return guesses
    is_told = settings.id_field or settings.id_from_key or settings.id_from_filename or settings.format == "keyed"
    if not is_told and (time or usual["time"] or settings.time_from_record):
        # One item of an array of devices would pass for all of them.
        eligible = [name for name in free if "[" not in name or not is_json][:MOST_COLUMNS]
        changed = settings.model_copy(update=guesses)
        times, profiled = profile(
            read(changed, {"time": reading_roles(changed)["time"]} | other_roles(eligible)), eligible
        )
        found = guess_id(times, profiled, usual["device_id"][0] if len(usual["device_id"]) == 1 else None, known)
        guesses = ({"id_from_filename": True} if found is None else found) | guesses
    ids = (guesses.get("id_field") or settings.id_field or "").split("+") + usual["device_id"]
    if not settings.value_field and settings.reads_a_value and len(usual["value"]) != 1:
        numbers = [name for name in usual["value"] or free if name not in ids and _are_numbers(columns[name])]
        if numbers:
            guesses["value_field"] = min(numbers, key=lambda name: _rank("value", name, columns[name]))
    for number in SIGNAL.candidates(names)[:1] if not settings.where else ():
        if len(set(columns[names[number]])) > 1:
            guesses["where"] = (f"{names[number]}={columns[names[number]][0]}",)
    return guesses


def _guess_time(columns: Glimpse, usual: list[str]) -> str | None:
    """None where the usual name will do."""
    names = list(columns)
    if len(usual) != 1 or not _are_times(columns[usual[0]]):
        if parts := calendar_columns(names):
            return "+".join(parts)
        if len(usual) == 1:
            return None
    times = [name for name in usual or names if "[0]" not in name]
    times = [name for name in times if _are_times(columns[name])]
    if not times:
        return None
    best = min(times, key=lambda name: _rank("time", name, columns[name]))
    if all(len(cell) <= 10 and not (cell.isdecimal() and len(cell) > 8) for cell in columns[best]):
        # Of `Time Local` and `Time GMT`, the one that follows `Date GMT`.
        clocks = [name for name in names if all(map(_CLOCK.fullmatch, columns[name][:9]))]
        clocks.sort(key=lambda name: (names.index(name) - names.index(best)) % len(names))
        if clock := next(iter(clocks), None) or hour_column([name for name in names if name != best]):
            return f"{best}+{clock}"
    return None if usual == [best] else best


def _seems_wide(
    columns: Glimpse, free: list[str], time: str, usual: dict[str, list[str]], settings: InputSettings
) -> bool:
    if usual["device_id"] or usual["value"] or settings.id_field or settings.value_field or settings.id_from_filename:
        return False
    parts = [cells for name, cells in columns.items() if name in (*time.split("+"), *usual["time"])]
    clocks = [cells for cells in columns.values() if _CLOCK.fullmatch(cells[0])]
    times = list(zip(*parts, *clocks, strict=True))
    if len(set(times)) < 0.9 * len(times):
        return False
    are_devices = len(free) > 1 and not any(_NO_VALUE.search(name) and not name[-1].isdigit() for name in free[:1])
    kinds = {found[0].lower() for name in free if (found := _SIGNALS.search(name))}
    return (
        are_devices
        and len(kinds) < 2
        and all(_are_numbers([cell for cell in columns[name] if cell] or ["0"]) for name in free)
    )


def _rank(role: str, name: str, cells: list[str]) -> tuple[Any, ...]:
    hints = _HINTS[role]
    hint = next(
        (n for n, hint in enumerate(hints) if re.search(hint, name.partition(" | ")[0], re.IGNORECASE)), len(hints)
    )
    if role == "time":
        return hint, -len(cells), name.count(".")
    return bool(_NO_VALUE.search(name)), hint, -len(cells), -len(set(cells))


def _are_times(cells: list[str]) -> bool:
    def is_time(cell: str) -> bool:
        try:
            return _YEAR_1990 < parse_time(cell, Conventions()) < _YEAR_2100
        except Refusal as refusal:
            return refusal.ambiguous

    return sum(map(is_time, cells)) > len(cells) / 2


def _are_numbers(cells: list[str]) -> bool:
    conventions = Conventions(decimal=",", has_numbers=True)
    numbers = sum(
        cell.lower() == "na" or parse_number(cell.replace("(", ""), conventions) is not None for cell in cells
    )
    return numbers > len(cells) / 2 and not _are_times(cells)
