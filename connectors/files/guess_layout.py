"""Guesses where in some JSON the readings are: in which array, or under devices' names as keys."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from ...schemas.inputs import InputSettings
from ...schemas.reading import as_text
from ..formats.json.glimpse import documents_in, has_a_time, leaves, step
from ..formats.json.tables import A_TIME, are_rows, names_in, pair_names
from ..formats.roles import ID, SIGNAL, TIME, VALUE

_DEVICE = re.compile(r"dev|sensor|station|node|site|meter|logger", re.IGNORECASE)
_DEVICES = re.compile(r"(?:device|sensor|station|node|site|meter|logger)(?:s|_?list)$", re.IGNORECASE)
_AN_ID = re.compile(r"(?:id|eui|code|name|index|mac|serial)$", re.IGNORECASE)
_OF_A_DEVICE = re.compile(
    r"(?:dev|device|sensor|station|node|site|meter|logger|probe)_?(?:id|eui|code|no)?|serial\w*|mac", re.IGNORECASE
)
_RADIO = re.compile(r"gateway|^gw|snr$", re.IGNORECASE)
_WRAPPER = re.compile(r"data|payload|body|response|(?:result|message|record|item|reading|observation)s?", re.IGNORECASE)


class _Place(NamedTuple):
    path: str
    is_keyed: bool = False
    # Of an array of objects: its items' possible ids, and whether they lack a time as a device table does.
    ids: Sequence[str] = ()
    is_untimed: bool = False


def guess_layout(texts: Iterable[bytes | None], settings: InputSettings) -> dict[str, Any]:
    if settings.readings_field or settings.format not in ("auto", "json", "keyed"):
        return {}
    documents = [document for document, _ in islice(documents_in(texts), 20) if isinstance(document, dict)]
    if not documents or "v" in documents[0] or (settings.format == "keyed" and _is_keyed(documents[0], "")):
        return {}
    places = (list(islice(_places(document, "", []), 20)) for document in documents)
    found = [min(some, key=lambda place: place.is_untimed) for some in places if some]
    if len(found) <= len(documents) / 2:
        return {}
    path, is_keyed = found[0].path, found[0].is_keyed
    may_be_keyed = is_keyed and settings.format != "keyed" and not (settings.id_field or settings.id_from_filename)
    if is_keyed != (may_be_keyed or settings.format == "keyed"):
        return {}
    return ({"format": "keyed"} if may_be_keyed else {}) | ({"readings_field": path} if path else {})


def _places(node: dict[str, Any], path: str, around: list[dict[str, Any]]) -> Iterator[_Place]:
    """The places that seem to hold the readings, best first."""
    around = [*around, node]
    is_timed = any(map(has_a_time, around))
    if _is_keyed(node, path) and not _wraps_devices(node):
        yield _Place(path, is_keyed=True)
    is_whole = is_timed and any(_DEVICE.search(name) for outer in around for name in _own_ids(outer))
    for key, item in sorted(node.items(), key=lambda pair: -len(pair[1]) if isinstance(pair[1], list) else 0):
        inner = step(path, key)
        if isinstance(item, dict):
            if sum(isinstance(part, list) for part in item.values()) > 1 and _has_times(item):
                yield _Place(inner)
            yield from _places(item, inner, around)
        elif are_rows(item) and (pair_names(item[0]) or any(map(names_in, (*node.values(), item[0])))):
            yield _Place(inner)
        elif isinstance(item, list) and item and isinstance(item[0], dict):
            has_devices = _are_devices(item)
            if is_whole and not (has_devices or _DEVICES.search(key)):
                continue
            first, deeper = item[0], next(_places(item[0], f"{inner}[]", around), None)
            if deeper and not deeper.is_keyed and (not has_a_time(first) or _names_devices_better(deeper, first)):
                yield deeper
            elif has_devices or has_a_time(first) or any(_AN_ID.search(name) for name, _ in leaves(first)):
                is_untimed = not is_timed and not any(has_a_time(dict([leaf])) for leaf in leaves(first))
                yield _Place(inner + "[]" * ("[]" in path), ids=_own_ids(first), is_untimed=is_untimed)


def _own_ids(node: dict[str, Any]) -> list[str]:
    return [name for name, _ in leaves(node) if "[" not in name and _AN_ID.search(name)]


def _are_devices(items: list[Any]) -> bool:
    """Whether each has an id of its own, unlike the gateways that heard one device, or the signals that it sent."""
    rows = [dict(leaves(item)) for item in items[:20]]
    names = [name for name in rows[0] if _OF_A_DEVICE.fullmatch(name)]
    if len(rows) < 2 or SIGNAL.candidates(list(rows[0])) or any(map(_RADIO.search, rows[0])):
        return False
    return any(len({row.get(name) for row in rows}) == len(rows) for name in names)


def _names_devices_better(inner: _Place, outer: dict[str, Any]) -> bool:
    """Whether what has a time is only a snapshot or a gateway's report, with the devices inside it."""
    are_devices = _DEVICES.search(inner.path.removesuffix("[]")) or any(map(_DEVICE.search, inner.ids))
    return bool(inner.ids) and bool(are_devices or not _own_ids(outer))


def _wraps_devices(node: dict[str, Any]) -> bool:
    """Whether its one key is no device's name, since the devices are named further in."""
    if len(node) != 1:
        return False
    [(key, entry)] = node.items()
    if isinstance(entry, list) and isinstance(entry[0], dict):
        # A number under such a name may be a measurement, as `uv_index` is.
        cells = dict(leaves(entry[0]))
        return bool(_WRAPPER.fullmatch(key)) or any(re.search("[A-Za-z]", cells[name]) for name in _own_ids(entry[0]))
    inner = [part for part in entry.values() if isinstance(part, dict)] if isinstance(entry, dict) else []
    return bool(_WRAPPER.fullmatch(key)) or any(len(part) > 1 and all(map(has_a_time, part.values())) for part in inner)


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
