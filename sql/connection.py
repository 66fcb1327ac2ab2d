"""Opens a folder in DuckDB.

The views list their files anew in every query, so a connection follows a running service. A commit moves its files in
one by one and replaces progress.json last. The views therefore end at that file's `last_tick`, and never show a tick
whose assignments have arrived while its samples have not.
"""

import atexit
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import duckdb

from ..connectors.store.folder import Folder
from ..schemas.errors import InputError, SpacefluidError
from .lake import connect_to_lake, names_a_lake
from .script import build_script, literal

# DuckDB takes a backslash in a pattern for a slash, and takes no path that is not UTF-8.
_UNREACHABLE = re.compile("[\\\\\ud800-\udfff]")


def connect(folder: str | os.PathLike[str]) -> duckdb.DuckDBPyConnection:
    """An in-memory connection with every view and macro. Each query sees the ticks published by then.

    It holds no lock. If a service merges or drops the very files that a query is reading, that query raises
    duckdb.IOException and can be run again; `snapshot` rules this out.
    """
    if names_a_lake(folder):
        return connect_to_lake(str(folder), partial(_connect, pinned=True))
    store = _open(folder)
    with store.reading():
        return _connect(store, pinned=False)


@contextmanager
def snapshot(folder: str | os.PathLike[str]) -> Iterator[duckdb.DuckDBPyConnection]:
    """Like `connect`, but all queries see the same ticks, and merging and --keep wait until the block ends."""
    if names_a_lake(folder):
        with connect(folder) as connection:
            yield connection
        return
    store = _open(folder)
    with store.reading(), _connect(store, pinned=True) as connection:
        yield connection


def definitions(folder: str | os.PathLike[str]) -> str:
    """The SQL that gives any DuckDB session the views and macros of `connect`."""
    if names_a_lake(folder):
        raise InputError("The views over a lake need Python, so they have no definitions to print; give a folder.")
    store = _open(folder)
    for path in (store.path, Path(folder).expanduser().absolute()):
        if not _UNREACHABLE.search(str(path)):
            return build_script(store, path)
    raise InputError(
        f"DuckDB cannot search {str(store.path)!a}, because that path has a backslash or is not UTF-8; "
        "give a symbolic link to the folder instead."
    )


def _open(folder: str | os.PathLike[str]) -> Folder:
    path = Path(folder).expanduser()
    Folder(path).manifest()
    return Folder(path.resolve())


def _connect(folder: Folder, *, pinned: bool) -> duckdb.DuckDBPyConnection:
    path = _link_to(folder.path) if _UNREACHABLE.search(str(folder.path)) else folder.path
    script = build_script(folder, path)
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
        else:
            _guard(connection, path)
        return connection
    except duckdb.Error as error:
        connection.close()
        raise InputError(f"The tables of {folder.path} cannot be opened: {str(error).splitlines()[0]}") from None


@cache
def _link_to(path: Path) -> Path:
    """A plain name for the folder, for as long as this process lives."""
    link = Path(tempfile.mkdtemp(prefix="spacefluid-"), "folder")
    link.symlink_to(path)
    atexit.register(shutil.rmtree, link.parent, ignore_errors=True)
    return link


def _pin(connection: duckdb.DuckDBPyConnection) -> None:
    """Turns newest_tick() and tolerance() into constants. By the first, DuckDB can also skip files."""
    for macro, kind in (("newest", "TIMESTAMPTZ"), ("tolerance", "DOUBLE")):
        ((now,),) = connection.execute(f"SELECT stored.{macro}()::VARCHAR").fetchall()
        connection.execute(f"CREATE OR REPLACE MACRO stored.{macro}() AS {literal(now) if now else 'NULL'}::{kind}")


def _guard(connection: duckdb.DuckDBPyConnection, path: Path) -> None:
    """DuckDB passes over a folder that it cannot list, so each query asks first whether there is one by now."""
    connection.create_function("spacefluid_listing_problem", _listing_problem)
    problem = f"spacefluid_listing_problem({literal(str(path))}, table_name)"
    connection.execute(
        "CREATE OR REPLACE MACRO stored.table_folder(table_name) AS "
        f"if({problem} = '', stored.folder() || '/' || table_name, error({problem}))"
    )


def _listing_problem(path: str, table: str) -> str:
    try:
        Folder(Path(path)).files(table)
    except SpacefluidError as error:
        return str(error)
    return ""
