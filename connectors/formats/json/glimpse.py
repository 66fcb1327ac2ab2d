"""The first readings of some JSON, as a column for each path."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from ....schemas.conventions import Refusal
from ....schemas.inputs import InputSettings
from ....schemas.reading import as_text
from ..roles import SIGNAL, reading_roles
from .fields import parse_json

ROWS = 200

_TIME_KEY = re.compile(r"utc|time|date|datum|_at$|^ts?$|reported|seen", re.IGNORECASE)


def documents_in(texts: Iterable[bytes | None]) -> Iterator[tuple[Any, int]]:
    """Each text, or each item of one that is an array of objects or of rows, with a number for its array."""
    for number, text in enumerate(texts):
        with suppress(Refusal):
            document = parse_json(text or b"")
            is_array = isinstance(document, list) and all(isinstance(item, list | dict) for item in document[:1])
            yield from ((item, number + 1) for item in document[:ROWS]) if is_array else [(document, 0)]


def glimpse_json(texts: Iterable[bytes | None], dialect: Any, settings: InputSettings) -> dict[str, list[str]]:
    """Each path in the readings that the `dialect` of JsonCells finds, with its cells."""
    reader, columns = dialect(settings, reading_roles(settings), in_a_file=True), {}
    is_told = settings.readings_field or settings.format == "keyed"
    for document, array in documents_in(texts):
        with suppress(Refusal):
            inner = reader.readings_in(document, array)
            # Until its time is named, a reading with one array of other things passes for an envelope.
            if inner is None or (not is_told and has_a_time(document) and not any(map(has_a_time, inner[:1]))):
                inner = [document]
            for path, cell in (leaf for reading in islice(inner, ROWS) for leaf in leaves(reading)):
                columns.setdefault(path, []).append(cell)
    return columns


def has_a_time(item: Any) -> bool:
    return isinstance(item, dict) and any(map(_TIME_KEY.search, item))


def step(path: str, key: str) -> str:
    """The JMESPath expression of a key inside a path."""
    plain = key if re.fullmatch(r"[A-Za-z_]\w*", key, re.ASCII) else json.dumps(key)
    return f"{path}.{plain}" if path else plain


def leaves(item: Any, path: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(item, dict):
        for key, inner in item.items():
            yield from leaves(inner, step(path, key) if path or isinstance(inner, list | dict) else key)
    elif isinstance(item, list):
        for inner in item[:8] if path else ():
            # A list of named values, as in [{"value_type": "P1", "value": 19}], is picked from by name.
            label = SIGNAL.candidates(list(inner))[:1] if isinstance(inner, dict) else []
            key = list(inner)[label[0]] if label else ""
            if key.isidentifier() and re.fullmatch(r"[\w .%/-]+", as_text(inner[key])) and "value" in inner:
                yield f"{path}[?{key}=='{as_text(inner[key])}'].value | [0]", as_text(inner["value"])
            elif inner is item[0]:
                yield from leaves(inner, f"{path}[0]")
    elif path:
        yield path.encode(errors="replace").decode(), as_text(item)
