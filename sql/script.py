"""Joins the .sql files into the script for one folder, with that folder's facts filled in."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from ..connectors.store.ages.packs import PARTS
from ..connectors.store.folder import DAILY_TABLE, PACKED, Folder
from ..sampler.time.days import DayZone
from ..sampler.time.grid import TickGrid
from ..schemas.tables import DAILY, EPISODES, SUPERSEDED_READINGS, TIME, tables_of
from ..schemas.times import micros
from .rule import read_rule
from .statements import deferred, defined_by, needed, statements_of
from .ticks import grid_facts

_TYPES = {TIME: "TIMESTAMPTZ", pa.string(): "VARCHAR", pa.binary(): "BLOB", pa.int32(): "INTEGER", pa.date32(): "DATE"}
_TYPES |= {pa.float64(): "DOUBLE", pa.int64(): "BIGINT", pa.bool_(): "BOOLEAN", pa.list_(pa.string()): "VARCHAR[]"}
# With no file to read, DuckDB makes up a column named `empty`.
_REAL_COLUMNS = "COLUMNS(lambda name: name <> 'empty')"

# DuckDB plans a join before it opens a file, and would take each table for one row. Only the ratios count: it expects a
# filter to leave a fifth of the readings, which is then fewer than the changes.
_WEIGHTS = {"assignments": 10_000_000, "samples": 1_000_000, "packed_readings": 10_000_000}
_WEIGHTS |= dict.fromkeys(("packed_members", "packed_samples", "assignment_changes"), 3_000_000)
_WEIGHTS |= {"sample_changes": 300_000}
# Changes of this size are all read in a second or two, which pays once a history has this many rows.
_FEW_BYTES, _MANY_ASSIGNMENTS = 6 << 20, 100_000

# DuckDB's own catalogs and schemas, and ours.
_RESERVED = ("temp", "system", "memory", "main", "pg_catalog", "information_schema", "stored")


@dataclass(frozen=True)
class Source:
    """A folder with tables. DuckDB finds them under `path`, and shows them in `schema`."""

    folder: Folder
    path: Path
    schema: str = "main"

    @property
    def stored(self) -> str:
        """The name of its internal schema, in SQL."""
        return "stored" if self.schema == "main" else f'"stored:{self.schema}"'


def sources_in(folder: Folder, path: Path) -> list[Source]:
    """The folder itself, or each of its signals. A name that is taken gets an underscore."""
    sources, taken = [], set[str](_RESERVED)
    for name in folder.signals():
        schema = re.sub(r"[^\w.-]", "_", name)
        while schema.lower() in taken:
            schema += "_"
        taken.add(schema.lower())
        sources.append(Source(Folder(folder.path / name), path / name, schema))
    return sources or [Source(folder, path)]


def build_script(source: Source, macros: Mapping[str, str] | None = None, query: str | None = None) -> str:
    """A folder that cannot be listed is refused here.

    For a connection of our own, `macros` has other definitions for some of `stored`, in which ${path} is the folder.
    With a `query`, all that it does not need is left out.
    """
    folder, rule = source.folder, read_rule(source.folder)
    # A stream may have had a limit for episodes earlier, or get one later.
    tables = tables_of(folder.manifest().settings) | {"episodes": EPISODES, "superseded_readings": SUPERSEDED_READINGS}
    files = {table: folder.files(table) for table in tables}
    patterns = {table: f"stored.files('{table}')" for table in tables if table != "devices"}
    patterns |= {f"packed_{part}": f"stored.pack_files('{part}')" for part in PARTS}
    # Users may have had a folder of this name before we did.
    patterns[DAILY_TABLE] = f"stored.table_folder('{DAILY_TABLE}') || '/*/{'[0-9]' * 12}-*.parquet'"
    tables |= {DAILY_TABLE: DAILY} | {f"packed_{part}": schema for part, schema in PARTS.items()}
    folder.files(PACKED)
    deepest = max((len(file.parts) for listed in files.values() for file in listed), default=0)
    facts = {
        "depth": str(max(2, deepest - len(folder.path.parts) - 1)),
        "stored_tables": "\n\n".join(_stored(table, tables[table], pattern) for table, pattern in patterns.items()),
        # In a device table that has files, `empty` may be the user's column.
        "device_columns": "*" if files["devices"] else _REAL_COLUMNS,
        "newest_tick": _newest_tick(folder),
        "way": _way(folder, [*files.get("assignment_changes", ()), *files.get("sample_changes", ())]),
        "tick_micros": str(micros(rule.tick)),
        **grid_facts(TickGrid.of(rule)),
        "retain": str(rule.retain),
        "tolerance": _number(rule.tolerance),
        "period": _number(rule.period),
        "relative": _number(rule.relative or 0),
        "above": _number(rule.above),
        "below": _number(rule.below),
        "day_of_tick": DayZone.named(rule.day_zone).sql_day_of("tick"),
        "moving": str(rule.positions == "latest").lower(),
        "all_readings": str(rule.all_readings).lower(),
        "hold": str(rule.holds).lower(),
        "bounds_readings": str(rule.bounds_readings).lower(),
        "offsets": str(rule.offsets).lower(),
        "device_offset": "device_offset" if rule.offsets else "0::DOUBLE",
        "last_assignment_column": ", device_offset" if rule.offsets else "",
    }
    store = ("packed", "full") if rule.has_readings else ("changes",)
    # Each builds on those before it.
    names = ("stored", "tables", *store, "readings", "lookups", "regions", "devices", "episodes", "health")
    script = re.sub(r"\$\{(\w+)\}", lambda found: facts.get(found[1], found[0]), "\n".join(map(read_script, names)))
    if macros is not None:
        changed = {f"stored.{name}": f"CREATE OR REPLACE MACRO stored.{name}{rest}" for name, rest in macros.items()}
        statements = [changed.get(defined_by(each) or "", each) for each in statements_of(script)]
        script = ";\n".join(map(deferred, statements if query is None else needed(statements, query)))
    schemas = f"CREATE SCHEMA IF NOT EXISTS {source.stored}"
    if source.schema != "main":
        script, schemas = _qualified(script, source), f'{schemas};\nCREATE SCHEMA IF NOT EXISTS "{source.schema}"'
    # The path comes last, so that nothing in it is taken for a name.
    pattern = literal(re.sub(r"[*?\[]", r"[\g<0>]", str(source.path)))
    late = {"schemas": schemas, "folder": pattern, "path": literal(str(source.path))}
    return re.sub(r"\$\{(\w+)\}", lambda found: late[found[1]], script)


def _qualified(script: str, source: Source) -> str:
    """Moves every name into the signal's schemas. A macro's body would otherwise look in the caller's."""
    views, macros = ("|".join(re.findall(rf"REPLACE {kind} (\w+)[ (]", script)) or "$^" for kind in ("VIEW", "MACRO"))
    names = rf"main\.|(?<=FROM |JOIN |VIEW )(?=(?:{views})\b(?!\())|(?<![\w.])(?=(?:{macros})(?:\(| IS '))"
    return re.sub(
        rf"\b(?:(stored\.)|{names})", lambda found: f"{source.stored}." if found[1] else f'"{source.schema}".', script
    )


