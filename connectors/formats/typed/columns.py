"""Finds which column of a schema plays each role, by showing the reader of JSON a message of that shape."""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ....sampler.readings.batches import Origins
from ....sampler.readings.buffers import Indices, pc, take
from ....schemas.limits import READINGS_PER_MESSAGE
from ....schemas.reading import as_text

# Field names from the outside in, with None for the step into a list.
_Path = tuple[str | None, ...]
# JMESPath that looks at what fields hold, or picks from an array by place.
_NO_PLAIN_PATH = re.compile(r"[\[|(&=<>!*]")


@dataclass(frozen=True)
class Columns:
    # None for a role that the schema lacks.
    paths: dict[str, _Path | None]
    # The list whose items are the readings, if a message has several.
    envelope: _Path | None

    @classmethod
    def of(cls, row_type: pa.DataType | None, json_cells: Any, expressions: list[str]) -> "Columns | None":
        """None if that depends on what a message holds."""
        if row_type is None or any(map(_NO_PLAIN_PATH.search, expressions)):
            return None
        leaves: dict[str, _Path] = {}
        opaque: list[_Path] = []
        example, first = pa.array([json.dumps(_example(row_type, (), leaves, opaque)).encode()]), np.arange(1)
        cells, _ = json_cells.from_messages(example, Origins("", first, example, first))
        if cells.faults or len(cells) != 1:
            return None
        picked = {role: column[0].as_py() for role, column in cells.columns.items()}
        if not all(text in leaves or (text in (None, as_text(None)) and not opaque) for text in picked.values()):
            return None
        paths = {role: leaves.get(text) for role, text in picked.items()}
        within = [path for path in paths.values() if path and None in path]
        lists = {path[: path.index(None)] for path in within}
        if len(lists) > 1 or any(path.count(None) > 1 for path in within):
            return None
        return cls(paths, lists.pop() if lists else None)

    def lacks_presence(self, role: str, row_type: pa.DataType) -> bool:
        field = pa.field("", row_type)
        for name in self.paths[role] or ():
            field = field.type.value_field if name is None else field.type.field(name)
        return not field.nullable

    def read(self, rows: pa.Array) -> tuple[dict[str, pa.Array], Indices]:
        """The columns, and each reading's row. A row whose list is empty or too long is left out."""
        owners, items = np.arange(len(rows)), rows
        if self.envelope is not None:
            lists = _column(rows, self.envelope)
            sizes = pc.list_value_length(lists).fill_null(0).to_numpy()
            fitting = sizes <= READINGS_PER_MESSAGE
            owners, items = owners[fitting].repeat(sizes[fitting]), lists.filter(fitting).flatten()

        def column(path: _Path | None) -> pa.Array:
            if path is None:
                return pa.nulls(len(owners), pa.string())
            if None in path:
                return _column(items, path[path.index(None) + 1 :])
            return _column(rows, path) if self.envelope is None else take(_column(rows, path), owners)

        return {role: column(path) for role, path in self.paths.items()}, owners


def _example(kind: pa.DataType, path: _Path, leaves: dict[str, _Path], opaque: list[_Path]) -> Any:
    """Each leaf holds a text that names it. No example can stand for a map, a union or bytes."""
    if pa.types.is_struct(kind):
        return {field.name: _example(field.type, (*path, field.name), leaves, opaque) for field in kind}
    if pa.types.is_list(kind):
        return [_example(kind.value_type, (*path, None), leaves, opaque)]
    if pa.types.is_nested(kind) or pa.types.is_binary(kind):
        opaque.append(path)
        return {}
    leaves[mark := f"leaf {len(leaves)}"] = path
    return mark


def _column(rows: pa.Array, path: _Path) -> pa.Array:
    for name in path:
        rows = pc.struct_field(rows, [rows.type.get_field_index(name)])
    return rows
