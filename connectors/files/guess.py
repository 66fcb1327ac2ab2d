"""Looks at an input, and guesses the settings that it lacks. Only `inspect` uses a guess."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from ...sampler.readings.batches import Cells
from ...sampler.readings.hours import hour_columns
from ...sampler.readings.validate import DATE_AND_HOUR
from ...schemas.conventions import Conventions, Refusal, quoted
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings
from ...schemas.spelled_numbers import parse_number
from ..formats.joining import calendar_columns
from ..formats.roles import LAT, LON, SIGNAL, ZONE, Role, X, Y, listed, other_roles, reading_roles
from .guess_id import SIGNALS, Profile, guess_id
from .guess_time import CLOCK, Glimpse, are_times, choose_time, guess_hours, is_a_delivery, time_candidates
from .second_look import MOST_COLUMNS

Read = Callable[[InputSettings, dict[str, Role]], Iterable[Cells]]

_VALUE_HINTS = (
    r"value$|^result$",
    r"concentration|measurement",
    r"reading|payload|fields\.|object\.|values\.",
    r"pm|temp|airt|tmp|^t$",
)
_NO_VALUE = re.compile(
    r"id$|index$|code$|num$|no$|lat|lon|altitude|elevation|ttl|record|batt|^#$|^table$|interval|coordinates|^@",
    re.IGNORECASE,
)
# The sign of a limit, a bracket, and a unit.
_AROUND_A_NUMBER = re.compile(r"^[<≤]|\(|(?<=\d)(?: [^\d\s].*|[%°].*)")


@dataclass
class Guess:
    """Settings to add, for each role that has no one column. `id_from_filename` stands for an id in no column."""

    settings: dict[str, Any] = field(default_factory=dict)
    # A sentence for each setting of which the data left more than one choice.
    doubts: dict[str, str] = field(default_factory=dict)

    def doubt(self, setting: str, noun: str, chosen: str, rivals: list[str]) -> None:
        if rivals:
            flag = f"--{setting.replace('_', '-')}"
            self.doubts[setting] = f"{quoted(chosen)} is taken for the {noun}, but {flag} could be {listed(rivals)}."


def guess_settings(
    glimpse: Glimpse, is_json: bool, settings: InputSettings, read: Read, known: pa.Array | None = None
) -> Guess:
    """`read` gives the input's cells anew, by any roles, and `known` has the ids of the device table."""
    columns = {name: cells for name, cells in glimpse.items() if cells}
    names = list(columns)
    if is_json and "v" in columns and {"n", "bn"} & columns.keys():
        units = [*columns.get("bu", ()), *columns.get("u", ())]
        where = {"where": (f"u={units[0]}",)} if len(set(units)) > 1 and not settings.where else {}
        return Guess(where | ({"format": "senml"} if settings.format == "auto" else {}))
    outermost = [name for name in names if not is_json or "." not in name]
    roles, conventions = reading_roles(settings), Conventions(time_format=settings.time_format)
    usual = {"value": []} | {name: [outermost[n] for n in role.candidates(outermost)] for name, role in roles.items()}
    if not settings.value_field:
        # A `measurement` may well be the name of what is measured, and a `V` a flag.
        usual["value"] = [name for name in usual["value"] if _are_numbers(columns[name]) or name.lower() == "value"]
    is_timed = settings.time_field or settings.time_from_record
    times = [] if is_timed else time_candidates(columns, usual["time"], conventions)
    time = next(iter(times), None) or settings.time_field or ""

    taken = {name for name in names if any(role.candidates([name.rpartition(".")[2]]) for role in (LAT, LON, X, Y))}
    taken |= {name for role in (SIGNAL, ZONE) for name in names if role.candidates([name])}
    skipped = ("device_id", "time" if times else "")
    taken |= {name for role, found in usual.items() if role not in skipped for name in found}
    taken |= {part for one in (time, *times) for part in (one, *one.split("+"))} | {*calendar_columns(names)}
    taken |= {name for name in names if are_times(columns[name], Conventions()) and name not in usual["device_id"]}
    guess = Guess()
    hours = settings.hour_columns
    if not (hours or settings.value_field or usual["value"] or settings.format == "wide"):
        hours = guess_hours(columns, time or "".join(usual["time"][:1]))
    if hours:
        guess.settings |= {} if settings.hour_columns else {"hour_columns": hours}
        try:
            taken |= {names[number] for number in hour_columns(hours, tuple(names))}
        except Refusal as refusal:
            raise InputError(str(refusal)) from None
    free = [name for name in names if name not in taken]
    is_wide = settings.format == "wide" or not (
        is_json or hours or not _seems_wide(columns, free, time, usual, settings)
    )

    is_told = is_wide or settings.id_field or settings.id_from_key or settings.id_from_filename
    needs_an_id = not (is_told or settings.format == "keyed") and bool(time or usual["time"] or is_timed)
    if needs_an_id or len(times) > 1:
        # One item of an array of devices would pass for all of them.
        eligible = [name for name in free if "[" not in name or not is_json][:MOST_COLUMNS] if needs_an_id else []
        asked = [*eligible, *(part for one in (*times, settings.id_field) if one for part in _parts(one, names))]
        changed = settings.model_copy(update={"time_field": time or None, "hour_columns": None})
        profile = Profile(read(changed, {"time": reading_roles(changed)["time"]} | other_roles(asked)), asked)
        name = usual["device_id"][0] if len(usual["device_id"]) == 1 else None
        found = guess_id(profile.times, profile.columns(eligible), name, known)
        if len(times) > 1:
            ids = _parts(settings.id_field, names) if settings.id_field else found.parts
            time = choose_time(times, lambda one: profile.count([*ids, *_parts(one, names)]), profile.count(ids))
            found = guess_id(profile.codes(_parts(time, names)), profile.columns(eligible), name, known)
        if needs_an_id:
            guess.settings |= found.settings if found.parts else {"id_from_filename": True}
            guess.doubt("id_field", "device id", "+".join(found.parts) or "the file's name", found.rivals)
    if times and [time] != usual["time"]:
        guess.settings["time_field"] = time
        rivals = [one for one in times if one != time and (is_a_delivery(time) or not is_a_delivery(one))]
        guess.doubt("time_field", "time", time, rivals)
    cells = columns.get(time, [])
    if cells and not settings.time_format and all(re.fullmatch(DATE_AND_HOUR, cell) for cell in cells):
        guess.settings["time_format"] = "%Y%m%d%H"
    if is_wide:
        return guess

    ids = (guess.settings.get("id_field") or settings.id_field or "").split("+") + usual["device_id"]
    if not (settings.value_field or hours) and settings.reads_a_value and len(usual["value"]) != 1:
        numbers = [name for name in usual["value"] or free if name not in ids and _are_numbers(columns[name])]
        numbers.sort(key=lambda name: _rank(name, columns[name]))
        for value in numbers[:1]:
            guess.settings["value_field"] = value
            guess.doubt("value_field", "value", value, [name for name in numbers[1:] if not _NO_VALUE.search(name)])
    for number in SIGNAL.candidates(names)[:1] if not settings.where else ():
        if len(set(columns[names[number]])) > 1:
            guess.settings["where"] = (f"{names[number]}={columns[names[number]][0]}",)
    return guess