def read_script(name: str) -> str:
    return Path(__file__).with_name(f"{name}.sql").read_text("utf-8")


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _number(number: float | None) -> str:
    return "NULL::DOUBLE" if number is None else f"'{number!r}'::DOUBLE"


def _stored(table: str, schema: pa.Schema, files: str) -> str:
    types = [_TYPES[kind] for kind in schema.types]
    nulls = ", ".join(f"NULL::{kind} AS {name}" for name, kind in zip(schema.names, types, strict=True))
    return (
        f"CREATE OR REPLACE VIEW stored.{table} AS SELECT {_REAL_COLUMNS} FROM (\n"
        f"    SELECT {nulls}, NULL::VARCHAR AS filename WHERE false\n"
        f"    UNION ALL BY NAME FROM stored.scan({files}, {schema.names}, {types}, {_WEIGHTS.get(table, 1000)})\n);"
    )


def _way(folder: Folder, changes: list[Path]) -> str:
    """Of the two in which changes.sql rebuilds ticks."""
    are_few = sum(file.stat().st_size for file in changes) <= _FEW_BYTES
    return "spread" if are_few and folder.progress().assignments >= _MANY_ASSIGNMENTS else "framed"


def _newest_tick(folder: Folder) -> str:
    if folder.progress_file.exists():
        return "(SELECT (content ->> 'last_tick')::TIMESTAMPTZ FROM read_text(stored.folder() || '/progress.json'))"
    # Nothing is committed yet, or this is a copy of the tables alone. `ticks` is the last table of a commit.
    return "(SELECT max(tick) FROM stored.ticks)"
