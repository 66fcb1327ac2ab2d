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
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path

import duckdb

from ..connectors.store.folder import Folder
from ..schemas.errors import InputError, SpacefluidError
from .lake import connect_to_lake, names_a_lake
from .script import Source, build_script, deferred, literal, sources_in

# DuckDB takes a backslash in a pattern for a slash, and takes no path that is not UTF-8.
_UNREACHABLE = re.compile("[\\\\\ud800-\udfff]")
# A query's memory, past which it spills. Quantiles and lists cannot spill, so it grows with the folder's assignments.
_LEAST_MEMORY, _BYTES_PER_ROW, _MEMORY_PER_THREAD = 600 << 20, 64, 150 << 20
_PINNED = dict.fromkeys(("newest", "packed_until", "kept_from"), "TIMESTAMPTZ") | {"tolerance": "DOUBLE"}
_PINNED["roundings"] = "STRUCT(since TIMESTAMPTZ, rounding DOUBLE)[]"


def connect(folder: str | os.PathLike[str]) -> duckdb.DuckDBPyConnection:
    """An in-memory connection with every view and macro. Each query sees the ticks published by then.

    It holds no lock. If a service merges or drops the very files that a query is reading, that query raises
    duckdb.IOException and can be run again; `snapshot` rules this out.
    """
    if names_a_lake(folder):
        return connect_to_lake(str(folder), partial(_connect, pinned=True))
    store = _open(folder)
    with _reading(store):
        return _connect(store, pinned=False)


@contextmanager
def snapshot(folder: str | os.PathLike[str]) -> Iterator[duckdb.DuckDBPyConnection]:
    """Like `connect`, but all queries see the same ticks, and merging and --keep wait until the block ends."""
    if names_a_lake(folder):
        with connect(folder) as connection:
            yield connection
        return
    store = _open(folder)
    with _reading(store), _connect(store, pinned=True) as connection:
        yield connection


def definitions(folder: str | os.PathLike[str]) -> str:
    """The SQL that gives any DuckDB session the views and macros of `connect`."""
    if names_a_lake(folder):
        raise InputError("The views over a lake need Python, so they have no definitions to print; give a folder.")
    store = _open(folder)
    for path in (store.path, Path(folder).expanduser().absolute()):
        if not _UNREACHABLE.search(str(path)):
            return "\n".join(map(build_script, sources_in(store, path)))
    raise InputError(
        f"DuckDB cannot search {str(store.path)!a}, because that path has a backslash or is not UTF-8; "
        "give a symbolic link to the folder instead."
    )


def _open(folder: str | os.PathLike[str]) -> Folder:
    path = Path(folder).expanduser()
    if not Folder(path).signals():
        Folder(path).manifest()
    return Folder(path.resolve())


@contextmanager
def _reading(folder: Folder) -> Iterator[None]:
    with ExitStack() as locks:
        for source in sources_in(folder, folder.path):
            locks.enter_context(source.folder.reading())
        yield


def _connect(folder: Folder, *, pinned: bool) -> duckdb.DuckDBPyConnection:
    path = _link_to(folder.path) if _UNREACHABLE.search(str(folder.path)) else folder.path
    sources = sources_in(folder, path)
    scripts = [build_script(source) for source in sources]
    # This also refuses a damaged progress.json in plain words.
    memory = max(_LEAST_MEMORY, _BYTES_PER_ROW * sum(source.folder.progress().assignments for source in sources))
    connection = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            # Made only if a query spills. The default is the working directory, which may be read-only.
            "temp_directory": str(Path(tempfile.gettempdir(), f"spacefluid-{uuid.uuid4().hex}")),
        }
    )
    try:
        _limit(connection, memory)
        if not pinned:
            connection.create_function("spacefluid_listing_problem", _listing_problem)
        for source, script in zip(sources, scripts, strict=True):
            connection.execute(deferred(script))
            (_pin if pinned else _guard)(connection, source)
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


def _limit(connection: duckdb.DuckDBPyConnection, memory: int) -> None:
    """Left alone, DuckDB takes most of the machine's memory before it spills to disk."""
    if memory < os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 4:
        ((threads,),) = connection.execute("SELECT current_setting('threads')").fetchall()
        connection.execute(
            f"SET memory_limit = '{memory}B'; SET threads = {min(threads, memory // _MEMORY_PER_THREAD)}"
        )


def _pin(connection: duckdb.DuckDBPyConnection, source: Source) -> None:
    """Turns what changes as history grows into constants, by which DuckDB can also skip files and whole ages."""
    for name, kind in _PINNED.items():
        ((now,),) = connection.execute(f"SELECT {source.stored}.{name}()::VARCHAR").fetchall()
        connection.execute(
            f"CREATE OR REPLACE MACRO {source.stored}.{name}() AS {literal(now) if now else 'NULL'}::{kind}"
        )


def _guard(connection: duckdb.DuckDBPyConnection, source: Source) -> None:
    """DuckDB passes over a folder that it cannot list, so each query asks first whether there is one by now."""
    problem = f"spacefluid_listing_problem({literal(str(source.path))}, table_name)"
    connection.execute(
        f"CREATE OR REPLACE MACRO {source.stored}.table_folder(table_name) AS "
        f"if({problem} = '', {source.stored}.folder() || '/' || table_name, error({problem}))"
    )


def _listing_problem(path: str, table: str) -> str:
    try:
        Folder(Path(path)).files(table)
    except SpacefluidError as error:
        return str(error)
    return ""
