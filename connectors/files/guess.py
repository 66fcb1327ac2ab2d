"""Looks at the first rows of an input, and guesses the settings that it lacks. Only `inspect` uses a guess."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from ...schemas.conventions import Conventions, Refusal
from ...schemas.inputs import InputSettings
from ...schemas.reading import as_text
from ...schemas.spelled_numbers import parse_number
from ...schemas.spelled_times import parse_time
from ..formats.json.fields import parse_json
from ..formats.json.structure import document_items
from ..formats.roles import LAT, LON, X, Y, reading_roles, recognised
from ..formats.tables.cells import SIGNAL
from ..io.text import whole_lines
from .sources import JsonText, open_source

ROWS = 200

_YEAR_1990, _YEAR_2100 = 631_152_000_000_000, 4_102_444_800_000_000
_HINTS = {
    "device_id": r"(dev|sensor|station|node|site|meter).*(id|eui|code)$|station|sensor|device|location|host|id$|name$",
    "time": r"utc|time|date|datum|_at$",
    "value": r"value$|concentration|reading|payload|fields\.|object\.",
}


@dataclass
class Glimpse:
    """Each column or JSON path, with its cells in the first rows."""

    columns: dict[str, list[str]]
    form: str
    encoding: str | None = None
    is_json: bool = True


def glimpse_file(path: Path, settings: InputSettings) -> Glimpse:
    roles = reading_roles(settings).values()
    options = settings.encoding, settings.format, settings.separator, settings.sheet
    with open_source(path, lambda names: recognised(roles, names), *options) as source:
        content = source.content
        if isinstance(content, JsonText):
            columns = glimpse_json(_json_texts(content)).columns
        else:
            columns = {name: [row[n].strip() for row in content.sample] for n, name in enumerate(content.names)}
        return Glimpse(columns, source.describe(), source.text and source.text.encoding, isinstance(content, JsonText))


def _json_texts(text: JsonText) -> list[bytes]:
    if text.in_lines:
        return next(whole_lines(text.pieces), b"").split(b"\n", ROWS)[:ROWS]
    batches = document_items(text.pieces, text.name, text.first_line)
    return next((items[:ROWS].to_pylist() for items, _, _ in batches), [])


def glimpse_json(texts: Iterable[bytes | None]) -> Glimpse:
    columns: dict[str, list[str]] = {}
    for text in filter(None, texts):
        with suppress(Refusal):
            for reading in islice(_readings(parse_json(text)), ROWS):
                for path, cell in _leaves(reading, ""):
                    columns.setdefault(path, []).append(cell)
    return Glimpse(columns, "JSON")


def _readings(document: Any) -> Iterator[Any]:
    """An object with one array of objects, and no time anywhere else, is an envelope."""
    if isinstance(document, dict):
        arrays = [item for item in document.values() if isinstance(item, list) and item and isinstance(item[0], dict)]
        if len(arrays) == 1 and not any(re.search(_HINTS["time"], key, re.IGNORECASE) for key in document):
            document = arrays[0]
    yield from document if isinstance(document, list) else [document]


def _leaves(item: Any, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(item, dict):
        for key, inner in item.items():
            step = key if not path or re.fullmatch(r"[A-Za-z_]\w*", key, re.ASCII) else json.dumps(key)
            yield from _leaves(inner, f"{path}.{step}" if path else step)
    elif isinstance(item, list):
        for inner in item[:8] if path else ():
            # A list of named values, as in [{"value_type": "P1", "value": 19}], is picked from by name.
            label = SIGNAL.candidates(list(inner))[:1] if isinstance(inner, dict) else []
            key = list(inner)[label[0]] if label else ""
            if key.isidentifier() and re.fullmatch(r"[\w .%/-]+", as_text(inner[key])) and "value" in inner:
                yield f"{path}[?{key}=='{as_text(inner[key])}'].value | [0]", as_text(inner["value"])
            elif inner is item[0]:
                yield from _leaves(inner, f"{path}[0]")
    elif path:
        yield path.encode(errors="replace").decode(), as_text(item)


def guess_settings(glimpse: Glimpse, settings: InputSettings) -> dict[str, Any]:
    """Settings to add, for each role that has no one column."""
    columns = {name: cells for name, cells in glimpse.columns.items() if cells}
    names = list(columns)
    if glimpse.is_json and "v" in columns and {"n", "bn"} & columns.keys():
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
        outermost = [column for column in names if not glimpse.is_json or "." not in column]
        found = [outermost[n] for n in roles[name].candidates(outermost)]
        # Beside nested ids, a bare `id` or `name` is more likely the message's own.
        is_weak = (
            name == "device_id" and glimpse.is_json and found in (["id"], ["name"]) and any("." in n for n in names)
        )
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
