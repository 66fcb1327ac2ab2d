"""Sends ticks to PostgreSQL, exactly once.

A signal's row in `progress` names the last tick that is there, and changes in the same transaction as that tick's rows.
So after a crash, a lost reply to COMMIT or a restore, the database itself says where to go on.

The folder notes each transaction's number and a random mark before it commits. A row with a higher number, or with that
number and another mark, was written by somebody else.
"""

import logging
import time
import uuid
from datetime import timedelta
from typing import NamedTuple

import psycopg
import pyarrow as pa
import pyarrow.csv
from psycopg import sql
from pydantic import BaseModel

from ...schemas.errors import InputError
from ...schemas.times import DAY, SECOND, from_iso, iso, micros, to_datetime
from ..signal_names import signal_name
from ..store.destination import reach_of, record_reach
from ..store.folder import Folder, replace_file
from ..store.folder.records import read_record
from .rows import Batch, Rows, without_nul
from .server import Server
from .tables import CREATE, ENDS, FORMAT_VERSION, NAME

# A server that takes or deletes fewer rows than this in a second counts as frozen.
_SLOWEST_RATE = 5000
_SECONDS_TO_REPLACE = 3600
_ROWS_A_WRITE = 20_000

_log = logging.getLogger(__name__)


class _Note(BaseModel):
    """state/postgres.json"""

    format_version: int = FORMAT_VERSION
    history: str
    commit_number: int = 0
    commit_mark: str = ""


class _Position(NamedTuple):
    # The database has every tick up to this one.
    last_tick: int | None
    # Whether it may have rows of later ticks too, which are then replaced.
    has_leftovers: bool


class Writer:
    """Use it as the folder's owner, from one thread."""

    def __init__(self, folder: Folder, server: Server, keep: timedelta | None) -> None:
        self._folder, self._server, self._keep, self._rows = folder, server, keep, Rows(folder)
        self._signal, self._file = signal_name(folder), folder.state / f"{NAME}.json"
        is_new = not self._file.exists()
        self._note = _Note(history=uuid.uuid4().hex) if is_new else read_record(self._file, _Note, FORMAT_VERSION)
        self._position: _Position | None = None
        self._deleted_before: int | None = None

    def send(self) -> None:
        """All that is published by now."""
        position, self._position = self._position, None
        if position is None:
            with self._server.transaction() as cursor:
                _create_tables(cursor, self._server.schema)
                position = self._locked_position(cursor)
        progress = self._folder.progress()
        newest, dropped = _time(progress.last_tick), _time(progress.dropped_before)
        cut = None if newest is None or not self._keep else _cut(newest, self._keep)
        while newest is not None and ((last := position.last_tick) is None or last < newest):
            since = max((time for time in (last if last is None else last + 1, cut) if time is not None), default=None)
            anew = last is None or position.has_leftovers or any(time and time > last + 1 for time in (cut, dropped))
            if not (batch := self._rows.batch(since, whole_fleet=anew)):
                break
            position = self._commit(batch, position, anew)
        if cut is not None and cut != self._deleted_before:
            self._delete_before(cut)
        self._position = position

    def _commit(self, batch: Batch, expected: _Position, anew: bool) -> _Position:
        seconds = sum(map(len, batch.tables.values())) / _SLOWEST_RATE + _SECONDS_TO_REPLACE * expected.has_leftovers
        with self._server.transaction(seconds) as cursor:
            if (position := self._locked_position(cursor)) != expected:
                return position
            known = {"signal": self._signal, "first": to_datetime(batch.first), "last": to_datetime(batch.last)}
            if anew:
                _clear_from(cursor, known)
            for table, rows in batch.tables.items():
                _copy(cursor, table, rows, self._signal)
            if len(batch.tables["devices"]):
                cursor.execute(_END_REPLACED_DEVICES, known)
            changes = {"commit_number": self._note.commit_number + 1, "commit_mark": uuid.uuid4().hex}
            note, unit = self._note.model_copy(update=changes), self._folder.manifest().settings.get("unit")
            cursor.execute(_ADVANCE, known | note.model_dump() | {"unit": unit})
            replace_file(self._file, note.model_dump_json().encode())
            self._note = note
        record_reach(self._folder, NAME, iso(batch.last))
        return _Position(batch.last, False)

    def _locked_position(self, cursor: psycopg.Cursor) -> _Position:
        """Waits for a transaction of a killed process that is still on its way."""
        cursor.execute("SELECT pg_advisory_xact_lock(hashtext(%s), hashtext(%s))", [self._server.schema, self._signal])
        cursor.execute(_POSITION, {"signal": self._signal})
        newest, version, history, number, mark, last, last_live = cursor.fetchall()[0]
        if history is not None:
            self._refuse_others(version, history, number, mark)
        # A table that was emptied or restored by itself does not end where `progress` says.
        is_whole = history is not None and newest == last_live
        last = last if is_whole else None if history is None or newest is None else min(newest, last)
        position = _Position(last, not is_whole and (history is not None or newest is not None))
        if (reach := _time(reach_of(self._folder, NAME))) != last:
            if reach is not None and (last is None or last < reach):
                _log.warning(
                    "Postgres had the signal %s up to %s, but now has %s, so it was restored, emptied or exchanged. "
                    "Sending again what %s still holds.",
                    *(self._signal, iso(reach), "none of it" if last is None else f"it only up to {iso(last)}"),
                    self._folder.path,
                )
            record_reach(self._folder, NAME, None if last is None else iso(last))
        return position

    def _refuse_others(self, version: int, history: str, number: int, mark: str) -> None:
        place, note = f"The signal {self._signal} in the Postgres schema {self._server.schema}", self._note
        if version > FORMAT_VERSION:
            raise InputError(f"{place} was written by a newer release; upgrade spacefluid.")
        if history != note.history:
            cause = "holds another history than this folder's. Give another --postgres-schema or --signal"
        elif number >= note.commit_number and mark != note.commit_mark:
            cause = "has commits that this folder did not make, so a copy of the folder writes there too, or this one "
            cause += "was restored from a backup. Stop one of the writers"
        else:
            return
        statement = sql.SQL("DELETE FROM {}.progress WHERE signal = {}")
        statement = statement.format(sql.Identifier(self._server.schema), self._signal).as_string()
        raise InputError(f"{place} {cause}, or let this folder's ticks replace those there: {statement};")

    def _delete_before(self, cut: int) -> None:
        """A few rows to a transaction, so that a first deletion from a large table makes headway."""
        for table, column in ENDS.items():
            statement = sql.SQL(_DELETE_SOME).format(table=sql.Identifier(table), time=sql.Identifier(column))
            deleted = 1
            while deleted:
                with self._server.transaction(300) as cursor:
                    deleted = cursor.execute(statement, {"signal": self._signal, "cut": to_datetime(cut)}).rowcount
        self._deleted_before = cut


