"""Guesses where in some JSON the readings are: in which array, or under devices' names as keys."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from ...schemas.inputs import InputSettings
from ...schemas.reading import as_text
from ..formats.json.glimpse import documents_in, has_a_time, leaves, step
from ..formats.json.tables import A_TIME, are_rows, names_in, pair_names
from ..formats.roles import ID, TIME, VALUE

_DEVICE = re.compile(r"dev|sensor|station|node|site|meter|logger", re.IGNORECASE)
_DEVICES = re.compile(r"(?:device|sensor|station|node|site|meter|logger)(?:s|_?list)$", re.IGNORECASE)
_AN_ID = re.compile(r"(?:id|eui|code|name|index|mac|serial)$", re.IGNORECASE)


def guess_layout(texts: Iterable[bytes | None], settings: InputSettings) -> dict[str, Any]:
    if settings.readings_field or settings.format not in ("auto", "json", "keyed"):
        return {}
    documents = [document for document, _ in islice(documents_in(texts), 20) if isinstance(document, dict)]
    if not documents or "v" in documents[0] or (settings.format == "keyed" and _is_keyed(documents[0], "")):
        return {}
    found = [(path, is_keyed) for document in documents for path, is_keyed in islice(_places(document, "", []), 1)]
    if len(found) <= len(documents) / 2:
        return {}
    path, is_keyed = found[0]
    may_be_keyed = is_keyed and settings.format != "keyed" and not (settings.id_field or settings.id_from_filename)
    if is_keyed != (may_be_keyed or settings.format == "keyed"):
        return {}
    return ({"format": "keyed"} if may_be_keyed else {}) | ({"readings_field": path} if path else {})


def _places(node: dict[str, Any], path: str, around: list[dict[str, Any]]) -> Iterator[tuple[str, bool]]:
    """The paths that seem to hold the readings, best first, and whether each has them keyed by device."""
    around = [*around, node]
    if _is_keyed(node, path):
        yield path, True
    own = [name for outer in around for name, _ in leaves(outer) if "[" not in name]
    has_a_device = any(_DEVICE.search(name) and _AN_ID.search(name) for name in own)
    is_whole = has_a_device and any(map(has_a_time, around))
    for key, item in sorted(node.items(), key=lambda pair: -len(pair[1]) if isinstance(pair[1], list) else 0):
        inner = step(path, key)
        if isinstance(item, dict):
            if sum(isinstance(part, list) for part in item.values()) > 1 and _has_times(item):
                yield inner, False
            yield from _places(item, inner, around)
        elif are_rows(item) and (pair_names(item[0]) or any(map(names_in, (*node.values(), item[0])))):
            yield inner, False
        elif isinstance(item, list) and item and isinstance(item[0], dict) and (not is_whole or _DEVICES.search(key)):
            deeper = list(islice(_places(item[0], f"{inner}[]", around), 1))
            if deeper and not deeper[0][1] and not has_a_time(item[0]):
                yield deeper[0]
            elif has_a_time(item[0]) or any(_AN_ID.search(name) for name, _ in leaves(item[0])):
                yield inner + "[]" * ("[]" in path), False


def _has_times(columns: dict[str, Any]) -> bool:
    keys = list(columns)
    return any(isinstance(columns[keys[number]], list) for number in TIME.candidates(keys))


def _is_keyed(node: dict[str, Any], path: str) -> bool:
    """Its entries are alike, and none of its keys is the usual name of a reading's part."""
    entries = {key: entry for key, entry in node.items() if not TIME.candidates([key])}
    if not entries or ID.candidates(list(entries)) or VALUE.candidates(list(entries)):
        return False
    firsts: list[Any] = [entry[0] if isinstance(entry, list) and entry else entry for entry in entries.values()]
    if (
        _DEVICE.search(path.rpartition(".")[2])
        and path.endswith("s")
        and not any(isinstance(one, list | dict) for one in firsts)
    ):
        return True
    if all(isinstance(first, list) and len(first) == 2 and A_TIME.fullmatch(as_text(first[0])) for first in firsts):
        return len(firsts) > 1
    if not all(isinstance(first, dict) and first for first in firsts):
        return False
    if all(all(map(A_TIME.fullmatch, first)) for first in firsts):
        return True
    if any(_AN_ID.search(name) for name in firsts[0] if _DEVICE.search(name) or name == "id"):
        return False
    are_alike = len(firsts) > 1 and all(first.keys() & firsts[0].keys() for first in firsts)
    return are_alike or (
        has_a_time(firsts[0]) and not any(ID.candidates([name.rpartition(".")[2]]) for name, _ in leaves(firsts[0]))
    )
