"""A query's rows as a table, CSV or JSON, a batch at a time. DuckDB turns the values into text, for speed."""

import json
from collections.abc import Iterator
from itertools import chain
from typing import Any, cast

from duckdb import DuckDBPyConnection, DuckDBPyRelation, list_type
from duckdb.sqltypes import DuckDBPyType
from rich.cells import cell_len, set_cell_size

from ..connectors.csv_cells import csv_cell
from ..sql.script import literal
from .logs import one_line

_BATCH_ROWS = 4096
_WIDEST_COLUMN = 80

_FLOATS = {"float", "double"}
_INTEGERS = {sign + size for sign in ("", "u") for size in ("tinyint", "smallint", "integer", "bigint", "hugeint")}
_NUMBERS = _FLOATS | _INTEGERS | {"decimal", "bignum"}


def as_table(connection: DuckDBPyConnection, result: DuckDBPyRelation, *, shorten: bool) -> Iterator[str]:
    """The first batch sets the widths. A longer cell is cut if `shorten`, and otherwise pushes its row out."""
    cells = [
        f"printf('%.8g', {column})" if kind.id in _FLOATS else f"{_readable(column, kind)}::VARCHAR"
        for column, kind in _columns(result)
    ]
    batches = (
        [[_shown(cell, shorten) for cell in row] for row in batch] for batch in _batches(connection, result, cells)
    )
    header, first = [_shown(name, shorten) for name in result.columns], next(batches, [])
    widths = [min(max(map(_width, column)), _WIDEST_COLUMN) for column in zip(header, *first, strict=True)]
    to_the_right = [kind.id in _NUMBERS for kind in result.types]

    def line(row: list[str]) -> str:
        padded = (
            (str.rjust if right else str.ljust)(cell, width + len(cell) - _width(cell))
            for cell, width, right in zip(row, widths, to_the_right, strict=True)
        )
        return "  ".join(padded).rstrip() + "\n"

    yield line(header) + line(["-" * width for width in widths])
    for batch in chain([first], batches):
        yield "".join(map(line, batch))


def as_csv(connection: DuckDBPyConnection, result: DuckDBPyRelation) -> Iterator[str]:
    """Text that a spreadsheet would run gets a leading apostrophe. NULL is nothing, and empty text is ""."""
    is_number = [kind.id in _NUMBERS for kind in result.types]
    batches = _batches(connection, result, [f"{_readable(column, kind)}::VARCHAR" for column, kind in _columns(result)])
    first = next(batches, [])
    yield ",".join(map(csv_cell, result.columns)) + "\n"
    for batch in filter(None, chain([first], batches)):
        columns = [
            [cell or "" for cell in column] if number else map(csv_cell, column)
            for column, number in zip(zip(*batch, strict=True), is_number, strict=True)
        ]
        yield "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"


def as_json(connection: DuckDBPyConnection, result: DuckDBPyRelation) -> Iterator[str]:
    """One array, with an object on each line."""
    members = []
    for name, (column, kind) in zip(_distinct(result.columns), _columns(result), strict=True):
        key = literal(json.dumps(name, ensure_ascii=False) + ":")
        members.append(f"{key} || coalesce(to_json({_readable(column, kind, finite=True)})::VARCHAR, 'null')")
    opening = "[\n"
    for batch in _batches(connection, result, [f"'{{' || concat_ws(',', {', '.join(members)}) || '}}'"]):
        yield opening + ",\n".join(line for (line,) in batch)
        opening = ",\n"
    yield "[]\n" if opening == "[\n" else "\n]\n"


def _columns(result: DuckDBPyRelation) -> list[tuple[str, DuckDBPyType]]:
    """Columns go by position, since names may repeat."""
    return [(f"#{place}", kind) for place, kind in enumerate(result.types, 1)]


def _batches(
    connection: DuckDBPyConnection, result: DuckDBPyRelation, cells: list[str]
) -> Iterator[list[tuple[Any, ...]]]:
    # A relation would gather all its rows before it gave the first; a connection streams them.
    rows = connection.execute(result.project(", ".join(cells)).sql_query())
    while batch := rows.fetchmany(_BATCH_ROWS):
        yield batch


def _readable(value: str, kind: DuckDBPyType, *, finite: bool = False, depth: int = 0) -> str:
    """SQL for the value with its times in ISO form and its bytes as text, however deep they lie."""
    if kind.id == "timestamptz_ns":
        # DuckDB has hardly any function for this type.
        endless = f"{value}::VARCHAR IN ('infinity', '-infinity')"
        return (
            f"if({endless}, {value}::VARCHAR, replace(make_timestamp_ns(epoch_ns({value}))::VARCHAR, ' ', 'T') || 'Z')"
        )
    if kind.id.startswith("timestamp"):
        utc = f"make_timestamp(epoch_us({value}))" if "zone" in kind.id else value
        return f"if(isfinite({value}), replace({utc}::VARCHAR, ' ', 'T') || 'Z', {value}::VARCHAR)"
    if kind.id == "blob":
        return f"coalesce(try(decode({value})), {value}::VARCHAR)"
    if kind.id in _FLOATS and finite:
        return f"if(isfinite({value}), {value}, NULL)"

    def inner(part: str, part_kind: Any) -> str:
        return _readable(part, part_kind, finite=finite, depth=depth + 1)

    if kind.id in ("list", "array"):
        return f"list_transform({value}, lambda item{depth}: {inner(f'item{depth}', kind.children[0][1])})"
    if kind.id == "map":
        keys, values = (list_type(cast(DuckDBPyType, of)) for _, of in kind.children)
        return f"map({inner(f'map_keys({value})', keys)}, {inner(f'map_values({value})', values)})"
    if kind.id == "struct" and kind.children and all(name for name, _ in kind.children):
        fields = [(literal(name), field_kind) for name, field_kind in kind.children]
        packed = ", ".join(f"{name}: {inner(f'struct_extract({value}, {name})', of)}" for name, of in fields)
        return f"if({value} IS NULL, NULL, {{{packed}}})"
    return value


def _distinct(names: list[str]) -> Iterator[str]:
    seen: set[str] = set()
    for name in names:
        unique, copy = name, 0
        while unique in seen:
            copy += 1
            unique = f"{name}_{copy}"
        seen.add(unique)
        yield unique


def _shown(cell: str | None, shorten: bool) -> str:
    if cell is None:
        return "NULL"
    if not cell.isprintable():
        cell = one_line(cell)
    return set_cell_size(cell, _WIDEST_COLUMN - 1) + "…" if shorten and _width(cell) > _WIDEST_COLUMN else cell


def _width(cell: str) -> int:
    return len(cell) if cell.isascii() else cell_len(cell)
