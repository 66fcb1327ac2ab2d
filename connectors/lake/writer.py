"""Commits queued files to Iceberg tables, exactly once.

A table's property `spacefluid.sent` names the last file that it has, and changes in the same transaction as its rows.
So after a crash, or a commit whose answer was lost, the table itself says where to go on. `ticks` is committed last,
so a row there says that its tick is whole, as it does in the folder.
"""

import json
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
from pyiceberg.exceptions import NoSuchTableError
from pyiceberg.table import Table, Transaction

from ...schemas.errors import InputError
from ...schemas.tables import TABLE_NAMES, tables_of
from ...schemas.times import iso
from ..store.folder import Folder
from ..store.parquet import common_schema, conformed, read_footer, read_groups
from .catalog import FORMAT, HISTORY, SENT, SETTINGS, SNAPSHOT, Lake
from .expiry import MAX_AGE, expire_snapshots
from .queue import COPY_FORMAT, Copy, LakeQueue
from .rollback import undone_snapshot

_RETRIES = "commit.retry.num-retries"
_NEW_TABLE = {
    FORMAT: str(COPY_FORMAT),
    MAX_AGE: str(3_600_000),
    "commit.manifest-merge.enabled": "true",
    "commit.manifest.min-count-to-merge": "16",
    "write.metadata.delete-after-commit.enabled": "true",
    "write.metadata.previous-versions-max": "10",
}
# Of rows in memory, for one data file; and of queued files, for one transaction.
_APPEND_BYTES = 128 << 20
_TRANSACTION_BYTES = 256 << 20


def send(folder: Folder, lake: Lake) -> None:
    """All that is queued by now."""
    queue = LakeQueue(folder)
    # Until its first tick a folder may still begin anew, with other settings.
    if not folder.progress().ticks or not (commits := queue.waiting()):
        return
    copy, settings = queue.copy(), folder.manifest().settings
    schemas = tables_of(settings)
    every = [file for commit in commits for file in sorted(commit.iterdir())]
    queued = {name: [file for file in every if file.stem == name] for name in schemas}
    with lake.explaining():
        # All are checked before any is made or changed.
        found = {name: _load(lake, name) for name in schemas}
        missing = {name: _missing(found[name], queued[name], name, copy, queue, lake) for name in schemas}
        if not all(found.values()):
            lake.catalog.create_namespace_if_not_exists(lake.namespace)
        facts = {HISTORY: copy.history, SETTINGS: json.dumps(settings)}
        tables = [
            (
                name,
                found[name]
                or lake.catalog.create_table((*lake.namespace, name), schemas[name], properties=_NEW_TABLE | facts),
            )
            for name in filter(schemas.__contains__, TABLE_NAMES)
        ]
        for name, table in tables:
            for files in _batches(missing[name]):
                _commit(table, files, facts)
    copy.sent |= {name: table.properties[SENT] for name, table in tables if SENT in table.properties}
    ticks = (rows["tick"].cast(pa.int64()) for file in queued["ticks"][-1:] for rows in read_groups(file, ["tick"]))
    if newest := [iso(int(times.to_numpy().max())) for times in ticks if len(times)]:
        copy.last_tick = max(*newest, copy.last_tick or "")
    queue.record(copy.model_copy(update={"target": lake.target}))
    queue.forget(commits)
    with lake.explaining():
        for _, table in tables:
            expire_snapshots(table)


def _load(lake: Lake, name: str) -> Table | None:
    with suppress(NoSuchTableError):
        return lake.catalog.load_table((*lake.namespace, name))