def _parts(joined: str, names: list[str]) -> list[str]:
    return [joined] if joined in names else joined.split("+")


def _seems_wide(
    columns: Glimpse, free: list[str], time: str, usual: dict[str, list[str]], settings: InputSettings
) -> bool:
    if usual["device_id"] or usual["value"] or settings.id_field or settings.value_field or settings.id_from_filename:
        return False
    parts = [cells for name, cells in columns.items() if name in (time.split("+") if time else usual["time"])]
    clocks = [cells for cells in columns.values() if CLOCK.fullmatch(cells[0])]
    times = list(zip(*parts, *clocks, strict=True))
    if len(set(times)) < 0.9 * len(times):
        return False
    are_devices = len(free) > 1 and not any(_NO_VALUE.search(name) and not name[-1].isdigit() for name in free[:1])
    kinds = {found[0].lower() for name in free if (found := SIGNALS.search(name))}
    return (
        are_devices
        and len(kinds) < 2
        and all(_are_numbers([cell for cell in columns[name] if cell] or ["0"]) for name in free)
    )


def _rank(name: str, cells: list[str]) -> tuple[Any, ...]:
    hints = (n for n, hint in enumerate(_VALUE_HINTS) if re.search(hint, name.partition(" | ")[0], re.IGNORECASE))
    return bool(_NO_VALUE.search(name)), next(hints, len(_VALUE_HINTS)), -len(cells), -len(set(cells))


def _are_numbers(cells: list[str]) -> bool:
    conventions = Conventions(decimal=",", has_numbers=True)
    bare = [_AROUND_A_NUMBER.sub("", cell[:100]) for cell in cells if cell not in ("", "null")]
    numbers = sum(cell.lower() == "na" or parse_number(cell, conventions) is not None for cell in bare)
    return numbers > len(bare) / 2 and not are_times(cells, Conventions())
