"""Joins the .sql files into the script for one folder, with that folder's facts filled in."""

import re
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from ..connectors.store.folder import Folder
from ..sampler.time.grid import TickGrid
from ..schemas.tables import EPISODES, TIME, tables_of
from ..schemas.times import micros
from .rule import read_rule
from .ticks import grid_facts

_TYPES = {TIME: "TIMESTAMPTZ", pa.string(): "VARCHAR", pa.binary(): "BLOB"}
_TYPES |= {pa.float64(): "DOUBLE", pa.int64(): "BIGINT", pa.bool_(): "BOOLEAN", pa.list_(pa.string()): "VARCHAR[]"}
# With no file to read, DuckDB makes up a column named `empty`.
_REAL_COLUMNS = "COLUMNS(lambda name: name <> 'empty')"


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


def build_script(source: Source) -> str:
    """A folder that cannot be listed is refused here."""
    folder, rule = source.folder, read_rule(source.folder)
    # A stream may have had a limit for episodes earlier, or get one later.
    tables = tables_of(folder.manifest().settings) | {"episodes": EPISODES}
    files = {table: folder.files(table) for table in tables}
    deepest = max((len(file.parts) for listed in files.values() for file in listed), default=0)
    facts = {
        "depth": str(max(2, deepest - len(folder.path.parts) - 1)),
        "stored_tables": "\n\n".join(_stored(table, schema) for table, schema in tables.items() if table != "devices"),
        # In a device table that has files, `empty` may be the user's column.
        "device_columns": "*" if files["devices"] else _REAL_COLUMNS,
        "newest_tick": _newest_tick(folder),
        "tick_micros": str(micros(rule.tick)),
        **grid_facts(TickGrid.of(rule)),
        "retain": str(rule.retain),
        "tolerance": _number(rule.tolerance),
        "period": _number(rule.period),
        "relative": _number(rule.relative or 0),
        "above": _number(rule.above),
        "below": _number(rule.below),
        "local_tick": _local_tick(folder.manifest().settings.get("day_zone", "UTC")),
        "moving": str(rule.positions == "latest").lower(),
        "hold": str(rule.holds).lower(),
        "bounds_readings": str(rule.bounds_readings).lower(),
        "offsets": str(rule.offsets).lower(),
        "device_offset": "device_offset" if rule.offsets else "0::DOUBLE",
        "last_assignment_column": ", device_offset" if rule.offsets else "",
    }
    # Each builds on those before it.
    names = ("stored", "tables", rule.store, "readings", "lookups", "regions", "devices", "episodes", "health")
    script = re.sub(r"\$\{(\w+)\}", lambda found: facts.get(found[1], found[0]), "\n".join(map(read_script, names)))
    schemas = f"CREATE SCHEMA IF NOT EXISTS {source.stored};"
    if source.schema != "main":
        script, schemas = _qualified(script, source), f'{schemas}\nCREATE SCHEMA IF NOT EXISTS "{source.schema}";'
    # The path comes last, so that nothing in it is taken for a name.
    pattern = literal(re.sub(r"[*?\[]", r"[\g<0>]", str(source.path)))
    return script.replace("${schemas}", schemas).replace("${folder}", pattern)


def _qualified(script: str, source: Source) -> str:
    """Moves every name into the signal's schemas. A macro's body would otherwise look in the caller's."""
    views, macros = ("|".join(re.findall(rf"REPLACE {kind} (\w+)[ (]", script)) for kind in ("VIEW", "MACRO"))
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


def _local_tick(zone: str) -> str:
    """`tick` on the clocks of a zone. DuckDB knows zones by name, but no fixed offsets."""
    if offset := re.fullmatch(r"UTC|(?:UTC)?([+-])(\d\d):?(\d\d)", zone):
        minutes = int(offset[2] or 0) * 60 + int(offset[3] or 0)
        return f"make_timestamp(epoch_us(tick)) {offset[1] or '+'} to_minutes({minutes})"
    return f"timezone({literal(zone)}, tick)"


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
