"""Opens a folder in DuckDB.

The views list their files anew in every query, so a connection follows a running service. A commit moves its files in
one by one and replaces progress.json last. The views therefore end at that file's `last_tick`, and never show a tick
whose assignments have arrived while its samples have not.
"""

import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb

from ..connectors.store.folder import Folder
from ..schemas.errors import InputError
from ..schemas.times import micros
from .rule import read_rule

# Each builds on those before it.
_SCRIPTS = ("stored", "tables", "lookups", "regions", "devices")


def connect(folder: str | os.PathLike[str]) -> duckdb.DuckDBPyConnection:
    """An in-memory connection with every view and macro. Each query sees the ticks published by then.

    It holds no lock. If a service merges or drops the very files that a query is reading, that query raises
    duckdb.IOException and can be run again; `snapshot` rules this out.
    """
    store = _open(folder)
    with store.reading():
        return _connect(store, pinned=False)


@contextmanager
def snapshot(folder: str | os.PathLike[str]) -> Iterator[duckdb.DuckDBPyConnection]:
    """Like `connect`, but all queries see the same ticks, and merging and --keep wait until the block ends."""
    store = _open(folder)
    with store.reading(), _connect(store, pinned=True) as connection:
        yield connection


def definitions(folder: str | os.PathLike[str]) -> str:
    """The SQL that gives any DuckDB session the views and macros of `connect`."""
    return _script(_open(folder))


def read_script(name: str) -> str:
    return Path(__file__).with_name(f"{name}.sql").read_text("utf-8")


def _open(folder: str | os.PathLike[str]) -> Folder:
    path = Path(folder).expanduser()
    Folder(path).manifest()
    return Folder(path.resolve())


def _connect(folder: Folder, *, pinned: bool) -> duckdb.DuckDBPyConnection:
    script = _script(folder)
    folder.progress()  # Refuses a damaged progress.json in plain words.
    connection = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            # Made only if a query spills. The default is the working directory, which may be read-only.
            "temp_directory": str(Path(tempfile.gettempdir(), f"spacefluid-{uuid.uuid4().hex}")),
        }
    )
    try:
        connection.execute(script)
        if pinned:
            _pin(connection)
        return connection
    except duckdb.Error as error:
        connection.close()
        raise InputError(f"The tables of {folder.path} cannot be opened: {str(error).splitlines()[0]}") from None


def _pin(connection: duckdb.DuckDBPyConnection) -> None:
    """Turns newest_tick() into a constant, by which DuckDB can also skip files."""
    ((tick,),) = connection.execute("SELECT newest_tick()::VARCHAR").fetchall()
    connection.execute(f"CREATE OR REPLACE MACRO stored.newest() AS {_literal(tick) if tick else 'NULL'}::TIMESTAMPTZ")


def _script(folder: Folder) -> str:
    rule = read_rule(folder)
    # With no file to read, DuckDB makes up a column named `empty`. With files, that name may be the user's.
    device_columns = "*" if folder.files("devices") else "COLUMNS(lambda name: name <> 'empty')"
    facts = {
        "folder": _literal(_as_glob(folder.path)),
        "tick_micros": str(micros(rule.tick)),
        "tolerance": f"'{rule.tolerance!r}'::DOUBLE",
        "hold": str(rule.holds).lower(),
        "bounds_readings": str(rule.metric in ("band", "diff")).lower(),
        "device_columns": device_columns,
        "newest_tick": _newest_tick(folder),
    }
    script = "\n".join(read_script(name) for name in _SCRIPTS)
    return re.sub(r"\$\{(\w+)\}", lambda found: facts[found[1]], script)


def _newest_tick(folder: Folder) -> str:
    if folder.progress_file.exists():
        return "(SELECT (content ->> 'last_tick')::TIMESTAMPTZ FROM read_text(stored.folder() || '/progress.json'))"
    # Nothing is committed yet, or this is a copy of the tables alone. `ticks` is the last table of a commit.
    return "(SELECT max(tick) FROM stored.ticks)"


def _as_glob(path: Path) -> str:
    """A pattern that matches just this path."""
    text = str(path)
    if re.search("[\ud800-\udfff]", text):
        raise InputError(f"DuckDB cannot read {text!a}, because that path is not UTF-8; rename the folder.")
    # DuckDB splits patterns at backslashes even inside brackets, so a narrow range stands for one.
    return re.sub(r"[*?\[]", r"[\g<0>]", text).replace("\\", "[Z-^]")


def _literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
