"""Tables inside JSON: names in one array and rows in another, or an array for each column."""

import re
from collections.abc import Iterator
from typing import Any

from ....schemas.conventions import Refusal, quoted
from ....schemas.reading import as_text
from ..roles import listed

A_TIME = re.compile(r"\d{9,}(?:\.\d+)?|\d+[-/.]\d+[-/.]\d+.*")

_NAMES = ("fields", "columns", "columnnames", "column_names", "names", "header", "headers", "cols")


def are_rows(item: Any) -> bool:
    return isinstance(item, list) and bool(item) and isinstance(item[0], list)


def names_in(row: Any) -> list[str] | None:
    """The names that an array holds, as texts or as objects with a name, if it holds nothing else."""
    if not isinstance(row, list) or len(row) < 2:
        return None
    names: list[Any] = [item.get("name", item.get("text")) if isinstance(item, dict) else item for item in row]
    are_words = all(isinstance(name, str) and not name[:4].isdigit() for name in names)
    return names if are_words and len(set(names)) == len(names) else None


def pair_names(row: list[Any]) -> list[str] | None:
    """Prometheus and Graphite write a time and a value, in either order, with no names."""
    are_times = [bool(A_TIME.fullmatch(as_text(item))) for item in row[:3]]
    return ["time" if is_time else "value" for is_time in are_times] if sorted(are_times) == [False, True] else None


def named(names: list[str], row: Any) -> dict[str, Any] | Refusal:
    if not isinstance(row, list) or len(row) != len(names):
        return Refusal("malformed", f"the row does not have one item for each of the {len(names)} names")
    return dict(zip(names, row, strict=True))


def rows_by_name(holder: dict[str, Any], rows: list[Any]) -> list[Any] | None:
    """The rows as objects, by the array of names that `holder` has, or by their own first. None if there is none."""
    width = len(rows[0])
    arrays = {key: names for key, item in _arrays(holder) if item is not rows and (names := names_in(item))}
    usual = {key: names for key, names in arrays.items() if key.lower() in _NAMES}
    fitting = {key: names for key, names in arrays.items() if len(names) == width}
    found = {key: names for key, names in usual.items() if key in fitting} or usual or fitting
    if len(found) > 1:
        raise Refusal("malformed", f"the names of its rows could be in any of {listed(list(found))}; remove the others")
    if found:
        [names] = found.values()
        index = holder.get("index")
        # pandas keeps a frame's index apart from its columns.
        if isinstance(index, list) and len(index) == len(rows) and "index" not in names:
            names = ["index", *names]
            rows = [[label, *row] if isinstance(row, list) else row for label, row in zip(index, rows, strict=True)]
        return [named(names, row) for row in rows]
    if names := pair_names(rows[0]):
        return [named(names, row) for row in rows]
    names = names_in(rows[0])
    return [named(names, row) for row in rows[1:]] if names else None


def rows_of_columns(holder: dict[str, Any]) -> list[Any] | None:
    """The rows of an object whose arrays are columns, or None if it has fewer than two such arrays."""
    columns = {key: item for key, item in holder.items() if isinstance(item, list)}
    if len(columns) < 2 or any(item and isinstance(item[0], list | dict) for item in columns.values()):
        return None
    (first, cells), *others = columns.items()
    for key, item in others:
        if len(item) != len(cells):
            raise Refusal("malformed", f"{quoted(first)} has {len(cells):,} items, but {quoted(key)} has {len(item):,}")
    rest = {key: item for key, item in holder.items() if key not in columns}
    return [rest | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _arrays(holder: dict[str, Any]) -> Iterator[tuple[str, list[Any]]]:
    for key, item in holder.items():
        if isinstance(item, list):
            yield key, item
        elif isinstance(item, dict):
            yield from ((key, inner) for key, inner in _arrays(item) if key.lower() in _NAMES)
