"""Looks at the first rows of an input, and guesses the settings that it lacks. Only `inspect` uses a guess."""

import re
from typing import Any

from ...schemas.conventions import Conventions, Refusal
from ...schemas.inputs import InputSettings
from ...schemas.spelled_numbers import parse_number
from ...schemas.spelled_times import parse_time
from ..formats.roles import LAT, LON, SIGNAL, X, Y, reading_roles

_YEAR_1990, _YEAR_2100 = 631_152_000_000_000, 4_102_444_800_000_000
_HINTS = {
    "device_id": r"(dev|sensor|station|node|site|meter).*(id|eui|code)$|station|sensor|device|location|host|id$|name$",
    "time": r"utc|time|date|datum|_at$",
    "value": r"value$|concentration|reading|payload|fields\.|object\.",
}


def guess_settings(glimpse: dict[str, list[str]], is_json: bool, settings: InputSettings) -> dict[str, Any]:
    """Settings to add, for each role that has no one column."""
    columns = {name: cells for name, cells in glimpse.items() if cells}
    names = list(columns)
    if is_json and "v" in columns and {"n", "bn"} & columns.keys():
        units = [*columns.get("bu", ()), *columns.get("u", ())]
        where = {"where": (f"u={units[0]}",)} if len(set(units)) > 1 and not settings.where else {}
        return where | ({"format": "senml"} if settings.format == "auto" else {})
    roles = reading_roles(settings)
    taken = {names[n] for role in (*roles.values(), LAT, LON, X, Y) for n in role.candidates(names)[:1]}
    taken = {name for name in taken if "." not in name or name in (role.given for role in roles.values())}
    tests = {"time": _are_times, "device_id": lambda _: True, "value": _are_numbers}
    external = {"device_id": settings.id_from_key, "time": settings.time_from_record, "value": False}
    guesses: dict[str, Any] = {}
    for name, fits in tests.items():
        outermost = [column for column in names if not is_json or "." not in column]
        found = [outermost[n] for n in roles[name].candidates(outermost)]
        # Beside nested ids, a bare `id` or `name` is more likely the message's own.
        is_weak = name == "device_id" and is_json and found in (["id"], ["name"]) and any("." in n for n in names)
        if roles[name].given or external[name] or (len(found) == 1 and not is_weak):
            continue
        free = [column for column in (names if is_weak else found or names) if column in found or column not in taken]
        if ranked := sorted(
            (column for column in free if fits(columns[column])), key=lambda c: _rank(name, c, columns[c])
        ):
            guesses[roles[name].flag.removeprefix("--").replace("-", "_")] = ranked[0]
            taken.add(ranked[0])
    for number in SIGNAL.candidates(names)[:1] if not settings.where else ():
        if len(set(columns[names[number]])) > 1:
            guesses["where"] = (f"{names[number]}={columns[names[number]][0]}",)
    return guesses


def _rank(role: str, name: str, cells: list[str]) -> tuple[Any, ...]:
    hints = re.split(r"\|(?![^(]*\))", _HINTS[role])
    hint = next(
        (rank for rank, hint in enumerate(hints) if re.search(hint, name.partition(" | ")[0], re.IGNORECASE)),
        len(hints),
    )
    is_label = role == "value" and bool(re.search(r"id$|lat|lon|altitude", name, re.IGNORECASE))
    return hint, is_label, -len(cells), name.count(".") if role != "value" else -len(set(cells))


def _are_times(cells: list[str]) -> bool:
    def is_time(cell: str) -> bool:
        try:
            return _YEAR_1990 < parse_time(cell, Conventions()) < _YEAR_2100
        except Refusal as refusal:
            return refusal.ambiguous

    return sum(map(is_time, cells)) > len(cells) / 2


def _are_numbers(cells: list[str]) -> bool:
    conventions = Conventions(marks_seen=",.")
    numbers = sum(parse_number(cell.replace("(", ""), conventions) is not None for cell in cells)
    return numbers > len(cells) / 2 and not _are_times(cells)
