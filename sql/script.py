"""Joins the .sql files into the script for one folder, with that folder's facts filled in."""

import re
from pathlib import Path

import pyarrow as pa

from ..connectors.store.folder import Folder
from ..schemas.tables import TIME, tables_of
from ..schemas.times import micros
from .rule import read_rule

_TYPES = {TIME: "TIMESTAMPTZ", pa.string(): "VARCHAR", pa.binary(): "BLOB"}
_TYPES |= {pa.float64(): "DOUBLE", pa.int64(): "BIGINT", pa.bool_(): "BOOLEAN"}
# With no file to read, DuckDB makes up a column named `empty`.
_REAL_COLUMNS = "COLUMNS(lambda name: name <> 'empty')"


def build_script(folder: Folder, reached_by: Path) -> str:
    """DuckDB finds the files under `reached_by`. A folder that cannot be listed is refused here."""
    rule, tables = read_rule(folder), tables_of(folder.manifest().settings)
    files = {table: folder.files(table) for table in tables}
    deepest = max((len(file.parts) for listed in files.values() for file in listed), default=0)
    facts = {
        "folder": literal(re.sub(r"[*?\[]", r"[\g<0>]", str(reached_by))),
        "depth": str(max(2, deepest - len(folder.path.parts) - 1)),
        "stored_tables": "\n\n".join(_stored(table, schema) for table, schema in tables.items() if table != "devices"),
        # In a device table that has files, `empty` may be the user's column.
        "device_columns": "*" if files["devices"] else _REAL_COLUMNS,
        "newest_tick": _newest_tick(folder),
        "tick_micros": str(micros(rule.tick)),
        "retain": str(rule.retain),
        "tolerance": f"'{rule.tolerance!r}'::DOUBLE",
        "hold": str(rule.holds).lower(),
        "bounds_readings": str(rule.bounds_readings).lower(),
        "offsets": str(rule.offsets).lower(),
        "device_offset": "device_offset" if rule.offsets else "0::DOUBLE",
        "last_assignment_column": ", device_offset" if rule.offsets else "",
    }
    # Each builds on those before it.
    script = "\n".join(map(read_script, ("stored", "tables", rule.store, "readings", "lookups", "regions", "devices")))
    return re.sub(r"\$\{(\w+)\}", lambda found: facts[found[1]], script)


def read_script(name: str) -> str:
    return Path(__file__).with_name(f"{name}.sql").read_text("utf-8")


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _stored(table: str, schema: pa.Schema) -> str:
    types = [_TYPES[kind] for kind in schema.types]
    nulls = ", ".join(f"NULL::{kind} AS {name}" for name, kind in zip(schema.names, types, strict=True))
    return (
        f"CREATE OR REPLACE VIEW stored.{table} AS SELECT {_REAL_COLUMNS} FROM (\n"
        f"    SELECT {nulls}, NULL::VARCHAR AS filename WHERE false\n"
        f"    UNION ALL BY NAME FROM stored.scan('{table}', {schema.names}, {types})\n);"
    )


def _newest_tick(folder: Folder) -> str:
    if folder.progress_file.exists():
        return "(SELECT (content ->> 'last_tick')::TIMESTAMPTZ FROM read_text(stored.folder() || '/progress.json'))"
    # Nothing is committed yet, or this is a copy of the tables alone. `ticks` is the last table of a commit.
    return "(SELECT max(tick) FROM stored.ticks)"