_NEWEST_VALUE = "(SELECT max(tick) FROM device_values WHERE signal = %(signal)s)"
_MICROS = "(extract(epoch FROM {}) * 1000000)::bigint".format
_POSITION = f"""SELECT {_MICROS(_NEWEST_VALUE)}, format_version, history, commit_number, commit_mark,
        {_MICROS("last_tick")}, {_MICROS("last_live_tick")}
    FROM (SELECT) AS one LEFT JOIN progress ON signal = %(signal)s"""
_ADVANCE = f"""INSERT INTO progress VALUES (
        %(signal)s, %(unit)s, %(last)s, {_NEWEST_VALUE}, %(history)s, %(commit_number)s, %(commit_mark)s,
        %(format_version)s
    )
    ON CONFLICT (signal) DO UPDATE SET (unit, last_tick, last_live_tick, commit_number, commit_mark) = (
        excluded.unit, excluded.last_tick, excluded.last_live_tick, excluded.commit_number, excluded.commit_mark
    )"""
_SUCCESSOR = """(SELECT min(from_tick) FROM devices
    WHERE signal = old.signal AND device_id = old.device_id AND from_tick > old.from_tick)"""
_END_REPLACED_DEVICES = f"""UPDATE devices old SET to_tick = {_SUCCESSOR}
    WHERE signal = %(signal)s AND to_tick IS NULL AND from_tick < %(first)s AND {_SUCCESSOR} IS NOT NULL"""
_DELETE_SOME = """DELETE FROM {table} WHERE signal = %(signal)s AND {time} <= (SELECT max({time}) FROM (
        SELECT {time} FROM {table} WHERE signal = %(signal)s AND {time} < %(cut)s ORDER BY {time} LIMIT 250000
    ) AS oldest)"""


def _create_tables(cursor: psycopg.Cursor, schema: str) -> None:
    """Only what is missing, so a role that may not create a schema can be given one."""
    cursor.execute("SELECT pg_advisory_xact_lock(hashtext(%s))", [schema])
    query = """SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = %(schema)s),
        EXISTS (SELECT FROM pg_tables WHERE schemaname = %(schema)s AND tablename = 'progress')"""
    has_schema, has_tables = cursor.execute(query, {"schema": schema}).fetchall()[0]
    if not has_schema:
        cursor.execute(sql.SQL("CREATE SCHEMA {}").format(sql.Identifier(schema)))
    try:
        if not has_tables:
            cursor.execute(CREATE)
    except psycopg.errors.DuplicateTable as error:
        cause = error.diag.message_primary
        raise InputError(f"In the Postgres schema {schema}, {cause}; give another --postgres-schema.") from None


def _clear_from(cursor: psycopg.Cursor, known: dict[str, object]) -> None:
    for table, column in (ENDS | {"devices": "from_tick"}).items():
        statement = sql.SQL("DELETE FROM {} WHERE signal = %(signal)s AND {} >= %(first)s")
        cursor.execute(statement.format(sql.Identifier(table), sql.Identifier(column)), known)
    ending = "UPDATE devices SET to_tick = %(first)s WHERE signal = %(signal)s"
    cursor.execute(f"{ending} AND (to_tick IS NULL OR to_tick > %(first)s)", known)


def _copy(cursor: psycopg.Cursor, table: str, rows: pa.Table, signal: str) -> None:
    if not len(rows):
        return
    rows = rows.append_column("signal", pa.repeat(signal, len(rows)))
    columns = sql.SQL(", ").join(map(sql.Identifier, rows.column_names))
    with cursor.copy(sql.SQL("COPY {} ({}) FROM STDIN (FORMAT csv)").format(sql.Identifier(table), columns)) as copy:
        for part in rows.to_batches(_ROWS_A_WRITE):
            pyarrow.csv.write_csv(part, text := pa.BufferOutputStream(), pyarrow.csv.WriteOptions(include_header=False))
            # Postgres has no character 0, and one id with it must not stop the copy.
            copy.write(text.getvalue().to_pybytes().replace(b"\0", without_nul("\0").encode()))


def _cut(newest: int, keep: timedelta) -> int:
    """Counted as --keep is."""
    return (min(newest, int(time.time()) * SECOND) - micros(keep)) // DAY * DAY


def _time(text: str | None) -> int | None:
    return None if text is None else from_iso(text)