def _missing(table: Table | None, files: list[Path], name: str, copy: Copy, queue: LakeQueue, lake: Lake) -> list[Path]:
    """The files that the table lacks. Refuses a table that they would not continue."""
    if table and table.properties.get(HISTORY) != copy.history:
        raise InputError(
            f"{lake.target}.{name} holds another history than this folder's; give --iceberg another namespace, or drop "
            "the tables of that one."
        )
    if table and (undone := undone_snapshot(table)):
        raise InputError(
            f"{lake.target}.{name} was rolled back, and lacks rows that this folder has sent. Make snapshot {undone} "
            f"its current one again, or delete {queue.path} and give --iceberg an empty namespace."
        )
    has = table.properties.get(SENT, "") if table else ""
    place = has.partition(" ")[0]
    if has != copy.sent.get(name, "") and not any(_place(file) == place and _mark(file) == has for file in files):
        raise InputError(
            f"{lake.target}.{name} does not end where this folder's copy in {copy.target or lake.target} did, so "
            "one of them was dropped or restored from a backup. To copy what the folder holds anew, delete "
            f"{queue.path} and give --iceberg an empty namespace."
        )
    return [file for file in files if _place(file) > place]


def _place(file: Path) -> str:
    return f"{file.parent.name}/{file.name}"


def _mark(file: Path) -> str:
    """With a checksum, because a folder that was restored makes other commits under the same numbers."""
    checksum = 0
    with file.open("rb") as stored:
        while piece := stored.read(1 << 20):
            checksum = zlib.crc32(piece, checksum)
    return f"{_place(file)} {checksum:08x}"


def _batches(files: list[Path]) -> Iterator[list[Path]]:
    start, size = 0, 0
    for end, file in enumerate(files, 1):
        if (size := size + file.stat().st_size) >= _TRANSACTION_BYTES or end == len(files):
            yield files[start:end]
            start, size = end, 0


def _commit(table: Table, files: list[Path], facts: dict[str, str]) -> None:
    with table.transaction() as transaction:
        if SNAPSHOT not in table.properties and table.properties.get(_RETRIES) == "0":
            # Earlier releases set this, and it makes other engines' commits fail whenever they meet ours.
            transaction.remove_properties(_RETRIES)
        schema = _widen(table, transaction, [read_footer(file).schema.to_arrow_schema() for file in files])
        parts: list[pa.Table] = []
        size = 0
        for rows in (rows for file in files for rows in read_groups(file) if len(rows)):
            parts.append(conformed(rows, schema))
            if (size := size + rows.nbytes) >= _APPEND_BYTES:
                transaction.append(pa.concat_tables(parts))
                parts, size = [], 0
        # Even with no rows: only a new snapshot makes an earlier request fail that is still on its way.
        transaction.append(pa.concat_tables(parts or [schema.empty_table()]))
        made = transaction.table_metadata.current_snapshot()
        assert made
        ours = f"{made.snapshot_id} {made.sequence_number or 0}"
        transaction.set_properties(facts | {SENT: _mark(files[-1]), SNAPSHOT: ours})


def _widen(table: Table, transaction: Transaction, incoming: list[pa.Schema]) -> pa.Schema:
    """An edit of the device table may add columns, or turn numbers into text."""
    stored = plain_schema(table)
    wanted = common_schema([stored, *incoming])
    # Iceberg cannot change a column's type, so such a column is made anew and the rows are written again.
    if retyped := [field.name for field in stored if field.type != wanted.field(field.name).type]:
        transaction.delete("true")
        with transaction.update_schema() as update:
            for name in retyped:
                update.delete_column((name,))
    if retyped or len(wanted) > len(stored):
        with transaction.update_schema() as update:
            update.union_by_name(wanted)
    if retyped and len(rows := table.scan().to_arrow()):
        transaction.append(conformed(rows, wanted))
    return wanted


def plain_schema(table: Table) -> pa.Schema:
    """With the types that our own files have."""
    usual = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}

    def plain(kind: pa.DataType) -> pa.DataType:
        return pa.list_(plain(kind.value_type)) if isinstance(kind, pa.LargeListType) else usual.get(kind, kind)

    return pa.schema((field.name, plain(field.type)) for field in table.schema().as_arrow())
